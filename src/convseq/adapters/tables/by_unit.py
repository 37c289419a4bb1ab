"""Tables with a column or a row of spike times for each unit."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.labels import label_columns
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.matrices import from_matrix
from convseq.adapters.tables import by_spike
from convseq.adapters.tables.by_frame import are_samples
from convseq.adapters.tables.columns import choose_units
from convseq.adapters.tables.values import (
    ids_of,
    numbers_if_all,
    numbers_in,
    times_of,
)
from convseq.adapters.tables.ways import Way, choose_way, way_in
from convseq.data.combining import observed_in
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import listing

_BOUND = r"(sweep|trial|allfile|file|recording|epoch|interval)s?(%s)s?"


def from_frame(frame: pd.DataFrame, reading: Reading) -> Spikes | None:
    labels, index = list(frame), [str(name) for name in frame.index]
    cells, numbers = frame.to_numpy(object, na_value=""), numbers_in(frame)
    ways = {
        "columns": Way(_unless_counted(labels), index, cells.T, numbers.T),
        "rows": Way(_unless_counted(index), labels, cells, numbers),
    }
    way = choose_way(ways, reading)
    return way and _from_way(way, way.numbers[:, way.timed()], reading)


def _unless_counted(labels: list[str]) -> list[str] | None:
    return None if labels == list(map(str, range(len(labels)))) else labels


def from_cells(
    cells: pd.DataFrame, blank_lines: tuple[int, ...], reading: Reading, path: Path
) -> Spikes | None:
    # Lines of one word above the first of several cells, or of a number, are titles.
    is_number = np.isfinite(numbers_in(cells.iloc[:, :1])[:, 0])
    first = int((is_number | (cells.to_numpy()[:, 1:] != "").any(1)).argmax())
    first -= first == 1 and cells.shape[1] == 1  # the name of a single train
    grid = spaced = cells.iloc[first:]
    if len(blank_lines) < len(cells) - 1 or len(set(np.diff(cells.index))) > 1:  # not double-spaced
        blank = [line for line in blank_lines if not first or line > grid.index[0]]
        spaced = grid.reindex(grid.index.union(blank), fill_value="")
    ways = {
        "columns": way_in(grid.to_numpy(object).T, reading),
        "rows": way_in(spaced.to_numpy(object), reading),
    }
    if (way := choose_way(ways, reading)) is None:
        return None
    own = way.cells[:, way.timed()]
    lines = dict(zip(grid.to_numpy().flat, grid.index.repeat(grid.shape[1]), strict=True))
    filled = pd.Series(own[own != ""], [lines[cell] for cell in own[own != ""]], dtype=str)
    times = np.full(own.shape, np.nan)
    times[own != ""] = times_of(filled, reading, path)
    return _from_way(way, times, reading)


def _from_way(way: Way, times: np.ndarray, reading: Reading) -> Spikes:
    """Bounds of sweeps become epochs."""
    labels = way.units or [str(row) for row in range(len(times))]
    bounds = [names.matching(re.compile(_BOUND % end), labels) for end in ("start", "stop|end")]
    is_unit = way.real() & ~np.isin(labels, bounds[0] + bounds[1])
    reading.leave(np.array(labels)[~is_unit].tolist(), "as totals and bounds are no units.")
    units, trains = np.array(labels)[is_unit].tolist(), [own[~np.isnan(own)] for own in times]
    if are_samples(times[is_unit]):
        return from_matrix(times[is_unit], reading, ids_of(pd.Index(units)), "rows")
    if empty := [
        n for n, own, real in zip(labels, trains, is_unit, strict=True) if real and not len(own)
    ]:
        reading.notes.append(f"Empty lines or columns were read as silent units: {listing(empty)}.")
    if events := names.matching(names.EVENT, units):
        reading.notes.append(f"{listing(events)}: read as units. If they are not, select units.")
    # The unit of time may stand in each unit's name, as in "a (ms)".
    stated = [names.stated_unit(n) if re.search(r"\W|_", n) else None for n in units] or [None]
    per_second, named = reading.ticks("" if {None, "unknown", "h"} & {*stated} else units[0]), {}
    if [len(own) for own in bounds] == [1, 1]:
        starts, stops = (trains[labels.index(own[0])] / per_second for own in bounds)
        named = {"sweeps": np.c_[starts, stops]} if len(starts) == len(stops) else {}
    about = np.array(way.header or [], object)[~way.timed() if way.header else []]
    others = pd.DataFrame(way.cells[np.ix_(is_unit, ~way.timed())], columns=about)
    metadata = others.apply(numbers_if_all)
    reading.leave(others)
    kept = (own for own, wanted in zip(trains, is_unit, strict=True) if wanted)
    ids = ids_of(pd.Index(units))
    return make_spikes(kept, ids, metadata=metadata, per_second=per_second, named_epochs=named)


def from_nested(frame: pd.DataFrame, nested: list[str], reading: Reading) -> Spikes:
    """A row for each unit, or for each unit and trial, with its times in one cell."""
    labels = label_columns(nested)
    likely = names.time_names(nested) or [n for n in nested if n not in ("obs_intervals", *labels)]
    time = reading.choose("columns of times", "time_column", likely, also=nested)
    trains = [t if np.ndim(t) else np.array([t] * pd.notna(t), float) for t in frame[time]]
    flat = frame[[n for n in frame if n not in nested and frame[n].map(np.isscalar).any()]]
    index = [str(name or "index") for name in frame.index.names]
    flat = flat.assign(
        **{n: frame.index.get_level_values(k) for k, n in enumerate(index) if n not in flat}
    )
    # A column that names the units comes before the index, unless only the index is sure to.
    columns = [name for name in flat if name not in index]
    likely, per_second = names.unit_names(columns)[:1], reading.ticks(time)
    sure = names.matching(names.UNIT, likely) and flat[likely[0]].is_unique
    if reading.option("unit_column") is None and not (sure or (likely and index == ["index"])):
        units = [name for name in index if not names.matching(names.TRIAL, [name])] or index
    else:
        units = choose_units(reading, likely, list(flat))
        reading.use(flat)
    repeats = units == index and not names.matching(names.TRIAL, flat)  # as NWB's ids may
    if units[1:] or not (repeats or flat[units[0]].is_unique):
        rows = flat.iloc[np.repeat(np.arange(len(flat)), list(map(np.size, trains)))]
        rows = rows.drop(columns=list({"index"} & set(index) - set(units)))
        times = np.concatenate([np.ravel(own) for own in trains])
        return by_spike.from_rows(rows, units, times, per_second, reading)
    reading.origin = f"a row each, named by {units[0]!r}"
    spikes = make_spikes(
        trains,
        flat[units[0]],
        metadata=flat[columns].assign(**frame[labels]),
        per_second=per_second,
    )
    if "obs_intervals" not in nested:
        return spikes
    reading.use(["obs_intervals"])
    return observed_in(spikes, (np.divide(own, per_second) for own in frame["obs_intervals"]))
