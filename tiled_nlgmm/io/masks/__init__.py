"""Masks of each kind, and how they meet an image."""
