"""The files of a checkpoint in the Hugging Face hub's layout, from the hub, its cache, or a folder."""

import json
import logging
import os
import re
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...base.errors import InputError, first_line
from ...base.stored import PathLike
from ...base.text import read_unicode
from .recipe import extra

if TYPE_CHECKING:
    import torch

_log = logging.getLogger(__name__)

PREFIX = "hf:"

_CONFIG = "config.json"
_WEIGHTS = "model.safetensors"
_INDEX = "model.safetensors.index.json"
_HUB_ID = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\S+))?", re.ASCII)
_ADDRESS = "https://huggingface.co/"
_NO_SUCH = (401, 403, 404)  # the hub does not tell a private model from a missing one


def is_hub_name(name: str) -> bool:
    """Whether a model's name is `hf:...`, a hub id such as timm/resnet50.a1_in1k, or a checkpoint's folder."""
    if name.lower().startswith(PREFIX) or name.startswith(_ADDRESS):
        return True
    return not name.endswith(".py") and bool(_HUB_ID.fullmatch(name) or ("/" in name and folder_named(name)))


def folder_named(name: str) -> Path | None:
    """The folder that such a name means, if it means one. As in transformers, a folder comes before a hub id."""
    source = os.path.expanduser(_source(name))
    return Path(source).absolute() if os.path.isdir(source) else None


def saved_with(weights: PathLike | None) -> "Checkpoint | None":
    """The checkpoint that a folder of weights is, or whose own weights file this is."""
    if weights is None:
        return None
    path = Path(weights)
    folder = path.parent if path.name in (_WEIGHTS, _INDEX, "pytorch_model.bin") else path
    return Checkpoint(f"{PREFIX}{folder}") if (folder / _CONFIG).is_file() else None


def read_settings(path: PathLike) -> dict[str, Any]:
    """One of a checkpoint's JSON files."""
    try:
        settings = json.loads(read_unicode(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). Save or download the checkpoint again.") from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} holds no settings. Save or download the checkpoint again.")
    return settings


class Checkpoint:
    """A model's files. Each is downloaded when it is first asked for, and all come from one commit.

    Attributes:
        name: The hub id, or the folder's own name.
        folder: Where its files lie once they have been asked for.
    """

    def __init__(self, name: str) -> None:
        self._repository = None
        if folder := folder_named(name):
            self.name = folder.resolve().name
            self.folder = folder
            if not (folder / _CONFIG).is_file():
                raise InputError(f"{folder} holds no {_CONFIG}. Give the folder that save_pretrained or timm wrote.")
            return

        if not (found := _HUB_ID.fullmatch(_source(name))):
            raise InputError(
                f"{name} is neither a folder nor a hub id. Write it as hf:ORG/NAME, hf:ORG/NAME@REVISION or hf:FOLDER."
            )
        self.name = self._repository = found[1]
        if (config := self._fetched(_CONFIG, found[2])) is None:
            raise InputError(
                f"There is no folder {found[0]}, and the Hugging Face hub has no such model with a {_CONFIG}. Check "
                f"the name{' and the revision' * bool(found[2])}. For a private model, run `hf auth login` first."
            )
        self.folder = config.parent

    @cached_property
    def config(self) -> dict[str, Any]:
        """Its config.json."""
        return read_settings(self.folder / _CONFIG)

    def first_of(self, *names: str) -> Path | None:
        """The first of these files that it has. One that is here already comes first, so that no network is needed."""
        if here := [self.folder / name for name in names if (self.folder / name).is_file()]:
            return here[0]
        commit = self.folder.name  # that is how the cache names it
        return next(filter(None, (self._fetched(name, commit) for name in names)), None) if self._repository else None

    def state(self) -> dict[str, "torch.Tensor"]:
        """Its weights, from safetensors files. Pickled ones are never fetched or read."""
        import safetensors.torch

        state: dict[str, torch.Tensor] = {}
        for file in self.weights_files():
            try:
                state |= safetensors.torch.load_file(file)
            except (safetensors.SafetensorError, OSError) as error:
                raise InputError(
                    f"{file} is no whole safetensors file ({first_line(error)}). Save or download it again. In a "
                    "clone, run git lfs pull."
                ) from None
        return state

    def weights_files(self) -> list[Path]:
        """Its safetensors file, or its shards."""
        if (first := self.first_of(_WEIGHTS, _INDEX)) is None:
            raise InputError(
                f"{self.name} has no {_WEIGHTS}, and other weights files could hold code. Choose a revision that has "
                "one, or save it again as safetensors."
            )
        if first.name == _WEIGHTS:
            return [first]
        shards = read_settings(first).get("weight_map")
        files = []
        for shard in sorted({Path(str(one)).name for one in shards.values()} if isinstance(shards, dict) else ()):
            if not (shard.endswith(".safetensors") and (file := self.first_of(shard))):
                raise InputError(f"{self.name} has no safetensors shard {shard:.80}. Save or download it again.")
            files.append(file)
        return files

    def _fetched(self, name: str, revision: str | None) -> Path | None:
        """None if the hub has no such file, revision or model."""
        hub = extra("huggingface_hub", "hf")
        try:
            cached = hub.try_to_load_from_cache(self._repository, name, revision=revision)
            if cached is not None and not isinstance(cached, str):  # the cache knows that there is none
                return None
            if cached is None and name == _CONFIG:  # without a network this fails at once, and a download in 23 s
                hub.get_hf_file_metadata(hub.hf_hub_url(self._repository, name, revision=revision))
            if cached is None and name.endswith(".safetensors"):
                _log.info("Downloading %s of %s", name, self._repository)
            return Path(hub.hf_hub_download(self._repository, name, revision=revision))
        except Exception as error:  # the client, its HTTP library and the disk each have their own types
            responses = (getattr(one, "response", None) for one in (error, error.__cause__))
            if any(getattr(response, "status_code", None) in _NO_SUCH for response in responses):
                return None
            raise InputError(
                f"Cannot get {self.name} from the Hugging Face hub or its cache "
                f"({first_line(error.__cause__ or error):.150}). Check the network, or download it elsewhere and give "
                "hf:FOLDER."
            ) from None


def _source(name: str) -> str:
    source = name[len(PREFIX) :] if name.lower().startswith(PREFIX) else name
    return source.removeprefix(_ADDRESS).rstrip("/") if source.startswith(_ADDRESS) else source
