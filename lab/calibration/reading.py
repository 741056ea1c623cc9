"""Which quicker ways of reading picture files a calibration's inputs can put to the test."""

from collections.abc import Sequence
from dataclasses import replace

from ...base.stored import read_bytes
from ...models.inputs import Input
from ...stages.manifest import Manifest
from ...stages.picture_files import Shrinking
from ...stages.preprocessing import SHRINKING_MARGINS, Decoding

_LEAST_TESTED_SHARE = 0.5  # of the inputs must be changed by a way of reading, or it was hardly tested


def decodings_to_test(inputs: Sequence[Input], manifest: Manifest) -> list[Decoding]:
    """From the least loss to the most."""
    recipe = manifest.preprocessing
    if recipe is None or recipe.picture_count > 1:
        return []
    files = [(given.path, given.size) for given in inputs if given.path is not None and given.size is not None]
    jpeg_sizes = [size for path, size in files if read_bytes(path).startswith(b"\xff\xd8")]

    changed_counts: dict[Decoding, int] = {
        "cropped": sum(recipe.antialias and max(recipe.placement(size)[2:]) > 0 for _, size in files)
    }
    for decoding, margin in SHRINKING_MARGINS.items():
        changed_counts[decoding] = sum(Shrinking(recipe, margin).share(size) <= 0.5 for size in jpeg_sizes)
    return [decoding for decoding, count in changed_counts.items() if count >= _LEAST_TESTED_SHARE * len(inputs)]


def read_again(given: Input, manifest: Manifest, decoding: Decoding) -> Input:
    """An input in another decoding, without its file's bytes: a camera's would fill the memory."""
    return replace(given.decoded_again(manifest, decoding), file=None)
