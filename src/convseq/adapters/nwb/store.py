"""Write results into NWB files, and read them back."""

import io
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from convseq.adapters.nwb import objects
from convseq.adapters.nwb.files import (
    UNREADABLE,
    facts_in_hdf5,
    facts_in_memory,
    open_hdf5,
    open_nwb,
)
from convseq.adapters.nwb.graft import graft, is_standalone, stage
from convseq.adapters.nwb.layout import (
    build_module,
    header_of,
    is_result,
    read_module,
)
from convseq.adapters.nwb.link import link
from convseq.adapters.nwb.ownership import objection, objection_in_memory, state_in_memory
from convseq.adapters.nwb.seal import seal_of
from convseq.data.result import Result, session_of_result
from convseq.data.session import Session, is_other_session
from convseq.data.spikes import Spikes, session_of_spikes, source_of
from convseq.errors import ConvSeqError, listing, warn
from convseq.system import transaction
from convseq.system.libraries import import_pynwb
from convseq.system.locks import locked
from convseq.system.outputs import check_folder, check_replacing

_OTHER_NAME = "Choose another name (--name)."


def write_nwb(
    result: Result, target: Any, *, name: str = "convseq", overwrite: bool = False
) -> None:
    """Store a result as one processing module.

    Nothing that was in the file changes, and a kill or a full disk cannot lose it.

    Parameters
    ----------
    result
        The result to store.
    target
        The path of an existing NWB file; a new path, for a standalone results file; or an open
        ``NWBFile``, which gets the module in memory for you to write.
    name
        The name of the module, and the prefix of everything in it.
    overwrite
        Whether to replace a convseq result of that name. One that was edited, or that something
        else in the file refers to, is never replaced.

    Raises
    ------
    ConvSeqError
        If the file cannot be written, or is of another session than the result.
    """
    if not isinstance(result, Result):
        raise ConvSeqError(
            f"The first argument must be a Result, not a {type(result).__name__}. Call "
            "write_nwb(result, target)."
        )
    if hasattr(target, "add_processing_module"):
        _add_in_memory(result, target, name, overwrite)
        return
    path = _checked_path(target, name)
    try:
        if path.exists():
            _add_to_file(result, path, name, overwrite)
        else:
            transaction.create(path, stage(result, name))
    except UNREADABLE as error:
        raise ConvSeqError(
            f"The result could not be added to {path} ({type(error).__name__}: {error}), which is "
            "unchanged. Write it to a new file (-o)."
        ) from error


def _add_to_file(result: Result, path: Path, name: str, overwrite: bool) -> None:
    table, rows = _link(path, result.unit_ids, result.parameters["source"])
    with transaction.transaction(path) as overlay:
        with open_hdf5(overlay, path, "r+") as file:
            _check_free(file, path, name, overwrite, session_of_result(result))
            if (old := file.get(f"processing/{name}")) and "seal" not in header_of(old):
                _keep_unsealed(read_module(old), path, name)
            graft(stage(result, name, rows), name, file, table)
        with open_hdf5(overlay, path) as file:
            if read_module(file["processing"][name]) != result:
                raise ConvSeqError(
                    f"The result did not read back as written, so {path} was left alone. Write to "
                    "a new file."
                )


def _keep_unsealed(old: Result, path: Path, name: str) -> None:
    """Earlier formats cannot prove that none of their values was edited."""
    beside = path.with_name(f"{path.stem.removesuffix('.convseq')}.earlier.convseq.nwb")
    if (kept := rescue(old, name, [beside])) is None:
        raise ConvSeqError(f"Cannot keep a copy of the earlier {name!r} in {beside}. {_OTHER_NAME}")
    warn([f"An earlier release wrote {name!r}, so edits may not show. A copy is kept in {kept}."])


def _link(
    path: Path, unit_ids: np.ndarray, source: Mapping[str, Any]
) -> tuple[str | None, np.ndarray | None]:
    """The path of the file's own table of these units, and their rows in it."""
    # Links to other files resolve only from a real path. The lock waits for other writers.
    transaction.recover(path)
    with locked(path, shared=True), open_hdf5(path, path, locking=False) as file:
        table, rows = link(unit_ids, source, objects.in_hdf5(file), facts_in_hdf5(file))
        # A region cannot leave its file.
        return (table.path, rows) if table and file[table.path].file == file else (None, None)


def check_target(target: Path, name: str, overwrite: bool, spikes: Spikes) -> None:
    """Raise now what `write_nwb` would raise after a long fit, as far as that can be known."""
    import_pynwb()
    if (path := _checked_path(target, name)).exists():
        _link(path, spikes.unit_ids, source_of(spikes))
        with transaction.transaction(path, commit=False) as view, open_hdf5(view, path) as file:
            _check_free(file, path, name, overwrite, session_of_spikes(spikes))


