"""Tables with a column or a row of spike times for each unit."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from convseq.adapters.shapes.trains import LEAST_TIMES, rises
from convseq.adapters.tables import columns
from convseq.adapters.tables.values import ids_of
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_BOUNDS = re.compile(r"(sweep|trial|allfile|file|recording|epoch|interval)s?(start|stop|end)s?")


def units_along(
    cells: np.ndarray, numbers: np.ndarray, layout: str | None
) -> tuple[np.ndarray | None, np.ndarray] | None:
    """The units' names, if they have any, and (units, places) of their times among the cells.

    `numbers` holds the cells that are numbers, and NaN elsewhere. With no `layout` the times must
    rise along one way of reading alone. None means that they do not.
    """
    places, found = np.arange(cells.size).reshape(cells.shape), {}
    for way, turn in (("columns", np.transpose), ("rows", np.asarray)):
        if layout in (None, way):
            names, own = _reading(turn(cells), turn(numbers), turn(places))
            if layout or (len(own) > 1 and rises(numbers.ravel()[own])):
                found[way] = names, own
    if (
        len(found) == 2
        and len(named := [w for w, (names, _) in found.items() if names is not None]) == 1
    ):
        return found[named[0]]
    if len(found) == 2:
        raise ConvSeqError(
            "The times rise both down the columns and along the rows. Say which are the units "
            'with layout="columns" or layout="rows" (--layout).'
        )
    return next(iter(found.values()), None)


def _reading(
    cells: np.ndarray, numbers: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray]:
    """As if each row were a unit. A first row that only counts the places is left out."""
    for skipped in (1, 0):
        top = numbers[0, skipped:]
        counts = len(top) >= LEAST_TIMES and top[0] in (0, 1) and (np.diff(top) == 1).all()
        words = skipped and len(top) and np.isnan(top).all() and (cells[0, 1:] != "").all()
        if len(cells) > 1 and (counts or words):
            cells, numbers, places = cells[1:], numbers[1:], places[1:]
            break
    first, rest = numbers[:, 0], numbers[:, 1:]
    in_words = (
        np.isnan(first) & (cells[:, 0] != "") & (np.char.lower(cells[:, 0].astype(str)) != "nan")
    ).any()
    # Whole numbers are names if the times are not whole, or do not go on from them.
    numbered = (
        (first % 1 == 0).all()
        and len(set(first)) == len(first)
        and ((rest % 1 > 0).any() or (np.diff(first) == 1).all() or not rises(numbers))
    )
    return (cells[:, 0], places[:, 1:]) if in_words or numbered else (None, places)


def from_units(
    names: np.ndarray | None, times: np.ndarray, filled: np.ndarray, ticks: Callable[[str], float]
) -> Spikes:
    """(units, places) times, of which the `filled` ones count. Sweeps' bounds become epochs."""
    trains = [own[kept] for own, kept in zip(times, filled, strict=True)]
    if names is None:
        return make_spikes(trains, per_second=ticks(""))
    labels = [str(name) for name in names]
    bounds = columns.matching(_BOUNDS, labels)
    units = [row for row in range(len(labels)) if row not in bounds]
    per_second, named = ticks(columns.shared_unit([labels[row] for row in units])), {}
    if len(bounds) == 2:
        starts, stops = (trains[row][~np.isnan(trains[row])] / per_second for row in bounds)
        named = {"sweeps": np.c_[starts, stops]} if len(starts) == len(stops) else {}
    notes = [
        f"{' and '.join(labels[row] for row in bounds)} mark times, and were not read as units."
    ] * bool(bounds)
    ids = ids_of(pd.Index([labels[row] for row in units]))
    return make_spikes(
        (trains[row] for row in units), ids, per_second=per_second, named_epochs=named, notes=notes
    )
