"""Users' text files, in whatever encoding and line ends they were saved."""

import codecs
import os
import re

from .errors import InputError
from .stored import PathLike, read_bytes

MOST_TEXT_BYTES = 32 << 20  # a table takes some twenty times its size in memory

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike, encoding: str | None = None, most_bytes: int = MOST_TEXT_BYTES) -> str:
    """A text file's content with plain line ends. Unicode is recognised; other code pages are a best guess."""
    data = read_bytes(path, most_bytes)
    encoding = encoding or _unicode_encoding(data) or _eight_bit_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from None
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not {encoding} text. Unpack it or export it as CSV, or name its encoding.")
    return _plain(text)


def read_unicode(path: PathLike) -> str:
    """The same for a file that is Unicode by its nature. Damage is marked where it lies, and spoils nothing else."""
    data = read_bytes(path)
    return _plain(data.decode(_unicode_encoding(data) or "utf-8", errors="replace"))


def printable(text: str, keep: str = "") -> str:
    """Text from a file or a peer, without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() or character in keep else " " for character in text)


def storable(name: str) -> str:
    """A file's name as valid Unicode. Bytes that are not UTF-8 are spelled out, as in caf\\xe9.jpg."""
    return name if name.isascii() else os.fsencode(name).decode(errors="backslashreplace")


def _plain(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if the data shows it."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    # UTF-16 has its zeros in every other byte. A run of them, as a crash leaves, says nothing.
    lean = start[1::2].count(0) - start[::2].count(0)
    if abs(lean) > len(start) / 4:
        return "utf-16-le" if lean > 0 else "utf-16-be"
    return None


def _eight_bit_encoding(data: bytes) -> str:
    try:
        data.decode()
    except UnicodeDecodeError:
        # Detectors misjudge a few accents among digits, so one is asked only about whole words in another script.
        if re.search(rb"[\x80-\xff]{4}", data):
            from charset_normalizer import from_bytes

            if guess := from_bytes(data).best():
                return guess.encoding
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"
    return "utf-8"


def number_text(value: float) -> str:
    """Three digits, or as many as a large number needs to go without an exponent."""
    return f"{value:.0f}" if value >= 99.95 else f"{value:.3g}"
