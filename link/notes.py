"""What was assumed in reading a recorded link, and what looks wrong with it."""

import logging
from dataclasses import dataclass, field
from functools import lru_cache

_log = logging.getLogger(__name__)


@dataclass
class Notes:
    """Short phrases for what was assumed, and sentences for what the user should check."""

    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def assume(self, phrase: str) -> None:
        """Note how something was read."""
        if phrase not in self.assumed:
            self.assumed.append(phrase)

    def warn(self, sentence: str) -> None:
        """Note a doubt, and its cure."""
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def log(self, source: str) -> None:
        """Tell the user, once however often the file is read."""
        _log_once(source, "; ".join(self.assumed), tuple(self.warnings))


@lru_cache(maxsize=16)
def _log_once(source: str, assumed: str, warnings: tuple[str, ...]) -> None:
    _log.info("%s is read as: %s.", source, assumed)
    for warning in warnings:
        _log.warning("%s: %s", source, warning)
