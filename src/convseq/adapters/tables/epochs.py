"""Tables of epochs, with a start and a stop or a duration for each."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.clocks import ticks_of_intervals
from convseq.adapters.reading import Reading
from convseq.adapters.tables import grid
from convseq.adapters.tables.text import read_cells
from convseq.adapters.tables.values import numbers_in, times_or_durations
from convseq.data.behaviour import TIMES
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError

_STARTS = "start|begin|beginning|beg|onset|on|from|first"
_STOPS = "stop|end|finish|offset|off|to|until|last"
_LENGTHS = "duration|dur|length|len|width|span"
_MIDDLES = "centre|center|mid|middle|midpoint|peak|trough"
_REMEDY = "Head one start_time, and one stop_time or duration."


def epochs_in(
    source: Path | pd.DataFrame, origin: Mapping[str, Any], spikes: Spikes | None
) -> pd.DataFrame:
    """The `TIMES` in seconds, and the other columns as they are.

    The text and any sample numbers are read with the options in the `origin` of the `spikes`.
    """
    path = source if isinstance(source, Path) else "the epochs"
    given = origin.get("options", {})
    reading = Reading({name: given.get(name) for name in ("encoding", "decimal")})
    if isinstance(source, Path):
        cells = read_cells(source, reading.option("encoding"))[0]
        table = _in_rows(cells)
        table = grid.table_in(cells, source, are_columns)[0] if table is None else table
    else:
        upright = are_columns(list(map(str, source.columns)))
        table = source.T if not upright and are_columns(list(map(str, source.index))) else source
        table = table.set_axis(grid.distinct(table.columns), axis=1)
    start, second, is_length = _columns(table, reading)
    stated = {name: names.stated_unit(name) for name in (start, second)}
    if is_length and None in stated.values() and set(stated.values()) - {None, "s"}:
        raise ConvSeqError(
            f"Only one of the epochs' {start!r} and {second!r} states a unit of time, and the "
            "other may differ. State both, as in start_s and duration_ms."
        )
    rate, ends = given.get("sampling_frequency") or origin.get("sample_rate"), []
    for name in (start, second):
        # A unit of time that only one of the two states holds for both.
        unit = stated[name] or stated[start] or stated[second]
        if (values := times_or_durations(table[name], reading, path)).dtype.kind == "m":
            ends.append(values / np.timedelta64(1, "s"))
        elif unit == "unknown" or (unit == "ticks" and not rate):
            raise ConvSeqError(
                f"The epochs' {name!r} is not in seconds, and the spikes were read with no "
                "sampling_frequency to count it by. Give the epochs in seconds."
            )
        else:
            clock = {"sampling_frequency": rate} if unit == "ticks" else {"time_unit": unit}
            ends.append(_numbers(values, name) / Reading(clock).ticks())
    rows = np.c_[ends[0], ends[1] + ends[0] if is_length else ends[1]]
    if spikes is not None and not any(stated.values()):
        in_ticks = ticks_of_intervals([rows], spikes, Reading(given).ticks(own_rate=rate)) != 1
        if in_ticks and np.nanmax(rows) > 2 * spikes.epochs[-1, 1] > 0:
            raise ConvSeqError(
                f"The epochs reach {np.nanmax(rows):g}, and the spikes only "
                f"{spikes.epochs[-1, 1]:g} s. State their unit of time in the header, as in "
                "start_s, start_ms or start_sample."
            )
    others = table.drop(columns=[start, second, *TIMES], errors="ignore")
    return pd.DataFrame(rows, columns=TIMES).join(others.reset_index(drop=True))


def are_columns(labels: list[str]) -> bool:
    """Whether these names could head a table of epochs."""
    starts, others = _named(_STARTS, labels), _named(f"{_STOPS}|{_LENGTHS}", labels)
    return bool(starts and set(others) - set(starts))


def _in_rows(cells: pd.DataFrame) -> pd.DataFrame | None:
    """The table, if its first column names the rows, and each epoch has a column."""
    if cells.shape[1] < 2 or len(cells) > grid.TITLE_LINES:
        return None
    timed = cells[cells[1].str.match(r"[-+.]?\d")]
    if not timed[0].is_unique or any(map(are_columns, cells.to_numpy().tolist())):
        return None
    return timed.set_index(0).T if are_columns(timed[0].tolist()) else None


def _columns(table: pd.DataFrame, reading: Reading) -> tuple[str, str, bool]:
    """The column of starts, the other one, and whether that holds durations."""
    labels = list(table)
    starts, stops, lengths = (_named(words, labels) for words in (_STARTS, _STOPS, _LENGTHS))
    if not starts:
        numbers = numbers_in(table)
        filled = np.isfinite(numbers).any(0) | table.astype(str).map(lambda t: ":" in t).all()
        rest = [name for name in table.columns[filled] if name not in stops + lengths]
        counts = len(table) > 1 and bool((np.diff(numbers[:, 0]) == 1).all())
        rest = rest[counts and len(rest) == (2 if stops or lengths else 3) :]  # an index
        if stops or lengths:
            rest = [name for name in rest if name not in _named(_MIDDLES, rest)]
            starts = names.time_names(rest) or rest
        elif len(rest) == 2 and all(re.fullmatch(r"(.*\D)?\d|\w", name) for name in rest):
            starts, stops = rest[:1], rest[1:]  # with no names, or such as t0 and t1
    start, second = (
        reading.choose(f"columns for the epochs' {what}", None, own, also=labels, remedy=_REMEDY)
        for what, own in (("start", starts), ("stop", stops or lengths))
    )
    return start, second, not stops


def _numbers(values: np.ndarray, name: str) -> np.ndarray:
    try:
        if values.dtype.kind != "M":
            return values.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise ConvSeqError(
        f"The epochs' {name!r} holds dates or text. Give seconds on the spikes' clock."
    )


def _named(words: str, labels: list[str]) -> list[str]:
    """The names that are one of these words, or else that hold one. Seconds come before frames."""
    form = re.compile(f"(t|times?)?({words})s?(times?)?")
    holding = [name for name in labels if names.matching(form, names.words(name))]
    found = names.matching(form, labels) or holding
    return [name for name in found if names.stated_unit(name) != "ticks"] or found
