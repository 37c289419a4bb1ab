"""Tables of epochs, with a start and a stop in each row."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.reading import Reading
from convseq.adapters.tables import grid
from convseq.adapters.tables.text import read_cells
from convseq.adapters.tables.values import numbers_in, times_of

_STARTS, _STOPS, _LENGTHS = "start|begin|onset|from", "stop|end|offset|to", "duration|length"
_REMEDY = "Head one start_time, and one stop_time."


def epochs_in(source: Path | pd.DataFrame) -> np.ndarray:
    """(n, 2) seconds. The columns are told by name, and a header may state the unit of time."""
    if isinstance(source, Path):
        table, _ = grid.table_in(read_cells(source)[0], source)
    else:
        table = source.set_axis(grid.distinct(source.columns), axis=1)
    labels, reading = list(table), Reading({})
    starts, stops, lengths = (_named(words, labels) for words in (_STARTS, _STOPS, _LENGTHS))
    if not (starts or stops or lengths):
        numbers = numbers_in(table)
        pair = table.columns[np.isfinite(numbers).any(0)].tolist()
        pair = pair[len(pair) == 3 and bool((np.diff(numbers[:, 0]) == 1).all()) :]  # an index
        starts, stops = (pair[:1], pair[1:]) if len(pair) == 2 else ([], [])
    elif len(labels) == 2 and not lengths:  # one name tells both
        starts = starts or [name for name in labels if name not in stops]
        stops = stops or [name for name in labels if name not in starts]
    path = source if isinstance(source, Path) else ""
    chosen = (
        reading.choose(f"columns for the epochs' {what}", None, own, also=labels, remedy=_REMEDY)
        for what, own in (("start", starts), ("stop", stops or lengths))
    )
    start, stop = (times_of(table[n], reading, path).astype("d") / reading.ticks(n) for n in chosen)
    return np.c_[start, stop if stops else start + stop]


def are_columns(labels: list[str]) -> bool:
    """Whether these names could head a table of epochs."""
    return bool(_named(_STARTS, labels) and _named(f"{_STOPS}|{_LENGTHS}", labels))


def _named(words: str, labels: list[str]) -> list[str]:
    """The names that are one of these words, or else that hold one. Seconds come before frames."""
    form = re.compile(f"(t|times?)?({words})s?(times?)?")
    holding = [name for name in labels if names.matching(form, names.words(name))]
    found = names.matching(form, labels) or holding
    return [name for name in found if names.stated_unit(name) != "ticks"] or found
