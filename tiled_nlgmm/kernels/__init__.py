"""Compiled loops. They allocate nothing, hold no GIL and take float32, band-first arrays."""
