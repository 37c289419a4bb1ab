"""Write results into NWB files, and read them back."""

import os
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from convseq.adapters.nwb import objects, transaction
from convseq.adapters.nwb.files import open_hdf5, open_nwb, text
from convseq.adapters.nwb.graft import graft, stage
from convseq.adapters.nwb.layout import build_module, is_result, read_module
from convseq.adapters.nwb.objects import NwbObject
from convseq.data.result import Result
from convseq.data.spikes import as_ids, match_ids
from convseq.errors import ConvSeqError, listing, warn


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
        Whether to replace a convseq result of that name. Nothing else is ever replaced.

    Raises
    ------
    ConvSeqError
        If the file cannot be written, or holds other units than the result's.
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
    if not path.exists():
        transaction.create(path, stage(result, name))
        return
    with transaction.transaction(path) as overlay:
        with open_hdf5(overlay, path, "r+") as file:
            _check_free(file, path, name, overwrite)
            identifier = text(file["identifier"][()]) if "identifier" in file else None
            table, rows = _link(result, objects.in_hdf5(file), identifier)
            graft(stage(result, name, rows), name, file, table.path if table else None)
        with open_hdf5(overlay, path) as file:
            if read_module(file["processing"][name]) != result:
                raise ConvSeqError(
                    f"The result did not read back as written, so {path} was left alone. Write to "
                    "a new file."
                )


def check_target(target: Path, name: str, overwrite: bool) -> None:
    """Raise now what `write_nwb` would raise after a long fit, as far as that can be known."""
    path = _checked_path(target, name)
    if path.exists():
        with (
            transaction.transaction(path, commit=False) as overlay,
            open_hdf5(overlay, path) as file,
        ):
            _check_free(file, path, name, overwrite)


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
        raise ConvSeqError(
            f"read_nwb takes a path, not a {type(path).__name__}. Write the file, then pass its "
            "path."
        )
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
        except (KeyError, ValueError, IndexError, OSError) as error:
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
        transaction.check_folder(path)
    return path


def _check_free(file: h5py.File, path: Path, name: str, overwrite: bool) -> None:
    if not isinstance(file.get("processing", getlink=True), (h5py.HardLink, type(None))):
        raise ConvSeqError(
            f"The processing group of {path} is a link to another place. Write the result to a "
            "new file."
        )
    if (
        link := file.get(f"processing/{name}", getlink=True) if "processing" in file else None
    ) is None:
        return
    if not isinstance(link, h5py.HardLink) or not is_result(file["processing"][name]):
        raise ConvSeqError(
            f"{path} has a module {name!r} that is not a convseq result. Choose another name "
            "(--name)."
        )
    if not overwrite:
        raise ConvSeqError(
            f"{path} already holds a result named {name!r}. Choose another name (--name), or "
            "overwrite it (--overwrite)."
        )
    if foreign := [child for child in file["processing"][name] if not child.startswith(f"{name}_")]:
        raise ConvSeqError(
            f"Overwriting {name!r} would also delete {listing(foreign)}, which convseq did not "
            "write. Choose another name."
        )


def _add_in_memory(result: Result, nwbfile: Any, name: str, overwrite: bool) -> None:
    _check_name(name)
    if (old := nwbfile.processing.get(name)) is not None:
        if not overwrite or f"{name}_parameters" not in old.data_interfaces:
            raise ConvSeqError(
                f"The file already has a module {name!r}. Choose another name, or overwrite a "
                "convseq result."
            )
        if old.container_source is not None:
            raise ConvSeqError(
                f"pynwb cannot replace {name!r}, which is on disk. Close the file and pass its "
                "path."
            )
    containers = [child for child in nwbfile.all_children() if child is not nwbfile]
    views = [objects.in_memory(container) for container in containers]
    view, rows = _link(result, views, nwbfile.identifier)
    table = next((c for c, v in zip(containers, views, strict=True) if v is view), None)
    module = build_module(result, name, table, rows)
    if old is not None:
        nwbfile.processing.pop(name)
    nwbfile.add_processing_module(module)


def _link(
    result: Result, found: list[NwbObject], identifier: str | None
) -> tuple[NwbObject | None, np.ndarray | None]:
    """The file's table of these units and their rows in it, or Nones if it has no such table."""
    source = result.parameters["source"]
    tables = [o for o in found if o.is_units or o.kind in ("Units", "PlaneSegmentation")]
    if not tables:
        return None, None
    if source.get("identifier", identifier) != identifier:
        warn(
            [
                f"The result came from the session {source['identifier']!r}, but this file is "
                f"{identifier!r}."
            ]
        )
    # Views of objects in memory leave out the untyped groups at the start of a path.
    own = [
        t
        for t in tables
        if "table" in source
        and (t.path.endswith(source["table"]) or source["table"].endswith(t.path))
    ]
    best, rows = 0.0, np.array(source["rows"])
    for table in sorted(
        own or tables, key=lambda t: (t.path != source.get("table"), t.path != "/units")
    ):
        for column in (c for c in ("id", "unit_name") if c in table.names):
            ids = as_ids(table.read(column))
            if (
                rows.min() >= 0
                and rows.max() < len(ids)
                and np.array_equal(ids[rows], result.unit_ids)
            ):
                return table, rows
            if ((matched := match_ids(result.unit_ids, ids)) >= 0).all():
                return table, matched
            best = max(best, float((matched >= 0).mean()))
    if best and (rows < 0).any():
        warn(
            [
                "Some of the result's units are not in this file, so they are stored by id and "
                "not linked to its table."
            ]
        )
        return None, None
    raise ConvSeqError(
        f"The result's units ({listing(result.unit_ids, 4)}) are not all in "
        f"{listing(t.path for t in tables)} of this file. Check that it is the right file, or "
        "write to a new one."
    )
