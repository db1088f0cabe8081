"""Layers, tiles, and the engines that run passes over them. It knows no method."""
