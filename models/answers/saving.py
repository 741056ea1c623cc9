"""A model's raw outputs as a file."""

import io
import zipfile

import numpy as np

from ...base.stored import PathLike, write_atomic
from ...stages.structure import Outputs


def save_outputs(path: PathLike, outputs: Outputs) -> None:
    """Write an `.npz` file with each tensor under the keys that lead to it, such as `0.boxes`."""
    file = io.BytesIO()
    # Not numpy.savez, whose own arguments an output's name could collide with.
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in outputs.named():
            with archive.open(f"{name.replace('/', '_')}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)
    write_atomic(path, file.getvalue())
