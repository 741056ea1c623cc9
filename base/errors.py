"""The errors that splitwire raises on purpose. Each message names the cause and the cure."""

import difflib
from collections.abc import Iterable


class SplitwireError(Exception):
    """A failure that the user can act on. The command line prints it without a traceback."""


class InputError(SplitwireError, ValueError):
    """An option, a file, a tensor or a message is not what it must be."""


class BadInput(InputError):
    """This input cannot be read, or the model cannot take it. Other inputs may still run."""


class StorageError(InputError):
    """A file or folder cannot be written: the disk is full, or the path is not allowed."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known names, or "" when none is near."""
    nearest = difflib.get_close_matches(name.lower(), list(known), n=3)
    return f"Did you mean {', '.join(nearest)}?" if nearest else ""


def first_line(error: BaseException) -> str:
    """The gist of an error from torch, whose messages run to pages."""
    lines = str(error).strip().splitlines()
    return lines[0][:240].rstrip(". ") if lines else type(error).__name__
