""".npy and .npz files, read without unpickling."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from convseq.errors import ConvSeqError

DAMAGE = (ValueError, EOFError, TypeError, LookupError, zipfile.BadZipFile, zlib.error, MemoryError)


def load_numpy(path: Path) -> Any:
    """The array in a .npy file, or a dict of those in a .npz file. A pickled one there is None."""

    def member(archive: Any, name: str) -> Any:
        try:
            return archive[name]
        except ValueError as error:
            if "pickle" not in str(error) or len(archive) == 1:
                raise
        return None

    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return {name: member(loaded, name) for name in loaded}
    except DAMAGE as error:
        if "pickle" in str(error).lower():
            raise ConvSeqError(
                f"{path} holds pickled objects or is not a NumPy file. convseq never unpickles, "
                "as that can run code. Save plain numeric arrays."
            ) from error
        raise ConvSeqError(
            f"{path} is damaged or incomplete ({error}). Save or copy it again."
        ) from error
