"""Finds the codecs that keep a model's output within an agreement budget."""
