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

from convseq.adapters.files import zarr_store
from convseq.adapters.nwb import objects
from convseq.adapters.nwb.behaviour import behaviour_in
from convseq.adapters.nwb.files import (
    facts_from,
    facts_in_hdf5,
    facts_in_memory,
    open_nwb,
)
from convseq.adapters.nwb.objects import NwbObject, choose
from convseq.adapters.shapes.matrices import from_frames
from convseq.adapters.shapes.trains import ticks_per_second
from convseq.data import intervals, limits
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_PIECE = 4_000_000  # spike times read at once


def from_path(
    path: Path,
    table: str | None = None,
    series: str | None = None,
    threshold: float | None = None,
    time_unit: str | None = None,
    sampling_frequency: float | None = None,
) -> Spikes:
    per_second = ticks_per_second(time_unit, sampling_frequency)
    if path.is_dir():
        if "nwb_version" not in zarr_store.attributes(path):
            raise ConvSeqError(
                f"{path} is a Zarr store, but neither NWB nor a saved sorting. Check the path."
            )
        return _read(
            objects.in_zarr(path), _zarr_session(path), table, series, threshold, per_second
        )
    with open_nwb(path) as file:
        return _read(
            objects.in_hdf5(file), facts_in_hdf5(file), table, series, threshold, per_second
        )


def from_open_file(
    file: Any, table: str | None = None, series: str | None = None, threshold: float | None = None
) -> Spikes:
    if not isinstance(file, h5py.File) or not file:
        raise ConvSeqError("Give an open h5py.File, or the path of the NWB file.")
    return _read(objects.in_hdf5(file), facts_in_hdf5(file), table, series, threshold, 1.0)


def from_container(
    source: Any, table: str | None = None, series: str | None = None, threshold: float | None = None
) -> Spikes:
    if not hasattr(source, "parent"):
        raise ConvSeqError(
            "Give an NWBFile, a Units table or a RoiResponseSeries, not a "
            f"{type(source).__name__}. For an open file, pass io.read()."
        )
    root = source
    while root.parent is not None:
        root = root.parent
    session = facts_in_memory(root)
    try:
        found = (
            objects.in_nwbfile(root) if hasattr(root, "identifier") else [objects.in_memory(source)]
        )
        if source is not root:
            own = objects.in_memory(source)
            table, series = (None, own.path) if own.is_roi_series else (own.path, None)
        return _read(found, session, table, series, threshold, 1.0)
    except (RuntimeError, ValueError, OSError) as error:
        raise ConvSeqError(
            f"The NWB object cannot be read ({error}). Keep its file open while convseq reads it."
        ) from error


def _zarr_session(root: Path) -> dict[str, Any]:
    return facts_from(
        lambda at: zarr_store.read_array(root / at) if zarr_store.is_array(root / at) else None
    )


def _read(
    found: list[NwbObject],
    session: dict[str, str],
    table: str | None,
    series: str | None,
    threshold: float | None,
    per_second: float,
) -> Spikes:
    tables, traces = [o for o in found if o.is_units], [o for o in found if o.is_roi_series]
    if not tables and not traces:
        raise ConvSeqError(
            "This NWB file has no Units table with spike times and no RoiResponseSeries. Add "
            "sorted spikes first."
        )
    if table is not None and series is not None:
        raise ConvSeqError("Give table or series, not both.")
    notes: list[str] = []
    named = _named_epochs(found, notes)
    if series is not None or (table is None and not tables):
        chosen = choose(traces, series, "RoiResponseSeries", "series")
        return _on_one_clock(
            _from_series(chosen, threshold, session, per_second), named, found, per_second
        )
    if threshold is not None:
        raise ConvSeqError(
            "threshold applies to a RoiResponseSeries, and not to a Units table. Give series too."
        )
    units = choose(tables, table, "Units tables", "table")
    ids = units.read("id")
    limits.check_units(len(ids))
    observed, epochs = _observed(units, len(ids), per_second), None
    if observed is not None:
        epochs = intervals.union(np.concatenate([own for own in observed if own is not None]))
    spikes = make_spikes(
        _trains(units, len(ids)),
        ids,
        metadata=_metadata(units, len(ids)),
        epochs=epochs,
        per_second=per_second,
        notes=notes,
        _observed=observed,
        _origin={**session, "table": units.path},
    )
    return _on_one_clock(spikes, named, found, per_second)


def _on_one_clock(
    spikes: Spikes, named: dict[str, np.ndarray], found: list[NwbObject], per_second: float
) -> Spikes:
    """Add the file's intervals and behaviour, which may or may not share the spikes' time unit."""
    end, scaled = abs(spikes.epochs[-1, 1]), {}
    last = np.abs(
        np.concatenate([[0], *(rows[np.isfinite(rows)] for rows in named.values())])
    ).max()
    in_ticks = (
        per_second != 1
        and last > 0
        and abs(np.log(last / per_second / end)) < abs(np.log(last / end))
    )
    for name, rows in named.items():
        scaled[name] = rows / per_second if in_ticks else rows
    starts = scaled.get("trials", np.empty((0, 2)))[:, 0]
    note = (
        "Most trials start at the same time, so the clock restarts in each, and their spikes are "
        "overlaid. Put the trials on one clock first."
    )
    restarts = len(np.unique(starts)) < len(starts) / 2
    invalid = intervals.tidy(scaled.get("invalid_times", []), "invalid_times")
    return replace(
        spikes,
        named_epochs=scaled,
        warnings=(*spikes.warnings, *[note] * restarts),
        _invalid=invalid,
        _behaviour=behaviour_in(found).slowed(1 / per_second if in_ticks else 1),
    )


