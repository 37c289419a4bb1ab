"""Open NWB files with h5py, and find things in them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from convseq.adapters.nwb.transaction import recover
from convseq.errors import ConvSeqError


def text(value: Any) -> str:
    """A stored string, however the writer stored it."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


@contextmanager
def open_nwb(path: Path) -> Iterator[h5py.File]:
    """Open for reading, after undoing any write that was cut short."""
    recover(path)
    with open_hdf5(path, path) as file:
        yield file


@contextmanager
def open_hdf5(source: Any, path: Path, mode: str = "r") -> Iterator[h5py.File]:
    """Open a path or a file object, and say exactly what is wrong if it is not NWB 2."""
    try:
        file = h5py.File(source, mode)
    except OSError as error:
        raise ConvSeqError(_diagnose(path, error)) from error
    with file:
        version = file.attrs.get("nwb_version")
        if version is None and isinstance(file.get("nwb_version"), h5py.Dataset):
            version = file["nwb_version"][()]
        if version is None:
            raise ConvSeqError(
                f"{path} is an HDF5 file but not NWB: it has no nwb_version. Convert it to NWB "
                "first."
            )
        if text(version).removeprefix("NWB-").startswith("1."):
            raise ConvSeqError(
                f"{path} is NWB 1 (version {text(version)}), and convseq reads NWB 2. Convert it "
                "first."
            )
        try:
            yield file
        except RuntimeError as error:
            raise ConvSeqError(f"{path} is damaged ({error}). Restore it from a copy.") from error


def _diagnose(path: Path, error: OSError) -> str:
    if isinstance(error, (FileNotFoundError, PermissionError, IsADirectoryError)):
        cause = {FileNotFoundError: "does not exist", PermissionError: "may not be read"}
        return (
            f"{path} {cause.get(type(error), 'is a folder')}. Check the path and its permissions."
        )
    if "unable to lock" in str(error).lower() or "already open" in str(error):
        return f"{path} is open for writing elsewhere. Close it there, or pass the open NWBFile."
    if "truncated file" in str(error):
        return f"{path} is truncated: only part of the file is there. Copy or download it again."
    if "signature not found" in str(error):
        with open(path, "rb") as file:
            start = file.read(512)
        kind = "empty" if not start else "a binary file" if 0 in start else "a text file"
        return (
            f"{path} is {kind}, not an HDF5 file, so it is not NWB. Check that it is the right "
            "file."
        )
    return f"{path} is damaged ({error}). Restore it from a copy."


def typed_groups(group: h5py.Group) -> Iterator[h5py.Group]:
    """Every NWB object below a group. Links to other places and files are not followed."""
    for name in group:
        if name != "specifications" and isinstance(group.get(name, getlink=True), h5py.HardLink):
            child = group[name]
            if isinstance(child, h5py.Group) and child.name.count("/") < 12:
                if "neurodata_type" in child.attrs:
                    yield child
                yield from typed_groups(child)
