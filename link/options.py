"""The `name=value` options of a link."""

import os
import re
from collections.abc import Sequence

from ..base.errors import InputError, suggest
from ..policy.checks import HUGE, TINY, number

_OPTION = re.compile(r"\s*([\w-]+)\s*=(.*)", re.S)


class Options:
    """Parsed options, all of them among those that the link knows."""

    def __init__(self, link: str, text: str, known: Sequence[str]) -> None:
        self._link = link
        self._values: dict[str, str] = {}
        for piece in filter(str.strip, text.split(",")):
            found = _OPTION.fullmatch(piece)
            if not found:
                raise InputError(
                    f"{piece!r:.40} is not an option of the {link} link. Write name=value, with a dot for decimals"
                    + (f", as in {link}:{known[0]}=5." if known[0] in ("mbps", "distance") else ".")
                )
            name = found[1].lower().replace("-", "_")
            if name not in known:
                hint = suggest(name, known) or f"It has {', '.join(known)}."
                raise InputError(f"The {link} link has no option {name!r:.40}. {hint}")
            if name in self._values:
                raise InputError(f"{name} is given twice. Give it once.")
            self._values[name] = found[2].strip()

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def text(self, name: str) -> str | None:
        """An option as it was written."""
        return self._values.get(name)

    def number(self, name: str, default: float | None = None, low: float = TINY, high: float = HUGE) -> float:
        """A number within bounds. With no default the option is required."""
        if name in self._values:
            return number(name, self._values[name], low, high)
        if default is None:
            raise InputError(f"The {self._link} link needs {name}. Give it, as in {self._link}:{name}=5.")
        return default

    def at_most_one(self, *names: str) -> None:
        """Refuse options that contradict each other."""
        given = [name for name in names if name in self]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} cannot go together. Give one.")


def split_path(link: str, text: str) -> tuple[str, str]:
    """A path and the options after it. The path may hold commas, so the longest that names a file wins."""
    path = text
    while not os.path.exists(os.path.expanduser(path)):
        before, comma, last = path.rpartition(",")
        if not comma or not (_OPTION.fullmatch(last) or not last or os.path.isfile(os.path.expanduser(before))):
            break
        path = before
    if not path.strip():
        raise InputError(f"The {link} link needs a file. Write {link}:FILE.")
    return os.path.expanduser(path), text[len(path) :]
