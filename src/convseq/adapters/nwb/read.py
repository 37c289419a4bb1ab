"""Spikes from a Units table or a RoiResponseSeries."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from convseq.adapters.clocks import frame_times, ticks_of_intervals
from convseq.adapters.files import zarr_store
from convseq.adapters.labels import label_columns, unit_table
from convseq.adapters.nwb import objects
from convseq.adapters.nwb.behaviour import behaviour_in
from convseq.adapters.nwb.files import (
    UNREADABLE,
    facts_from,
    facts_in_hdf5,
    facts_in_memory,
    open_nwb,
)
from convseq.adapters.nwb.objects import NwbObject, interval_tables
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.matrices import from_frames
from convseq.data import intervals, limits
from convseq.data.combining import observed_in, side_by_side
from convseq.data.spikes import Spikes, make_spikes, with_origin
from convseq.errors import ConvSeqError, listing

_PIECE = 4_000_000  # spike times read at once
_FOR_EVER = 1e15  # seconds


def from_path(path: Path, reading: Reading) -> Spikes:
    if not path.is_dir():
        with open_nwb(path) as file:
            return from_open_file(file, reading)
    if "nwb_version" not in zarr_store.attributes(path):
        raise ConvSeqError(f"{path} is a Zarr store, but not NWB or a sorting. Check the path.")
    facts = facts_from(
        lambda at: zarr_store.read_array(path / at) if zarr_store.is_array(path / at) else None
    )
    return _read(objects.in_zarr(path), facts, reading)


def from_open_file(file: Any, reading: Reading) -> Spikes:
    if not isinstance(file, h5py.File) or not file:
        raise ConvSeqError("Give an open h5py.File, or the path of the NWB file.")
    return _read(objects.in_hdf5(file), facts_in_hdf5(file), reading)


def from_container(source: Any, reading: Reading) -> Spikes:
    if not hasattr(source, "parent"):
        raise ConvSeqError(
            "Give an NWBFile, a Units table or a RoiResponseSeries, not a "
            f"{type(source).__name__}. For an open file, pass io.read()."
        )
    root = source
    while root.parent is not None:
        root = root.parent
    try:
        found = objects.in_nwbfile(root) if hasattr(root, "identifier") else []
        if not hasattr(source, "identifier"):
            rest = (o for o in found if not (o.is_units or o.is_roi_series))
            found = [objects.in_memory(source), *rest]
        return _read(found, facts_in_memory(root), reading)
    except (RuntimeError, ValueError, OSError) as error:
        raise ConvSeqError(
            f"The NWB object cannot be read ({error}). Keep its file open while convseq reads it."
        ) from error


def _read(found: list[NwbObject], facts: dict[str, Any], reading: Reading) -> Spikes:
    tables = {o.path.lstrip("/"): o for o in found if o.is_units}
    traces = {o.path.lstrip("/"): o for o in found if o.is_roi_series}
    if not tables and not traces:
        raise ConvSeqError(
            "This NWB file has no Units table with spike times and no RoiResponseSeries. Add "
            "sorted spikes first."
        )
    table, series = reading.option("table"), reading.option("series")
    of_traces = series is not None or (table is None and not tables)
    kind, wanted = (traces, series) if of_traces else (tables, table)
    what = ("RoiResponseSeries", "series") if of_traces else ("Units tables", "table")
    each = wanted if isinstance(wanted, list) else [wanted]
    names = dict.fromkeys(reading.choose(*what, kind, wanted=own) for own in each)
    reading.origin = listing(map(repr, names))
    reading.use(names)
    why = "as the file has spikes. Choose one with series (--series)." * (wanted is None)
    reading.leave(tables if of_traces else traces, why)
    per_second = (Reading(reading.options) if of_traces else reading).ticks()
    spikes = side_by_side(
        {
            name: _from_series(kind[name], _imaging_rate(found), reading)
            if of_traces
            else _from_units(kind[name], per_second)
            for name in names
        }
    )
    return _on_one_clock(with_origin(spikes, **facts), found, per_second, reading)


def _from_units(units: NwbObject, per_second: float) -> Spikes:
    limits.check_units(len(ids := units.read("id")))
    details = {"metadata": _metadata(units, len(ids)), "_origin": {"table": units.path}}
    spikes = make_spikes(_trains(units, len(ids)), ids, per_second=per_second, **details)
    if "obs_intervals_index" not in units.names:
        return spikes
    rows = units.read("obs_intervals")
    rows = rows / ticks_of_intervals([rows], spikes, per_second)
    return observed_in(spikes, np.split(rows, units.ends("obs_intervals", len(ids))[1:-1]))


def _on_one_clock(
    spikes: Spikes, found: list[NwbObject], per_second: float, reading: Reading
) -> Spikes:
    """Add the file's interval tables by name, then their tags, and its behaviour."""
    tables, tags = interval_tables(found), dict[str, list[np.ndarray]]()
    named = {name: table.spans() for name, table in tables.items()}
    theirs = [name for name, table in tables.items() if not table.is_ours]
    ticks = ticks_of_intervals((named[name] for name in theirs), spikes, per_second)
    named |= {name: named[name] / ticks for name in theirs}
    for table, rows in zip(tables.values(), named.values(), strict=True):
        try:
            if "tags_index" in table.names:
                tagged = np.repeat(rows, np.diff(table.ends("tags", len(rows))), axis=0)
                for tag, row in zip(table.read("tags"), tagged, strict=True):
                    tags.setdefault(str(tag), []).append(row)
        except ConvSeqError:
            reading.leave([f"{table.name}/tags"], "as they cannot be read.")
    trials = named.get("trials", np.empty((0, 2)))
    if len(trials) > 1 and np.mean(trials[:, 0] == np.median(trials[:, 0])) > 0.5:
        if spikes.epochs[-1, 1] < 2 * np.nanmax(trials):
            raise ConvSeqError(
                "Most trials start at the same time, so the clock restarts in each, and their "
                "spikes are overlaid. Put the trials on one clock first."
            )
        reading.notes.append(
            "Most trials start at the same time, so they are not on the spikes' clock."
        )
    behaviour = behaviour_in(found, reading).slowed(1 / ticks)
    named |= {tag: np.array(rows) for tag, rows in tags.items() if tag not in named}
    invalid = named.get("invalid_times", np.empty((0, 2)))
    if endless := int((~np.isfinite(invalid)).any(1).sum()):
        reading.notes.append(
            f"{endless} invalid_times lack a start or stop, so reach that end of the recording."
        )
    invalid = np.where(np.isfinite(invalid), invalid, [-_FOR_EVER, _FOR_EVER])
    invalid = intervals.tidy(invalid, "invalid_times")
    return replace(spikes, named_epochs=named, _invalid=invalid, _behaviour=behaviour)


