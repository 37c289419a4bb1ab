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
from convseq.errors import ConvSeqError

_STARTS, _STOPS = "start|begin|onset|from", "stop|end|offset|finish|to|until"


def epochs_in(source: Path | pd.DataFrame, reading: Reading) -> np.ndarray:
    """(n, 2) seconds. The columns are told by name, and a header may state the unit of time."""
    if isinstance(source, Path):
        table, _ = grid.table_in(read_cells(source)[0], source)
    else:
        table = source.set_axis(grid.distinct(source.columns), axis=1)
    labels, path = list(table), source if isinstance(source, Path) else "this table"

    def tiers(words: str) -> list[list[str]]:
        bare = [re.sub(r"^t|times?", "", names.plain(name)) for name in labels]
        within = [
            n
            for n in labels
            if names.matching(re.compile(f"t?({words})s?(times?)?"), names.words(n))
        ]
        timed = [name for name in within if names.stated_unit(name) != "ticks"] or within
        return [
            [n for n, own in zip(labels, bare, strict=True) if re.fullmatch(f"({words})s?", own)],
            timed,
        ]

    starts, stops, lengths = tiers(_STARTS), tiers(_STOPS), tiers("duration|length")
    if not any(map(any, (starts, stops, lengths))):
        numbers = numbers_in(table)
        counted = len(labels) == 3 and (np.diff(numbers[:, 0]) == 1).all()
        pair = [n for n, own in zip(labels, numbers.T, strict=True) if np.isfinite(own).any()][
            counted:
        ]
        starts, stops = ([pair[:1]], [pair[1:]]) if len(pair) == 2 else ([], [])
    try:
        first = reading.choose(
            "columns for the start", None, next(filter(None, starts), []), also=labels
        )
        last = reading.choose(
            "columns for the stop", None, next(filter(None, stops + lengths), []), also=labels
        )
    except ConvSeqError as error:
        cause = str(error).rpartition(". ")[0].replace("this source", "the table of epochs")
        raise ConvSeqError(f"{cause}. Head one start_time, and one stop_time.") from error
    start, stop = (
        times_of(table[name], reading, path).astype(float) / reading.ticks(name)
        for name in (first, last)
    )
    return np.c_[start, stop if any(stops) else start + stop]
