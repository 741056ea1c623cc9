"""Libraries with threads of their own, which a fork leaves behind."""

import os

_first_used_in: dict[str, int] = {}


def used_before_fork(library: str) -> bool:
    """Note that this process uses a library, and say whether one that it was forked from did so first."""
    return _first_used_in.setdefault(library, os.getpid()) != os.getpid()
