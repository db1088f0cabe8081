"""Rasters in files: one type for them all, and a reader and a writer for each format."""
