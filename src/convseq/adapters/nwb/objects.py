"""One view of NWB objects, whether they are in HDF5, in Zarr or in memory."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from convseq.adapters import zarr_store
from convseq.adapters.nwb.files import text, typed_groups
from convseq.errors import ConvSeqError, listing


@dataclass(frozen=True)
class NwbObject:
    """A table or series. `array` gives a named dataset, not yet read."""

    path: str
    kind: str
    names: tuple[str, ...]
    array: Callable[[str], Any]
    attribute: Callable[[str, str], Any]
    region_table: Callable[[str], "NwbObject"]

    @property
    def name(self) -> str:
        return self.path.rsplit("/", 1)[-1]

    @property
    def is_units(self) -> bool:
        return {"spike_times", "spike_times_index"} <= set(self.names)

    @property
    def is_roi_series(self) -> bool:
        return {"rois", "data"} <= set(self.names)

    def read(self, name: str) -> np.ndarray:
        values = np.asarray(self.array(name)[:])
        if (
            values.dtype.kind in "OST"
            and values.ndim == 1
            and all(isinstance(v, (str, bytes)) for v in values)
        ):
            return np.array([text(value) for value in values], dtype=str)
        return values

    def ends(self, name: str, n_rows: int) -> np.ndarray:
        """The offsets that delimit each row of a ragged column, checked against its data."""
        ends, size = (
            np.r_[0, self.read(f"{name}_index").astype(np.int64)],
            np.shape(self.array(name))[0],
        )
        if ends[-1] != size or len(ends) != n_rows + 1 or (np.diff(ends) < 0).any():
            raise ConvSeqError(
                f"In {self.path} the index and the data of {name} disagree: the index has "
                f"{len(ends) - 1} rows for {n_rows} ids and ends at {ends[-1]:,}, and there are "
                f"{size:,} values. The file is damaged; get a whole copy."
            )
        return ends


def choose(objects: list[NwbObject], wanted: str | None, what: str, option: str) -> NwbObject:
    """The one object of a kind, or the one with that name or end of path."""
    found = objects
    if wanted is not None:
        exact = [o for o in objects if o.path.strip("/") == wanted.strip("/")]
        found = exact or [o for o in objects if o.path.endswith("/" + wanted.strip("/"))]
    if len(found) == 1:
        return found[0]
    paths = listing((o.path.lstrip("/") for o in found or objects), 30) or "none"
    problem = f"are {len(found)} {what}" if found else f"is no {wanted!r} among the {what}"
    raise ConvSeqError(
        f"There {problem} in this file: {paths}. Choose one with {option}= in load_spikes "
        f"(--{option})."
    )


def in_hdf5(file: h5py.File) -> list[NwbObject]:
    def view(group: h5py.Group) -> NwbObject:
        return NwbObject(
            group.name,
            text(group.attrs.get("neurodata_type")),
            tuple(group),
            group.__getitem__,
            lambda name, key: group[name].attrs.get(key),
            lambda name: view(file[group[name].attrs["table"]]),
        )

    return [view(group) for group in typed_groups(file)]


def in_zarr(root: Path) -> list[NwbObject]:
    def view(folder: Path) -> NwbObject:
        def region_table(name: str) -> NwbObject:
            link = zarr_store.attributes(folder / name)["table"]
            link = link.get("value", link.get("_REFERENCE", link))
            return view(root / link["path"].lstrip("/"))

        return NwbObject(
            "/" + folder.relative_to(root).as_posix(),
            str(zarr_store.attributes(folder).get("neurodata_type")),
            tuple(sorted(child.name for child in folder.iterdir() if child.is_dir())),
            lambda name: zarr_store.open_array(folder / name),
            lambda name, key: zarr_store.attributes(folder / name).get(key),
            region_table,
        )

    def walk() -> Iterator[NwbObject]:
        for folder, children, _ in os.walk(root):
            children[:] = sorted(
                c
                for c in children
                if c != "specifications" and not zarr_store.is_array(Path(folder, c))
            )
            if Path(folder) != root and "neurodata_type" in zarr_store.attributes(Path(folder)):
                yield view(Path(folder))

    return list(walk())


def in_memory(container: Any) -> NwbObject:
    """A pynwb table or series."""
    if hasattr(container, "colnames"):
        arrays = {column.name: column.data for column in (container.id, *container.columns)}
    elif hasattr(container, "rois") and hasattr(container, "data"):
        arrays = {"data": container.data, "rois": container.rois.data}
        if container.timestamps is None:
            arrays["starting_time"] = np.float64(container.starting_time)
        else:
            arrays["timestamps"] = container.timestamps
    else:
        arrays = {}
    parts, parent = [container.name], container.parent
    while parent is not None and parent.parent is not None:
        parts, parent = [parent.name, *parts], parent.parent

    def array(name: str) -> Any:
        data = arrays[name]
        if hasattr(data, "get_io_params"):  # a DataIO wrapper
            data = data.data
        return (
            np.array(data, dtype=object if name == "tags" else None)
            if isinstance(data, (list, tuple))
            else data
        )

    return NwbObject(
        "/" + "/".join(parts),
        type(container).__name__,
        tuple(arrays),
        array,
        lambda _, key: getattr(container, key, None),
        lambda name: in_memory(getattr(container, name).table),
    )


def in_nwbfile(nwbfile: Any) -> list[NwbObject]:
    return [in_memory(child) for child in nwbfile.all_children() if child is not nwbfile]