def _trains(units: NwbObject, n_units: int) -> Iterator[np.ndarray]:
    """Whole units, a few million spikes to a read."""
    ends, data = units.ends("spike_times", n_units), units.array("spike_times")
    limits.check(ends[-1], limits.MAX_SPIKES, "spikes", 8, "The file may be damaged.")
    cuts = np.unique(np.r_[0, np.searchsorted(ends, np.arange(0, ends[-1], _PIECE)), n_units])
    for first, last in pairwise(cuts):
        piece = np.asarray(data[ends[first] : ends[last]])
        yield from np.split(piece, ends[first + 1 : last] - ends[first])


def _observed(
    units: NwbObject, n_units: int, per_second: float
) -> tuple[np.ndarray | None, ...] | None:
    """Each unit's obs_intervals; None for a unit, or for a table, that does not say."""
    if "obs_intervals_index" not in units.names:
        return None
    rows = np.split(
        units.read("obs_intervals") / per_second, units.ends("obs_intervals", n_units)[1:-1]
    )
    observed = tuple(
        intervals.union(intervals.tidy(own, "obs_intervals")) if len(own) else None for own in rows
    )
    return observed if any(own is not None for own in observed) else None


def _metadata(table: NwbObject, n_rows: int) -> pd.DataFrame:
    """The columns that hold one plain value per row."""
    columns = {}
    for name in table.names:
        ragged = f"{name}_index" in table.names or name.removesuffix("_index") in set(
            table.names
        ) - {name}
        if name == "id" or ragged:
            continue
        with suppress(ConvSeqError, ValueError, TypeError):  # references, and other exotic columns
            if (
                np.shape(table.array(name)) == (n_rows,)
                and (values := table.read(name)).dtype.kind in "biufU"
            ):
                columns[name] = values
            elif name.lower() == "iscell":  # suite2p keeps its verdict and its confidence together
                columns["iscell"], columns["iscell_probability"] = (
                    table.read(name).reshape(n_rows, 2).T
                )
    if "iscell" in columns:
        columns["iscell"] = columns["iscell"].astype(bool)
    for way in (_areas_by_electrode, _areas_by_group):
        with suppress(ConvSeqError, KeyError, ValueError, TypeError, IndexError, AttributeError):
            if "location" not in columns and len(
                set(areas := way(table, n_rows)) - {"", "unknown"}
            ):
                columns["location"] = areas
    return pd.DataFrame(columns, index=range(n_rows))


def _areas_by_electrode(table: NwbObject, n_rows: int) -> np.ndarray:
    """The brain area of each unit's first electrode."""
    if "electrodes" not in table.names:
        return np.full(n_rows, "")
    rows, areas = table.read("electrodes"), table.region_table("electrodes").read("location")
    ends = (
        table.ends("electrodes", n_rows)
        if "electrodes_index" in table.names
        else np.arange(n_rows + 1)
    )
    return np.array([areas[rows[first]] if last > first else "" for first, last in pairwise(ends)])


def _areas_by_group(table: NwbObject, n_rows: int) -> np.ndarray:
    return np.array([table.location(cell) for cell in table.array("electrode_group")[:]]).reshape(
        n_rows
    )


def _named_epochs(found: list[NwbObject], notes: list[str]) -> dict[str, np.ndarray]:
    """Interval tables by name, then the tags in them."""
    tables: dict[str, np.ndarray] = {}
    tags: dict[str, list[np.ndarray]] = {}
    for table in found:
        if not {"start_time", "stop_time"} <= set(table.names):
            continue
        rows = np.c_[table.read("start_time"), table.read("stop_time")].astype(np.float64)
        tables[table.path.lstrip("/") if table.name in tables else table.name] = rows
        if "tags_index" in table.names:
            try:
                owner = np.repeat(np.arange(len(rows)), np.diff(table.ends("tags", len(rows))))
                for tag, row in zip(table.read("tags"), rows[owner], strict=True):
                    tags.setdefault(str(tag), []).append(row)
            except ConvSeqError:
                notes.append(
                    f"The tags of {table.path} cannot be read, so they cannot be used as epochs."
                )
    return tables | {tag: np.array(rows) for tag, rows in tags.items() if tag not in tables}


def _from_series(
    series: NwbObject, threshold: float | None, session: dict[str, str], per_second: float
) -> Spikes:
    values, rows, table = (
        series.read("data"),
        series.read("rois").astype(np.int64),
        series.region_table("rois"),
    )
    values = values.reshape(len(values), -1)
    if values.shape[1] != len(rows):
        raise ConvSeqError(
            f"{series.path} has data of shape {values.shape} for {len(rows)} ROIs, and NWB wants "
            "(time, ROI). If it is transposed, pass the array as a matrix with bin_size and "
            "threshold."
        )
    times = series.times() / per_second
    if len(times) != len(values):
        raise ConvSeqError(
            f"{series.path} has {len(values)} frames but {len(times)} timestamps. Correct the file."
        )
    # The threshold is relative, so of the conversion to physical units only the sign matters.
    if (series.attribute("data", "conversion") or 1) < 0:
        values = -values.astype(np.float64)
    ids = table.read("id")
    return from_frames(
        values.T,
        times,
        ids[rows],
        threshold,
        metadata=_metadata(table, len(ids)).iloc[rows],
        _origin={**session, "table": table.path},
    )
