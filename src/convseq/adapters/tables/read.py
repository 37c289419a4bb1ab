"""Tell how a table is laid out, and hand it to the reader for that."""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.shapes.trains import check_layout
from convseq.adapters.tables import by_spike, by_unit, columns
from convseq.adapters.tables.text import read_cells, read_regular
from convseq.adapters.tables.values import NO_TIME, rough_numbers, times_of
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError

_NUMBER = re.compile(r"[-+]?[\d.,' ]*\d[\d.,]*([eE][-+]?\d+)?")
_TITLE_LINES = 30
_HEAD_BYTES = 100_000  # of a large file, from which its layout is told


def from_frame(
    frame: pd.DataFrame,
    unit_column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    sampling_frequency: float | None = None,
    layout: str | None = None,
) -> Spikes:
    ticks = partial(columns.per_second, time_unit=time_unit, sampling_frequency=sampling_frequency)
    named_index = any(any(columns.likely([str(name)])) for name in frame.index.names if name)
    if named_index and not all(columns.likely([str(name) for name in frame.columns])):
        per_spike = frame.index.has_duplicates or len(frame.columns) == 1
        frame = frame.reset_index() if per_spike else frame
    names = [str(name) for name in frame.columns]
    if _may_be_by_unit(layout, unit_column, time_column, [names]):
        cells = np.r_[[["", *names]], np.c_[frame.index.astype(str), np.full(frame.shape, "")]]
        values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float)
        numbers = rough_numbers(cells.astype(object))
        numbers[1:, 1:] = values
        if reading := by_unit.units_along(cells, numbers, layout):
            times = numbers.ravel()[reading[1]]
            return by_unit.from_units(reading[0], times, ~np.isnan(times), ticks)
    if (
        len(names) == 2
        and unit_column is None
        and time_column is None
        and not any(columns.likely(names))
    ):
        units, time = _unnamed_columns(frame.head(10_000).astype(str), None, None, "this table")
    else:
        units, time = columns.chosen(names, unit_column, time_column)
    if frame.iloc[:, units].isna().any(axis=None):
        raise ConvSeqError(
            f"Some rows have no {names[units[-1]]}. Give each spike a unit, or drop those rows."
        )
    if frame.iloc[:, time].map(np.ndim).head(1).any():  # a row per unit, with its times in one cell
        frame = frame.set_axis(range(len(names)), axis=1).explode(time).dropna(subset=time)
    times = frame.iloc[:, time].to_numpy()
    return by_spike.from_rows(
        names, frame, units, times, ticks(names[time]), named_unit=unit_column is not None
    )


