"""One view of NWB objects, whether they are in HDF5, in Zarr or in memory."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from convseq.adapters.files import zarr_store
from convseq.adapters.nwb.files import member, text, typed_groups
from convseq.data import limits
from convseq.errors import ConvSeqError


@dataclass(frozen=True)
class NwbObject:
    """A table or series. `array` gives a named dataset, not yet read."""

    path: str
    kind: str
    names: tuple[str, ...]
    array: Callable[[str], Any]
    attribute: Callable[[str, str], Any]
    region_table: Callable[[str], "NwbObject"]
    location: Callable[[Any], str]  # of the electrode group that a cell of this table refers to

    @property
    def name(self) -> str:
        return self.path.rsplit("/", 1)[-1]

    @property
    def is_units(self) -> bool:
        return {"spike_times", "spike_times_index"} <= set(self.names)

    @property
    def is_roi_series(self) -> bool:
        return {"rois", "data"} <= set(self.names)

    @property
    def is_intervals(self) -> bool:
        return {"start_time", "stop_time"} <= set(self.names)

    @property
    def is_ours(self) -> bool:
        """Whether it holds convseq's own events or bursts."""
        marks = ({"peak_time", "q_value", "strength"}, {"n_active", "q_value", "ambiguous"})
        return any(own <= set(self.names) for own in marks)

    def spans(self) -> np.ndarray:
        return np.c_[self.read("start_time"), self.read("stop_time")].astype(np.float64)

    def times(self) -> np.ndarray:
        """The time of each sample of a series."""
        if "timestamps" in self.names:
            return self.read("timestamps").astype(np.float64)
        start = float(np.ravel(self.array("starting_time")[...])[0])
        rate = float(self.attribute("starting_time", "rate") or np.nan)
        return start + np.arange(np.shape(self.array("data"))[0]) / (rate if rate > 0 else np.nan)

    def read(self, name: str) -> np.ndarray:
        data = self.array(name)
        size, what = np.prod(np.shape(data), dtype=float), f"values of {self.path}/{name}"
        limits.check(size, limits.MAX_DENSE_CELLS, what, 8, "The file may be damaged.")
        values = np.asarray(data[:])
        if f"{name}_elements" in self.names:  # an enumerated column holds codes for its words
            return self.read(f"{name}_elements")[values.astype(np.int64)]
        if values.dtype.kind in "OST" and all(isinstance(v, (str, bytes)) for v in values):
            return np.array([text(value) for value in values], dtype=str)
        return values

    def ends(self, name: str, n_rows: int) -> np.ndarray:
        """The offsets that delimit each row of a ragged column, checked against its data."""
        index, size = self.read(f"{name}_index"), np.shape(self.array(name))[0]
        if index.dtype.kind == "O":  # early MatNWB stored a region reference for each row
            index = np.cumsum([len(self.array(name)[region]) if region else 0 for region in index])
        ends = np.r_[0, index.astype(np.int64)]
        if ends[-1] != size or len(ends) != n_rows + 1 or (np.diff(ends) < 0).any():
            raise ConvSeqError(
                f"In {self.path} the index and the data of {name} disagree: the index has "
                f"{len(ends) - 1} rows for {n_rows} ids and ends at {ends[-1]:,}, and there are "
                f"{size:,} values. The file is damaged; get a whole copy."
            )
        return ends


def interval_tables(found: list[NwbObject]) -> dict[str, NwbObject]:
    """By name, or by path where an earlier one has the name."""
    tables: dict[str, NwbObject] = {}
    for own in found:
        if own.is_intervals:
            tables[own.path.lstrip("/") if own.name in tables else own.name] = own
    return tables


def in_hdf5(file: h5py.File) -> list[NwbObject]:
    def view(path: str, group: h5py.Group) -> NwbObject:
        def region_table(name: str) -> NwbObject:
            # A reference holds within the file of its column, which may be a linked one.
            column = member(group, name)
            table = column.file[column.attrs["table"]]
            return view(table.name, table)

        return NwbObject(
            path,
            text(group.attrs.get("neurodata_type")),
            tuple(group),
            lambda name: member(group, name),
            lambda name, key: member(group, name).attrs.get(key),
            region_table,
            lambda cell: text(group["electrode_group"].file[cell].attrs.get("location", "")),
        )

    return [view(*found) for found in typed_groups(file)]


def in_zarr(root: Path) -> list[NwbObject]:
    def target(link: Any) -> Path:
        link = json.loads(link) if isinstance(link, str) else link
        link = link.get("value", link.get("_REFERENCE", link))
        return root / str(link.get("source") or ".") / link["path"].lstrip("/")

    def view(folder: Path) -> NwbObject:
        attributes = zarr_store.attributes(folder)
        parts = {
            link["name"]: target(link)
            for link in attributes.get("zarr_link", attributes.get("_LINKS", []))
        }
        parts |= {child.name: child for child in sorted(folder.iterdir()) if child.is_dir()}
        return NwbObject(
            "/" + Path(os.path.relpath(folder, root)).as_posix(),
            str(attributes.get("neurodata_type")),
            tuple(parts),
            lambda name: zarr_store.open_array(parts[name]),
            lambda name, key: zarr_store.attributes(parts[name]).get(key),
            lambda name: view(target(zarr_store.attributes(parts[name])["table"])),
            lambda cell: str(zarr_store.attributes(target(cell)).get("location", "")),
        )

    def walk() -> Iterator[NwbObject]:
        for folder, children, _ in os.walk(root):
            groups = {c for c in children if not zarr_store.is_array(Path(folder, c))}
            children[:] = sorted(groups - {"specifications"})
            if Path(folder) != root and "neurodata_type" in zarr_store.attributes(Path(folder)):
                yield view(Path(folder))

    return list(walk())


def in_memory(container: Any) -> NwbObject:
    """A pynwb table or series."""
    if hasattr(container, "colnames"):
        arrays = {column.name: column.data for column in (container.id, *container.columns)}
        coded = (column for column in container.columns if hasattr(column, "elements"))
        arrays |= {f"{column.name}_elements": column.elements.data for column in coded}
    elif hasattr(container, "timestamps") and hasattr(container, "data"):
        arrays = {"rois": container.rois.data} if hasattr(container, "rois") else {}
        arrays["data"] = container.data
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
        kind = object if name == "tags" else None
        return np.array(data, kind) if isinstance(data, (list, tuple)) else data

    return NwbObject(
        "/" + "/".join(parts),
        type(container).__name__,
        tuple(arrays),
        array,
        lambda _, key: getattr(container, key, None),
        lambda name: in_memory(getattr(container, name).table),
        lambda cell: str(cell.location),
    )


def in_nwbfile(nwbfile: Any) -> list[NwbObject]:
    return [in_memory(child) for child in nwbfile.all_children() if child is not nwbfile]