def _trains(units: NwbObject, n_units: int) -> Iterator[np.ndarray]:
    """Whole units, a few million spikes to a read."""
    ends, data = units.ends("spike_times", n_units), units.array("spike_times")
    limits.check(ends[-1], limits.MAX_SPIKES, "spikes", 8, "The file may be damaged.")
    cuts = np.unique(np.r_[0, np.searchsorted(ends, np.arange(0, ends[-1], _PIECE)), n_units])
    for first, last in pairwise(cuts):
        piece = np.asarray(data[ends[first] : ends[last]])
        yield from np.split(piece, ends[first + 1 : last] - ends[first])


def _metadata(table: NwbObject, n_rows: int) -> pd.DataFrame:
    """The columns that hold one plain value per row."""
    columns, parts = {}, {f"{name}_{end}" for name in table.names for end in ("index", "elements")}
    for name in table.names:
        with suppress(ConvSeqError, *UNREADABLE):  # references, and other exotic columns
            flat = name not in ("id", *parts) and f"{name}_index" not in table.names
            small = flat and np.shape(table.array(name)) in ((n_rows,), (n_rows, 1), (n_rows, 2))
            if small and (values := table.read(name)).dtype.kind in "biufU":
                columns[name] = values
    for name in label_columns(table.names):
        with suppress(ConvSeqError, *UNREADABLE):
            if f"{name}_index" in table.names:  # a list of labels for each unit
                lists = np.split(table.read(name), table.ends(name, n_rows)[1:-1])
                columns[name] = pd.Series([tuple(own.tolist()) for own in lists]).to_numpy()
    for way in (_areas_by_electrode, _areas_by_group):
        with suppress(ConvSeqError, *UNREADABLE):
            if "location" not in columns and set(areas := way(table, n_rows)) - {"", "unknown"}:
                columns["location"] = areas
    return unit_table(columns, n_rows)


def _areas_by_electrode(table: NwbObject, n_rows: int) -> np.ndarray:
    """The brain area of each unit's first electrode."""
    rows, areas = table.read("electrodes"), table.region_table("electrodes").read("location")
    ragged = "electrodes_index" in table.names
    ends = table.ends("electrodes", n_rows) if ragged else np.arange(n_rows + 1)
    return np.array([areas[rows[first]] if last > first else "" for first, last in pairwise(ends)])


def _areas_by_group(table: NwbObject, n_rows: int) -> np.ndarray:
    return np.array([table.location(cell) for cell in table.array("electrode_group")[:]])


def _imaging_rate(found: list[NwbObject]) -> float | None:
    for plane in (own for own in found if own.kind == "ImagingPlane"):
        with suppress(ConvSeqError, *UNREADABLE):
            stored = "imaging_rate" in plane.names
            return float(
                plane.array("imaging_rate")[()] if stored else plane.attribute("", "imaging_rate")
            )
    return None


def _from_series(series: NwbObject, imaging_rate: float | None, reading: Reading) -> Spikes:
    values, rows = series.read("data"), series.read("rois").astype(np.int64)
    values = values.reshape(len(values), -1)
    if values.shape[1] != len(rows):
        raise ConvSeqError(
            f"{series.path} has data of shape {values.shape} for {len(rows)} ROIs, and NWB wants "
            "(time, ROI). If it is transposed, pass the array as a matrix with bin_size and "
            "threshold."
        )
    times = frame_times(
        series.times(), reading, from_rate="timestamps" not in series.names, other_rate=imaging_rate
    )
    if len(times) != len(values):
        raise ConvSeqError(
            f"{series.path} has {len(values)} frames but {len(times)} timestamps. Correct the file."
        )
    # The threshold is relative, so of the conversion to physical units only the sign matters.
    if (series.attribute("data", "conversion") or 1) < 0:
        values = -values.astype(np.float64)
    ids = (table := series.region_table("rois")).read("id")
    metadata, origin = _metadata(table, len(ids)).iloc[rows], {"table": table.path}
    return from_frames(values.T, times, ids[rows], reading, metadata=metadata, _origin=origin)