def from_text(
    path: Path,
    unit_column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    sampling_frequency: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    layout: str | None = None,
) -> Spikes:
    ticks = partial(columns.per_second, time_unit=time_unit, sampling_frequency=sampling_frequency)
    choices = unit_column, time_column
    if path.stat().st_size > _HEAD_BYTES and decimal is None and layout in (None, "spikes"):
        # A regular file is left to pandas. Any other is read cell by cell, which names its faults.
        with suppress(ConvSeqError, ValueError):
            return _from_regular(path, encoding, choices, ticks)
    cells, text = read_cells(path, encoding)
    rows = cells.head(_TITLE_LINES).to_numpy().tolist()
    if len(cells) and _may_be_by_unit(layout, *choices, rows):
        # Lines of one cell above the first of several are titles.
        grid = cells.iloc[int(((cells != "").sum(axis=1) > 1).to_numpy().argmax()) :]
        values = grid.to_numpy(object)
        if reading := by_unit.units_along(values, rough_numbers(values), layout):
            ids, places = reading
            own = pd.Series(
                values.ravel()[places.ravel()],
                grid.index[places.ravel() // grid.shape[1]],
                dtype=str,
            )
            filled = ~own.str.casefold().isin(NO_TIME).to_numpy().reshape(places.shape)
            return by_unit.from_units(
                ids, times_of(own, decimal, path).reshape(places.shape), filled, ticks
            )
    header, body = _header_and_body(cells, path)
    names, units, time = _columns(header, body, choices, path)
    _check_labels(body.iloc[:, units[-1]], text.guessed, path)
    times = times_of(body.iloc[:, time], decimal, path)
    return by_spike.from_rows(
        names, body, units, times, ticks(names[time]), named_unit=unit_column is not None
    )


def _from_regular(path: Path, encoding: str | None, choices: tuple[Any, Any], ticks: Any) -> Spikes:
    cells, text = read_cells(path, encoding, _HEAD_BYTES)
    header, body = _header_and_body(cells, path)
    names, units, time = _columns(header, body, choices, path)
    if header is None and not cells.shape[1] == 2:
        raise ValueError("Its columns may be units.")
    table = read_regular(path, text, body.index[0], body.columns[time])
    if table.shape[1] != len(names) or list(body.columns) != list(table.columns):
        raise ValueError("The rest of the file has other columns than its head.")
    _check_labels(table.iloc[:, units[-1]], text.guessed, path)
    times = table.iloc[:, time].to_numpy()
    return by_spike.from_rows(
        names, table, units, times, ticks(names[time]), named_unit=choices[0] is not None
    )


def _may_be_by_unit(
    layout: str | None, unit_column: Any, time_column: Any, rows: list[list[str]]
) -> bool:
    check_layout(layout, "spikes")
    if layout is not None:
        return layout != "spikes"
    return (
        unit_column is None
        and time_column is None
        and not any(all(columns.likely(row)) for row in rows)
    )


def _columns(
    header: list[str] | None, body: pd.DataFrame, choices: tuple[Any, Any], path: Path
) -> tuple[list[str], list[int], int]:
    """The names, the columns that name a unit, and the column of times."""
    given = choices != (None, None)
    if header is not None and (given or any(columns.likely(header)) or sum(map(bool, header)) > 2):
        return header, *columns.chosen(header, *choices)
    return header or [""] * body.shape[1], *_unnamed_columns(body, *choices, str(path))


def _check_labels(labels: pd.Series, guessed_encoding: bool, path: Path) -> None:
    distinct = pd.Series(labels.unique()).astype(str)
    if (distinct == "").any():
        raise ConvSeqError(
            f"Line {(labels == '').idxmax()} of {path} has no unit. Give each spike a unit, or "
            "delete the line."
        )
    words = labels[labels.isin(distinct[~distinct.str.contains(r"\d")])]
    if 0 < len(words) <= 2 < len(labels) - len(words) and words.index[0] >= labels.index[-2]:
        raise ConvSeqError(
            f"Line {words.index[0]} of {path} looks like a footer ({words.iloc[0]!r}), and not a "
            "spike. Delete it, or move it up if it is one."
        )
    if guessed_encoding and not all(map(str.isascii, distinct)):
        raise ConvSeqError(
            f"{path} is not UTF-8, and its unit names depend on the encoding. Give it, as in "
            'encoding="cp1252" (--encoding).'
        )


def _header_and_body(cells: pd.DataFrame, path: Path) -> tuple[list[str] | None, pd.DataFrame]:
    """Skip titles, and find the line of names, if there is one, just above the first numbers."""
    rows = cells.head(_TITLE_LINES).to_numpy().tolist()
    named = next((place for place, row in enumerate(rows) if all(columns.likely(row))), None)
    if named is not None:
        first = named + 1
    else:
        numeric = (
            place
            for place, row in enumerate(rows)
            if any(map(_NUMBER.fullmatch, row)) and sum(map(bool, row)) > 1
        )
        first = next(numeric, len(cells))
        # pandas numbers the columns of a table that has no names.
        first += first < len(rows) - 1 and [c for c in rows[first] if c] == [
            str(n) for n in range(max(sum(map(bool, rows[first])), 2))
        ]
    body = cells.iloc[first:]
    if body.empty:
        raise ConvSeqError(
            f"{path} has no rows of unit and time. Give one spike per line, in two columns."
        )
    header = rows[first - 1] if first and sum(map(bool, rows[first - 1])) > 1 else None
    if header is not None:
        body = body[(body != header).any(axis=1)]  # files that were joined repeat it
        last = max(place for place, name in enumerate(header) if name)
        if (extra := (body.iloc[:, last + 1 :] != "").any(axis=1)).any():
            raise ConvSeqError(
                f"Line {extra.idxmax()} of {path} has more cells than the header. If commas are "
                "both separator and decimal mark, save it with semicolons or decimal points."
            )
    filled = (body != "").any().to_numpy()
    return header and [name for name, used in zip(header, filled, strict=True) if used], body.loc[
        :, filled
    ]


def _unnamed_columns(
    body: pd.DataFrame, unit_column: str | int | None, time_column: str | int | None, path: str
) -> tuple[list[int], int]:
    positions = [str(place) for place in range(body.shape[1])]
    index = rough_numbers(body.iloc[:, 0].to_numpy(object))
    skipped = int(len(positions) == 3 and len(index) > 2 and (np.diff(index) == 1).all())
    if unit_column is not None or time_column is not None or len(positions) != 2 + skipped:
        return columns.chosen(positions, unit_column, time_column)
    first, second = ([skipped], skipped + 1), ([skipped + 1], skipped)
    text, fractions, distinct = [], [], []
    for _, column in body.iloc[:, skipped:].items():
        numbers = pd.to_numeric(column.str.replace(",", "."), errors="coerce")
        text.append(numbers.isna().mean() > 0.5)
        fractions.append(bool((numbers % 1 > 0).any()))
        distinct.append(column.nunique())
    if text[0] != text[1]:
        return first if text[0] else second
    if fractions[0] != fractions[1]:
        return second if fractions[0] else first
    if max(distinct) >= 3 * min(distinct) and not fractions[0]:
        return first if distinct[0] < distinct[1] else second
    raise ConvSeqError(
        f"Cannot tell which column of {path} is the unit. Add the header unit,time or give "
        'unit_column (0 or 1). If both are units, give layout="columns" (--layout).'
    )