def rescue(result: Result, name: str, places: Iterable[Path]) -> Path | None:
    """Keep a result in a file of its own, under the first of these names that takes it."""
    for first in places:
        numbered = (
            first.with_name(first.name.replace(".convseq.", f"-{n}.convseq.")) for n in count(2)
        )
        try:
            path = next(path for path in chain([first], numbered) if not path.exists())
            write_nwb(result, path, name=name)
        except (ConvSeqError, OSError):
            continue
        return path
    return None


def read_nwb(path: str | os.PathLike[str], name: str | None = None) -> Result:
    """Read a stored result.

    Parameters
    ----------
    path
        An NWB file that :func:`write_nwb` wrote to.
    name
        The result's name; needed if the file holds several.

    Returns
    -------
    Result
        Equal to the one that was written.
    """
    if not isinstance(path, (str, os.PathLike)):
        raise ConvSeqError(f"read_nwb takes a path, not a {type(path).__name__}. Write it first.")
    with open_nwb(Path(path).expanduser()) as file:
        names = _result_names(file)
        if not names:
            raise ConvSeqError(
                f"{path} holds no convseq result. Run detect, and give the file that it writes."
            )
        if name not in names and (name is not None or len(names) > 1):
            raise ConvSeqError(
                f"{path} holds the results {listing(names, 30)}. Choose one of them with name "
                "(--name)."
            )
        try:
            return read_module(file["processing"][name or names[0]])
        except UNREADABLE as error:
            raise ConvSeqError(
                f"The result in {path} is incomplete or was edited ({error}). Run detect again."
            ) from error


def stored_names(path: Path) -> list[str]:
    with open_nwb(path) as file:
        return _result_names(file)


def _result_names(file: h5py.File) -> list[str]:
    modules = file.get("processing", {})
    return [name for name in modules if is_result(modules.get(name))]


def _check_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise ConvSeqError(
            f"{name!r} cannot name a result. Use letters, digits, dots, hyphens and underscores."
        )


def _checked_path(target: Any, name: str) -> Path:
    _check_name(name)
    if not isinstance(target, (str, os.PathLike)):
        raise ConvSeqError(
            f"The target must be a path or an open NWBFile, not a {type(target).__name__}."
        )
    path = Path(target).expanduser()
    if path.is_dir():
        raise ConvSeqError(
            f"{path} is a folder or a Zarr store, which convseq only reads. Write the result to a "
            "new .nwb file (-o)."
        )
    if not path.exists():
        check_folder(path.resolve().parent)
    return path


def _check_free(file: h5py.File, path: Path, name: str, overwrite: bool, session: Session) -> None:
    held: dict[str, Session] = {}
    # A recording speaks for itself, in `link`. A results file is of its results' session.
    for own in _result_names(file) if is_standalone(file) else []:
        with suppress(ConvSeqError, *UNREADABLE):
            held[own] = session_of_result(read_module(file["processing"][own]))
    rivals = [held[name]] if name in held else list(held.values())
    if rivals and all(is_other_session(own, session) for own in rivals):
        raise ConvSeqError(
            f"{path} holds the results of another session, {rivals[0].name}. Write to a new file "
            "or folder (-o)."
        )
    if not isinstance(file.get("processing", getlink=True), (h5py.HardLink, type(None))):
        raise ConvSeqError(
            f"The processing group of {path} is a link to another place. Write the result to a "
            "new file."
        )
    if "processing" in file and file["processing"].get(name, getlink=True) is not None:
        # Why it could not be replaced matters only to someone who asks for that.
        ours = not overwrite and is_result(file["processing"].get(name))
        check_replacing(
            f"In {path}, the module {name!r}",
            None if ours else objection(file, name),
            overwrite,
            _OTHER_NAME,
            "already holds a result",
        )


def _add_in_memory(result: Result, nwbfile: Any, name: str, overwrite: bool) -> None:
    _check_name(name)
    if (old := nwbfile.processing.get(name)) is not None:
        cause = objection_in_memory(nwbfile, old)
        check_replacing(
            f"The module {name!r}", cause if overwrite else None, overwrite, _OTHER_NAME
        )
    containers = [child for child in nwbfile.all_children() if child is not nwbfile]
    views = [objects.in_memory(container) for container in containers]
    view, rows = link(result.unit_ids, result.parameters["source"], views, facts_in_memory(nwbfile))
    table = next((c for c, v in zip(containers, views, strict=True) if v is view), None)
    with h5py.File(io.BytesIO(stage(result, name, rows))) as staged:
        module = build_module(result, name, table, rows, seal_of(staged["processing"][name]))
    module.convseq_state = state_in_memory(module)
    if old is not None:
        nwbfile.processing.pop(name)
    nwbfile.add_processing_module(module)
