"""Versioned JSON documents, and writes that a crash cannot leave half done."""

import json
import os
import tempfile
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from .errors import InputError, StorageError

if TYPE_CHECKING:
    from pydantic import TypeAdapter

T = TypeVar("T")
PathLike = str | os.PathLike[str]


class Translation:
    """Turns the fields of a document into those of its dataclass, and back, where the two differ."""

    def read(self, document: dict[str, Any]) -> dict[str, Any]:
        """The dataclass's fields."""
        return document

    def written(self, value: Any) -> dict[str, Any]:
        """The fields to add to the dataclass's own, or to put in their place."""
        return {}


class Format(Generic[T]):
    """How one dataclass is stored and sent: its fields as JSON, beside `format` and `format_version`.

    It reads every version up to `version`. It writes the one that `needs` gives for the value, which is the oldest
    whose readers would not misread it.
    """

    def __init__(
        self,
        name: str,
        version: int,
        kind: type[T],
        needs: Callable[[T], int] | None = None,
        translation: Translation | None = None,
    ) -> None:
        self._translation = translation or Translation()
        self._needs = needs or (lambda _: version)
        self.name = name
        self.version = version
        self._kind: Any = kind

    def dumps(self, value: T, indent: int | None = None) -> bytes:
        """The document that holds `value`."""
        (fields,) = json.loads(_adapter(self._kind).dump_json((value,)))
        fields |= self._translation.written(value)
        document = {"format": f"splitwire.{self.name}", "format_version": self._needs(value), **fields}
        return json.dumps(document, indent=indent, separators=None if indent else (",", ":")).encode()

    def loads(self, data: bytes | str, source: str = "the document") -> T:
        """The value in a document, checked. `source` names the document in errors."""
        from pydantic import ValidationError

        cure = f"Give a {self.name} that splitwire wrote."
        try:
            document = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source} is not JSON ({error}). {cure}") from None
        if not isinstance(document, dict) or document.pop("format", None) != f"splitwire.{self.name}":
            raise InputError(f"{source} is not a splitwire {self.name}. {cure}")
        version = document.pop("format_version", None)
        if version not in range(1, self.version + 1):
            raise InputError(
                f"{source} has {self.name} format {version!r:.20}, and this splitwire reads format {self.version}. "
                "Upgrade splitwire."
            )
        try:
            value: T = validated(self._kind, self._translation.read(document))
            return value
        except InputError as error:
            raise InputError(f"{source} is not a valid {self.name}: {error}") from None
        except ValidationError as error:
            first = error.errors()[0]
            field = ".".join(str(part) for part in first["loc"][1:])[:120]
            reason = first["msg"].removeprefix("Value error, ").rstrip(".")[:300]
            raise InputError(f"{source} is not a valid {self.name}: {field + ': ' if field else ''}{reason}.") from None

    def save(self, path: PathLike, value: T) -> None:
        """Write `value` to a file, atomically."""
        write_atomic(path, self.dumps(value, indent=1) + b"\n")

    def load(self, path: PathLike) -> T:
        """Read and check a file."""
        return self.loads(read_bytes(path), str(path))


def validated(kind: Callable[..., T], fields: dict[str, Any]) -> T:
    """The dataclass with these fields. Raises pydantic's ValidationError."""
    value: T = _adapter(kind).validate_python((fields,))[0]
    return value


@cache
def _adapter(kind: Any) -> "TypeAdapter[Any]":
    from pydantic import ConfigDict, TypeAdapter

    # A plain dataclass takes its settings from what holds it, hence the 1-tuple. JSON has no infinity,
    # so it is written as the string "Infinity".
    holder: Any = tuple.__class_getitem__(kind)
    return TypeAdapter(holder, config=ConfigDict(ser_json_inf_nan="strings"))


def read_bytes(path: PathLike, most_bytes: int | None = None) -> bytes:
    """A file's content, or an error that says why not."""
    try:
        with open(path, "rb", buffering=0 if most_bytes is None else -1) as file:
            data = file.read(-1 if most_bytes is None else most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if most_bytes is not None and len(data) > most_bytes:
        raise InputError(f"{path} is over {most_bytes >> 20} MiB, the limit for such a file. Give a part of it.")
    return data


def writable_folder(path: PathLike) -> Path:
    """A folder, made if need be, or an error that says why files cannot be written there."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise StorageError(f"Cannot write in {path}: {error.strerror}. Choose another folder.") from None
    return Path(path)


def write_atomic(path: PathLike, data: bytes) -> None:
    """Replace a file in one step, so that readers see the old content or the new and never a part."""
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror}. Choose another path, or make room.") from None
