"""Tables with a column or a row of spike times for each unit."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.matrices import from_matrix
from convseq.adapters.shapes.trains import LEAST_TIMES, rises
from convseq.adapters.tables import by_spike
from convseq.adapters.tables.by_frame import are_samples
from convseq.adapters.tables.values import (
    NO_TIME,
    ids_of,
    numbers_if_all,
    numbers_in,
    rough_numbers,
    times_of,
)
from convseq.data.combining import observed_in
from convseq.data.spikes import Spikes, make_spikes

_BOUND = r"(sweep|trial|allfile|file|recording|epoch|interval)s?(%s)s?"
_UNLIKELY = 0.02  # the chance, below which first values are ids and not first spikes


class _Way(NamedTuple):
    """A table as if each row were a unit: the units' names, the columns' names, and the cells."""

    units: list[str] | None
    header: list[str] | None
    cells: np.ndarray
    numbers: np.ndarray

    def timed(self) -> np.ndarray:
        """Columns of times are named alike, as t1 and t2 are. The others describe the units."""
        stems = [re.sub(r"\d+", "", name) for name in self.header or [""] * self.cells.shape[1]]
        stem, count = [*Counter(stems).most_common(1), ("", 0)][0]
        return np.array([own == stem or count <= len(stems) / 2 for own in stems], bool)

    def real(self) -> np.ndarray:
        """Which rows are not totals."""
        units = self.units or [""] * len(self.cells)
        return ~np.isin(units, names.matching(names.SUMMARY, units))


def from_frame(frame: pd.DataFrame, reading: Reading) -> Spikes | None:
    labels, index = list(frame), [str(name) for name in frame.index]
    cells, numbers = frame.to_numpy(), numbers_in(frame)
    ways = {
        "columns": _Way(labels, index, cells.T, numbers.T),
        "rows": _Way(index, labels, cells, numbers),
    }
    way = _choose(ways, reading)
    return way and _from_way(way, way.numbers[:, way.timed()], reading)


def from_cells(
    cells: pd.DataFrame, blank_lines: tuple[int, ...], reading: Reading, path: Path
) -> Spikes | None:
    # Lines of one word above the first of several cells, or of a number, are titles.
    is_data = ((cells != "").sum(axis=1) > 1) | np.isfinite(numbers_in(cells.iloc[:, :1])[:, 0])
    first = int(is_data.to_numpy().argmax())
    first -= first == 1 and cells.shape[1] == 1  # the name of a single train
    grid = cells.iloc[first:]
    if len(blank_lines) < len(cells) - 1 or len(set(np.diff(cells.index))) > 1:  # not double-spaced
        blank = [line for line in blank_lines if not first or line > grid.index[0]]
        spaced = grid.reindex(grid.index.union(blank), fill_value="")
    else:
        spaced = grid
    ways = {
        "columns": _way(grid.to_numpy(object).T, reading),
        "rows": _way(spaced.to_numpy(object), reading),
    }
    if (way := _choose(ways, reading)) is None:
        return None
    own = way.cells[:, way.timed()]
    lines = {
        cell: line for line, row in zip(grid.index, grid.to_numpy(), strict=True) for cell in row
    }
    filled = pd.Series(own[own != ""], [lines[cell] for cell in own[own != ""]], dtype=str)
    times = np.full(own.shape, np.nan)
    times[own != ""] = times_of(filled, reading, path)
    return _from_way(way, times, reading)


def _way(cells: np.ndarray, reading: Reading) -> _Way:
    """Find the names, if there are any, in the first row and the first column."""
    cells, header = cells[:, (cells != "").any(0)], None
    numbers, used = rough_numbers(cells), np.flatnonzero((cells != "").any(1))
    top = numbers[used[0]]
    counts = any(_counts(own[np.isfinite(own)]) for own in (top, top[1:]))
    named = ~np.isin(np.char.lower(cells[used[0], 1:].astype(str)), NO_TIME)
    if len(used) > 1 and len(named) and named.all() and (counts or np.isnan(top[1:]).all()):
        header, cells, numbers = cells[used[0]].tolist(), cells[used[1:]], numbers[used[1:]]
    filled = (cells != "").any(1)
    words = np.isnan(numbers[:, 0]) & ~np.isin(np.char.lower(cells[:, 0].astype(str)), NO_TIME)
    by_option = reading.option("unit_column") in (0, "0")
    by_name = header and (names.unit_names(header[:1]) or not header[0])
    if words.any() or by_option or by_name or _are_ids(numbers[filled]):
        cells, numbers = cells[filled], numbers[filled]
        return _Way(cells[:, 0].tolist(), header and header[1:], cells[:, 1:], numbers[:, 1:])
    return _Way(None, header, cells, numbers)


def _counts(values: np.ndarray) -> bool:
    return len(values) >= LEAST_TIMES and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _are_ids(numbers: np.ndarray) -> bool:
    """Whole numbers are ids if the times are not whole, or are unlikely to go on from them."""
    first, rest = numbers[:, 0], numbers[:, 1:]
    if not np.isfinite(first).all() or (first % 1).any() or len(set(first)) < len(first):
        return False
    if (rest[np.isfinite(rest)] % 1).any() or (np.diff(first) == 1).all() or not rises(numbers):
        return True
    if (steps := np.diff(rest))[steps > 0].size < LEAST_TIMES * len(first):
        return False
    gap, since = np.median(steps[steps > 0]), np.nanmedian(rest[:, 0] - first)
    orders = math.lgamma(len(first) + 1) * (np.diff(first) > 0).all()
    chance = (len(first) - 1) * np.log(min(np.ptp(first) / gap, 1)) - orders
    return bool(chance < np.log(_UNLIKELY) and since > np.ptp(first))


def _choose(ways: dict[str, _Way], reading: Reading) -> _Way | None:
    """The way in which the times rise. Where both do, the one that has names for its units."""
    rising = [
        name
        for name, way in ways.items()
        if way.real().sum() > 1 and rises(way.numbers[np.ix_(way.real(), way.timed())])
    ]
    if not (rising or reading.option("layout")):
        return None
    named = [name for name in rising if ways[name].units is not None]
    what = "ways in which the times rise, and the units could lie,"
    layout = reading.choose(what, "layout", named or rising, also=ways)
    reading.use(ways)
    reading.origin = f"a {layout[:-1]} each, " + (
        "named in the table" if ways[layout].units else "numbered from 0"
    )
    return ways[layout]


def _from_way(way: _Way, times: np.ndarray, reading: Reading) -> Spikes:
    """Bounds of sweeps become epochs."""
    labels = way.units or [str(row) for row in range(len(times))]
    bounds = [names.matching(re.compile(_BOUND % end), labels) for end in ("start", "stop|end")]
    is_unit = way.real() & ~np.isin(labels, bounds[0] + bounds[1])
    reading.leave(np.array(labels)[~is_unit].tolist(), "as totals and bounds are no units.")
    units, trains = np.array(labels)[is_unit].tolist(), [own[~np.isnan(own)] for own in times]
    if are_samples(times[is_unit]):
        return from_matrix(times[is_unit], reading, ids_of(pd.Index(units)), "rows")
    if way.units is None and (empty := [n for n in units if not len(trains[int(n)])]):
        reading.notes.append(f"{len(empty)} empty lines or columns were read as silent units.")
    # The unit of time may stand in each unit's name, as in "a (ms)".
    stated = [
        n
        for n in units
        if names.stated_unit(n) not in (None, "unknown", "h") and re.search(r"\W|_", n)
    ]
    per_second, named = reading.ticks(stated[0] if len(stated) == len(units) > 0 else ""), {}
    if [len(own) for own in bounds] == [1, 1]:
        starts, stops = (trains[labels.index(own[0])] / per_second for own in bounds)
        named = {"sweeps": np.c_[starts, stops]} if len(starts) == len(stops) else {}
    about = np.array(way.header or [], object)[~way.timed() if way.header else []]
    metadata = pd.DataFrame(way.cells[np.ix_(is_unit, ~way.timed())], columns=about).apply(
        numbers_if_all
    )
    kept = (own for own, wanted in zip(trains, is_unit, strict=True) if wanted)
    ids = ids_of(pd.Index(units))
    return make_spikes(kept, ids, metadata=metadata, per_second=per_second, named_epochs=named)


def from_nested(frame: pd.DataFrame, nested: list[str], reading: Reading) -> Spikes:
    """A row for each unit, or for each unit and trial, with its times in one cell."""
    flat = frame[[name for name in frame if frame[name].map(np.isscalar).any()]]
    flat = flat.drop(columns=nested, errors="ignore")
    likely = names.time_names(nested) or [name for name in nested if name != "obs_intervals"]
    time = reading.choose("columns of times", "time_column", likely, also=nested)
    trains = [
        own if np.ndim(own) else np.array([own] * pd.notna(own), float) for own in frame[time]
    ]
    per_second, index = reading.ticks(time), [name for name in frame.index.names if name]
    flat = flat.reset_index(allow_duplicates=True) if index and not set(index) & set(flat) else flat
    likely = (
        names.matching(names.UNIT, flat) or names.unit_names(index) or names.unit_names(list(flat))
    )
    likely = [name for name in likely if flat[name].is_unique] or names.unit_names(index) or likely
    ids: Any = frame.index.map(
        lambda own: "_".join(map(str, own)) if isinstance(own, tuple) else own
    )
    reading.origin = "a row each, named by the index"
    if likely or reading.option("unit_column") is not None:
        wanted = str(reading.option("unit_column", "")).split(",")
        what = "columns for the unit", "unit_column", likely[:1]
        units = [reading.choose(*what, also=flat, wanted=own or None) for own in wanted]
        reading.use(flat)
        ids, reading.origin = flat[units[0]], f"a row each, named by {units[0]!r}"
        if units[1:] or not (ids.is_unique or index == units):
            rows = flat.iloc[np.repeat(np.arange(len(flat)), list(map(np.size, trains)))]
            times = np.concatenate([np.ravel(own) for own in trains])
            return by_spike.from_rows(rows, units, times, per_second, reading)
    spikes = make_spikes(trains, ids, metadata=flat, per_second=per_second)
    if "obs_intervals" not in nested:
        return spikes
    reading.use(["obs_intervals"])
    return observed_in(
        spikes, (np.asarray(own, float) / per_second for own in frame["obs_intervals"])
    )
