"""The names of a model's classes, as people keep them: in a list, in a dict, or in a file."""

import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..base.errors import InputError, first_line
from ..base.stored import PathLike
from ..base.text import read_text
from ..stages.manifest import MAX_LABELS, Manifest
from .answers import kind_of

_log = logging.getLogger(__name__)

Labels = Sequence[str] | Mapping[Any, Any] | PathLike

_KEYS = ("names", "id2label", "labels", "classes")  # under which a larger document holds them
_CURE = "Give a name on each line, a JSON list, or a YAML file with `names`."
_NUMBERED = re.compile(r"(\d{1,6})(?:\s*[:,;]\s*|\s+)(\S.*)")


def labels_from(given: Labels) -> tuple[str, ...]:
    """The names in the order of their numbers."""
    if not isinstance(given, str | os.PathLike):
        return _in_order(given)
    text = read_text(given)
    try:
        labels = _in_order(_parsed(text, os.fspath(given).lower()))
    except InputError as error:
        raise InputError(f"{given}: {error}") from None
    if not labels:
        raise InputError(f"{given} holds no class names. {_CURE}")
    return labels


def own_labels(module: object) -> tuple[str, ...]:
    """The names in a module's attribute `labels`, or in the config of a transformers model."""
    if isinstance(labels := getattr(module, "labels", None), list | tuple | Mapping):
        return labels_from(labels)
    return names_in_config(getattr(module, "config", None))


def names_in_config(config: object) -> tuple[str, ...]:
    """Those of a transformers config."""
    by_number = getattr(config, "id2label", None)
    names = labels_from(by_number) if isinstance(by_number, Mapping) else ()
    return () if all(re.fullmatch(r"LABEL_\d+", name) for name in names) else names  # transformers makes those up


def check_count(manifest: Manifest) -> None:
    """Warn of more or fewer names than classes. Other outputs may be what they name."""
    kind = kind_of(manifest)
    count = len(manifest.labels)
    names_another = manifest.head is None and any(count in array.shape[1:] for array in kind.example.arrays)
    if not count or kind.class_count in (None, count) or names_another:
        return
    cure = "Labels may be wrong: give a name for each class, in order."
    if kind.labels != manifest.labels:
        cure = f"The first, {manifest.labels[0]!r}, is left out."
    _log.warning("%s has %d classes and %d names. %s", manifest.name, kind.class_count, count, cure)


def _parsed(text: str, path: str) -> Any:
    if path.endswith(".json") or re.match(r'\s*(\{\s*"|\[\s*")', text):
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"This is not JSON ({error}). {_CURE}") from None
    elif path.endswith((".yaml", ".yml")) or re.search(r"^names\s*:", text, re.MULTILINE):
        document = _yaml(text)
    else:
        return _lines(text)

    if isinstance(document, dict):
        document = next((document[key] for key in _KEYS if isinstance(document.get(key), list | dict)), document)
    if not isinstance(document, list | dict):
        raise InputError(f"It holds no list of names. {_CURE}")
    return document


def _yaml(text: str) -> Any:
    import yaml

    try:
        # This loader builds only text, lists and dicts, so a class called "no" or "007" keeps its name.
        return yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"This is not YAML ({first_line(error)}). {_CURE}") from None


def _lines(text: str) -> list[str] | dict[str, str]:
    lines = [_unquoted(line) for line in text.split("\n") if line.strip()]
    # Names may begin with a number too, so these count only if they rise from 0.
    numbered = [match.groups() for line in lines if (match := _NUMBERED.fullmatch(line))]
    numbers = [int(number) for number, _ in numbered]
    if len(numbered) == len(lines) and numbers[:1] == [0] and numbers == sorted(set(numbers)):
        return {number: _unquoted(name) for number, name in numbered}
    return lines


def _unquoted(line: str) -> str:
    """A spreadsheet quotes a name with a comma in it."""
    line = line.strip()
    return line[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")*"', line) else line


def _in_order(given: Any) -> tuple[str, ...]:
    if not isinstance(given, Mapping):
        return tuple(map(_name, given))

    # Names may be digits too, as those of a dataset's folders are.
    are_places = all(isinstance(key, str) and type(value) is int for key, value in given.items())
    if (are_places and sorted(given.values()) == list(range(len(given)))) or not all(map(_is_number, given)):
        if not all(map(_is_number, given.values())):
            raise InputError(f"These class names have no numbers. {_CURE}")
        given = {number: name for name, number in given.items()}  # as a dataset's `class_to_idx`
    names = {int(number): _name(name) for number, name in given.items()}
    count = max(names, default=-1) + 1
    if count > MAX_LABELS:
        raise InputError(f"A class has the number {count - 1:,}. Number them from 0 to {MAX_LABELS - 1:,}.")
    return tuple(names.get(number, f"class {number}") for number in range(count))


def _is_number(value: object) -> bool:
    return re.fullmatch("[0-9]{1,12}", str(value)) is not None


def _name(entry: object) -> str:
    if isinstance(entry, list) and entry:  # ImageNet's index has an id before each name
        entry = entry[-1]
    if isinstance(entry, list | dict):
        raise InputError(f"A class's name is a {type(entry).__name__}, and not text. {_CURE}")
    return "" if entry is None else str(entry).strip()
