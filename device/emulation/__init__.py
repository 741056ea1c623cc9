"""Wraps the real path, to make it seem slower than it is. The real path never imports this."""
