"""Filling with the help of other images of the same ground."""
