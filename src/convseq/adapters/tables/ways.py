"""The two ways to read a table of times: with a unit in each column, or in each row."""

import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from convseq.adapters import names
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.trains import LEAST_TIMES, rises
from convseq.adapters.tables.values import NO_TIME, rough_numbers

_UNLIKELY = 0.002  # the chance, below which first values are ids and not first spikes


class Way(NamedTuple):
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

    def is_named(self) -> bool:
        """Numbers that count more rows than there are times in each may be an index."""
        numbers = rough_numbers(np.array(self.units or [], object))
        return bool(self.units) and not (_counts(numbers) and len(numbers) > self.cells.shape[1])

    def rises(self) -> bool:
        own = np.ix_(self.real(), self.timed())
        words = _words(self.cells[own], self.numbers[own])
        return len(words) > 1 and words.sum(1).max() < LEAST_TIMES and rises(self.numbers[own])

    def real(self) -> np.ndarray:
        """Which rows are not totals."""
        units = self.units or [""] * len(self.cells)
        return ~np.isin(units, names.matching(names.SUMMARY, units))


def way_in(cells: np.ndarray, reading: Reading) -> Way:
    """Find the names, if there are any, in the first row and the first column."""
    cells, header = cells[:, (cells != "").any(0)], None
    numbers, used = rough_numbers(cells), np.flatnonzero((cells != "").any(1))
    top = numbers[used[0]]
    counts = any(_counts(own[np.isfinite(own)]) for own in (top, top[1:]))
    named = _words(cells[used[0], 1:], top[1:]) | (np.isfinite(top[1:]) & counts)
    if len(used) > 1 and len(named) and named.all():
        header, cells, numbers = cells[used[0]].tolist(), cells[used[1:]], numbers[used[1:]]
    filled = (cells != "").any(1)
    by_option = reading.option("unit_column") in (0, "0")
    above = header and (not header[0] or (counts and np.isnan(top[0])))  # a corner, not a count
    in_words = _words(cells[:, 0], numbers[:, 0]).any()
    by_name = above or in_words or names.unit_names((header or [])[:1])
    if by_option or by_name or _are_ids(numbers[filled]):
        cells, numbers = cells[filled], numbers[filled]
        return Way(cells[:, 0].tolist(), header and header[1:], cells[:, 1:], numbers[:, 1:])
    return Way(None, header, cells, numbers)


def _words(cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Which cells hold text."""
    found = np.isnan(numbers) & (cells != "")
    found[found] = ~np.isin(np.char.lower(cells[found].astype(str)), NO_TIME)
    return found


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
    gap, next_spread = np.median(steps[steps > 0]), np.ptp(np.nan_to_num(rest[:, 0]))
    orders = math.lgamma(len(first) + 1) * (np.diff(first) > 0).all()
    chance = len(first) * np.log(min(np.abs(first).max() / gap, 1)) - orders
    return bool(chance < np.log(_UNLIKELY) and next_spread > 2 * np.ptp(first))


def choose_way(ways: dict[str, Way], reading: Reading) -> Way | None:
    """The way in which the times rise. Where both do, the one that has names for its units."""
    rising = [name for name, way in ways.items() if way.rises()]
    if not (rising or reading.option("layout")):
        return None
    named = [name for name in rising if ways[name].units]
    named = named if len(named) == 1 and ways[named[0]].is_named() else []
    what = "ways in which the times rise, and the units could lie,"
    layout = reading.choose(what, "layout", named or rising, also=ways)
    reading.use(ways)
    reading.origin = f"a {layout[:-1]} each, {'by name' if ways[layout].units else 'by position'}"
    return ways[layout]
