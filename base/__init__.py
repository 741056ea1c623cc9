"""Errors, stored files and users' text: what every other package shares."""

from .errors import BadInput, InputError, SplitwireError, StorageError

__all__ = ["BadInput", "InputError", "SplitwireError", "StorageError"]
