"""The fill for maps of classes. Every value that it writes is copied, and none is computed."""
