"""Codecs for the tensors that cross the link."""

from ...base.errors import InputError, suggest
from .base import Codec
from .raw import Raw

__all__: list[str] = []

_CODECS = {codec.name: codec for codec in (Raw(),)}


def codec_named(name: str) -> Codec:
    """The codec with this name."""
    if name not in _CODECS:
        raise InputError(f"Unknown codec {name!r:.40}. {suggest(name, _CODECS) or 'Choose from ' + ', '.join(_CODECS)}")
    return _CODECS[name]
