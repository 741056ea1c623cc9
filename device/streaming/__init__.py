"""Frames that follow each other: keeping them in flight, and the ways that need a frame's neighbours."""
