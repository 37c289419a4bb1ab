"""Open NWB files with h5py, and find things in them."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from convseq.errors import ConvSeqError
from convseq.system.transaction import recover

SESSION = ("identifier", "session_start_time", "timestamps_reference_time")
SUBJECT = ("subject_id", "species", "strain", "genotype", "sex", "age", "date_of_birth", "weight",
           "description")  # fmt: skip
UNREADABLE = (LookupError, ValueError, OSError, TypeError, AttributeError, RuntimeError)
_DEEPEST = 12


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
def open_hdf5(source: Any, path: Path, mode: str = "r", **options: Any) -> Iterator[h5py.File]:
    """Open a path or a file object, and say exactly what is wrong if it is not NWB 2."""
    try:
        file = h5py.File(source, mode, **options)
    except OSError as error:
        if "unable to lock" not in str(error).lower() or _is_held(error):
            raise ConvSeqError(_diagnose(path, error)) from error
        try:
            file = h5py.File(source, mode, locking=False)
        except OSError:
            raise ConvSeqError(
                f"{path} is on a file system without locks. Set HDF5_USE_FILE_LOCKING=FALSE."
            ) from error
    with file:
        try:
            _check_version(file, path)
            yield file
        except (RuntimeError, KeyError, OSError, UnicodeDecodeError) as error:
            raise ConvSeqError(
                f"{path} is damaged or incomplete ({error}). Restore it from a copy."
            ) from error


def _check_version(file: h5py.File, path: Path) -> None:
    version = file.attrs.get("nwb_version")
    if version is None and isinstance(file.get("nwb_version"), h5py.Dataset):
        version = file["nwb_version"][()]
    if version is None:
        raise ConvSeqError(
            f"{path} is an HDF5 file but not NWB: it has no nwb_version. Convert it to NWB first."
        )
    if text(version).removeprefix("NWB-").startswith("1."):
        raise ConvSeqError(
            f"{path} is NWB 1 (version {text(version)}), and convseq reads NWB 2. Convert it first."
        )


def facts_from(value_at: Callable[[str], Any]) -> dict[str, Any]:
    """What a file says of its session and subject. `value_at` gives None for an absent path."""

    def read(group: str, keys: tuple[str, ...]) -> dict[str, Any]:
        values = {key: own for key in keys if (own := value_at(group + key)) is not None}
        return {k: v.isoformat() if hasattr(v, "isoformat") else text(v) for k, v in values.items()}

    facts = read("", SESSION)
    with suppress(ConvSeqError, *UNREADABLE):  # the spikes do not depend on it
        facts |= {"subject": own} if (own := read("general/subject/", SUBJECT)) else {}
    return facts


def facts_in_hdf5(file: h5py.File) -> dict[str, Any]:
    return facts_from(lambda path: None if (item := file.get(path)) is None else item[()])


def facts_in_memory(nwbfile: Any) -> dict[str, Any]:
    subject = getattr(nwbfile, "subject", None)
    return facts_from(
        lambda at: getattr(subject if "/" in at else nwbfile, at.split("/")[-1], None)
    )


def member(group: h5py.Group, name: str) -> Any:
    """A group's child, or an error that names the file that a link to it needs."""
    if (child := group.get(name)) is None and isinstance(
        link := group.get(name, getlink=True), h5py.ExternalLink
    ):
        raise ConvSeqError(
            f"{group.name.rstrip('/')}/{name} is a link into {link.filename}, which is missing or "
            "lacks it. Put that file back beside this one."
        )
    return group[name] if child is None else child


def _is_held(error: OSError) -> bool:
    """Whether another handle is in the way. Any other failure to lock is a share without locks."""
    locked = (
        isinstance(error, (BlockingIOError, PermissionError))
        and "unable to lock" in str(error).lower()
    )
    # Windows' codes for a sharing violation and a lock violation are 32 and 33.
    return locked or bool(re.search(r"Error\(\) = 3[23]\b|already open|locking flag", str(error)))


def _diagnose(path: Path, error: OSError) -> str:
    if _is_held(error):
        return f"{path} is open elsewhere. Close it there, or pass the open NWBFile."
    if isinstance(error, (FileNotFoundError, PermissionError, IsADirectoryError)):
        cause = {
            FileNotFoundError: "does not exist",
            PermissionError: "may not be read, or is open elsewhere",
        }
        return (
            f"{path} {cause.get(type(error), 'is a folder')}. Check the path and its permissions."
        )
    if "truncated file" in str(error):
        return f"{path} is truncated: only part of the file is there. Copy or download it again."
    if "signature not found" in str(error):
        with open(path, "rb") as file:
            start = file.read(512)
        kind = "empty" if not start else "a binary file" if 0 in start else "a text file"
        return f"{path} is {kind}, not an HDF5 file, so it is not NWB. Check the path."
    return f"{path} is damaged ({error}). Restore it from a copy."


def typed_groups(group: h5py.Group, path: str = "") -> Iterator[tuple[str, h5py.Group]]:
    """Every NWB object below a group, with its path here. Links into other files are followed."""
    for name in group:
        link, own = group.get(name, getlink=True), f"{path}/{name}"
        too_deep = own.count("/") >= _DEEPEST
        if name == "specifications" or isinstance(link, h5py.SoftLink) or too_deep:
            continue
        # Raw data often lives in a file that was not copied along, and is not needed.
        needed = own == "/units" or isinstance(link, h5py.HardLink)
        child = member(group, name) if needed else group.get(name)
        if isinstance(child, h5py.Group):
            if "neurodata_type" in child.attrs:
                yield own, child
            yield from typed_groups(child, own)
