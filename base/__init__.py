"""Errors, stored files and users' text: what every other package shares."""

from .errors import InputError, SplitwireError

__all__ = ["InputError", "SplitwireError"]
