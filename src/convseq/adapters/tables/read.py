"""Tell how a table is laid out, and hand it to the reader for that."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.reading import Reading
from convseq.adapters.tables import by_frame, by_spike, by_unit, grid
from convseq.adapters.tables.columns import choose_columns
from convseq.adapters.tables.text import read_cells, read_regular
from convseq.adapters.tables.values import numbers_in, times_or_durations
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError

_HEAD_BYTES = 100_000  # of a large file, from which its layout is told


def from_frame(frame: pd.DataFrame, reading: Reading) -> Spikes:
    labels, index = grid.distinct(frame.columns), [str(n) for n in frame.index.names if n]
    frame = frame.set_axis(labels, axis=1)
    if nested := [name for name in labels if frame[name].dropna().head(1).map(np.ndim).any()]:
        return by_unit.from_nested(frame, nested, reading)
    is_clock = frame.index.dtype.kind == "f" and by_frame.is_clock(frame.index)
    per_spike = names.unit_names(index) and (frame.index.has_duplicates or len(labels) == 1)
    if (is_clock or names.time_names(index) or per_spike) and not grid.is_header(labels):
        frame = frame.rename_axis(index or "time").reset_index(allow_duplicates=True)
        frame = frame.set_axis(labels := grid.distinct(frame.columns), axis=1)
    if _may_be_wide(reading, [labels]):
        if spikes := by_frame.from_wide(frame, reading, "this table"):
            return spikes
        first = labels[:1] if labels and frame[labels[0]].is_unique else []
        keys = names.unit_names(first) + names.matching(names.INDEX, first)
        keys += [name for name in first if pd.to_numeric(frame[name], errors="coerce").isna().all()]
        if spikes := by_unit.from_frame(frame.set_index(keys[0]) if keys else frame, reading):
            return spikes
    units, time = choose_columns(frame, reading, "this table")
    if frame[units].isna().any(axis=None):
        raise ConvSeqError(
            f"Some rows have no {units[-1]}. Give each spike a unit, or drop those rows."
        )
    return _by_spike(frame, units, time, reading, "this table")


def from_text(path: Path, reading: Reading) -> Spikes:
    encoding, plain = reading.option("encoding"), reading.option("decimal") is None
    if plain and path.stat().st_size > _HEAD_BYTES and reading.option("layout") in (None, "spikes"):
        # A regular file is left to pandas. Any other is read cell by cell, which names its faults.
        regular = None
        with suppress(ConvSeqError, ValueError):
            regular = _regular(path, encoding, Reading(reading.options))
        if regular is not None:
            return _by_spike(regular, *choose_columns(regular, reading, path), reading, path)
    cells, text = read_cells(path, encoding)
    if len(cells) and _may_be_wide(reading, cells.head(grid.TITLE_LINES).to_numpy().tolist()):
        table = None
        with suppress(ConvSeqError):
            table, _ = grid.table_in(cells, path)
        spikes = table is not None and by_frame.from_wide(table, reading, path)
        if spikes := spikes or by_unit.from_cells(cells, text.blank_lines, reading, path):
            return spikes
    table, _ = grid.table_in(cells, path)
    units, time = choose_columns(table, reading, path)
    grid.check_labels(table[units[-1]], path)
    return _by_spike(table, units, time, reading, path)


def _regular(path: Path, encoding: str | None, trial: Reading) -> pd.DataFrame:
    """A large table of spikes, whose layout its head shows."""
    cells, text = read_cells(path, encoding, _HEAD_BYTES)
    head, places = grid.table_in(cells, path)
    units, time = choose_columns(head, trial, path)
    if len(places) > 2 and _may_be_wide(trial, [list(head)]):
        raise ValueError("Its columns may be units.")
    numbers = dict(zip(head, numbers_in(head).T, strict=True))
    numeric = [
        name == time or (name not in units and (own % 1 > 0).all()) for name, own in numbers.items()
    ]
    table = read_regular(path, text, head.index[0], numeric)
    if places != list(table.columns):
        raise ValueError("The rest of the file has other columns than its head.")
    table.columns = head.columns
    grid.check_labels(table[units[-1]], path)
    return table


def _by_spike(
    table: pd.DataFrame, units: list[str], time: str, reading: Reading, path: Path | str
) -> Spikes:
    times = times_or_durations(table[time], reading, path)
    per_second = reading.ticks("" if times.dtype.kind == "m" else time)  # a timedelta has its unit
    return by_spike.from_rows(table.drop(columns=time), units, times, per_second, reading)


def _may_be_wide(reading: Reading, rows: list[list[str]]) -> bool:
    """Whether the table may have a column or a row for each unit."""
    layout, unit, time = map(reading.option, ("layout", "unit_column", "time_column"))
    if layout is not None:
        return bool(layout != "spikes")
    return unit is None and time is None and not any(map(grid.is_header, rows))
