"""Puts a device behind HTTP, for programs that know nothing of splitwire."""
