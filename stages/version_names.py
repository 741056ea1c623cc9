"""Names a model version by its content, so that every splitwire gives one model the same name."""

import hashlib
import json
from typing import Any

# A field that not every reader knows counts only where it differs from its default.
_OPTIONAL_PREPROCESSING = {
    "fit": None,
    "scaled": None,
    "fill": None,
    "layout": "batch",
    "frames": 1,
    "antialias": True,
    "bgr": False,
    "crop_rounding": "nearest",
    "value_range": None,
}


def version_name(manifest: bytes, counts_optional: bool = True) -> str:
    """The name for a manifest's document. Without `counts_optional`, the one that a writer of format 1 gives it."""
    content = json.loads(manifest) | {"name": "", "version": "0" * 16}
    tail = content.pop("tail")
    del content["output_depths"], content["output_origins"]
    if not content.pop("answer_is_stated"):
        del content["answer"]
    if content["head"] is None:
        del content["head"]
    _drop_attributes(content["input_structure"])
    _drop_attributes(content["output_structure"])
    for name, default in _OPTIONAL_PREPROCESSING.items() if content["preprocessing"] else ():
        if not counts_optional or content["preprocessing"][name] == default:
            del content["preprocessing"][name]
    if tail:
        content["tail"] = [tail["after"], tail["digest"]]
    return hashlib.sha256(json.dumps(content, separators=(",", ":")).encode()).hexdigest()[:16]


def _drop_attributes(structure: dict[str, Any]) -> None:
    del structure["attributes"]
    for child in structure["children"]:
        _drop_attributes(child)
