"""Tables with one row per spike: its unit and its time."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.arrays import group_by_unit, ticks_per_second
from convseq.adapters.text import read_cells
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError, listing

_UNIT = re.compile(r"(spike)?(unit|cluster|neuron|cell|roi)s?(id|ids|index|name|no|number|label)?")
_FALLBACK_UNIT = re.compile(r"id|label|sender|channel")
_TIME = re.compile(
    r"(?:(?:spike|event)?(?:time|timestamp)s?|t|ts|spikes?|(?=sample|sec))(?:in)?"
    r"(s|secs?|seconds?|ms|msec|milliseconds?|[uµμ]s|microseconds?|ns|samples?(?:index|number)?)?"
)
_NO_TIME = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_NUMBER = re.compile(r"[-+]?[\d.,' ]*\d[\d.,]*([eE][-+]?\d+)?")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_TITLE_LINES = 30


def from_frame(
    frame: pd.DataFrame,
    unit_column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    sampling_frequency: float | None = None,
) -> Spikes:
    names = [str(name) for name in frame.columns]
    unit, time = _columns(names, unit_column, time_column)
    if frame.iloc[:, unit].isna().any():
        raise ConvSeqError(
            f"Some rows have no {names[unit]}. Give each spike a unit, or drop those rows."
        )
    labels = frame.iloc[:, unit].to_numpy()
    ids, trains = group_by_unit(
        labels.astype(str) if labels.dtype == object else labels, frame.iloc[:, time].to_numpy()
    )
    return make_spikes(
        trains, ids, per_second=_per_second(names[time], time_unit, sampling_frequency)
    )


def from_text(
    path: Path,
    unit_column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    sampling_frequency: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Spikes:
    cells, guessed_encoding = read_cells(path, encoding)
    header, body = _header_and_body(cells, path)
    named = header is not None and (
        len(header) > 2
        or unit_column is not None
        or time_column is not None
        or any(_matches(header))
    )
    if header is not None and named:
        unit, time = _columns(header, unit_column, time_column)
    else:
        unit, time = _unnamed_columns(body, unit_column, time_column, path)
    labels = body.iloc[:, unit]
    if (labels == "").any():
        raise ConvSeqError(
            f"Line {(labels == '').idxmax()} of {path} has no unit. Give each spike a unit, or "
            "delete the line."
        )
    words = labels[~labels.str.contains(r"\d")]
    if 0 < len(words) <= 2 < len(labels) - len(words) and words.index[0] >= labels.index[-2]:
        raise ConvSeqError(
            f"Line {words.index[0]} of {path} looks like a footer ({words.iloc[0]!r}), and not a "
            "spike. Delete it, or move it up if it is one."
        )
    if guessed_encoding and not all(map(str.isascii, labels.unique())):
        raise ConvSeqError(
            f"{path} is not UTF-8, and its unit names depend on the encoding. Give it, as in "
            'encoding="cp1252" (--encoding).'
        )
    times = _times(body.iloc[:, time], decimal, path)
    ids, trains = group_by_unit(_ids(labels), times)
    return make_spikes(
        trains,
        ids,
        per_second=_per_second(header[time] if header else "", time_unit, sampling_frequency),
    )


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _matches(names: list[str]) -> tuple[list[int], list[int]]:
    """The positions of the names that could be the unit's, and the time's."""
    units, fallback, times = (
        [place for place, name in enumerate(names) if pattern.fullmatch(_plain(name))]
        for pattern in (_UNIT, _FALLBACK_UNIT, _TIME)
    )
    return units or fallback, times


def _header_and_body(cells: pd.DataFrame, path: Path) -> tuple[list[str] | None, pd.DataFrame]:
    """Skip titles, and find the line of names, if there is one, just above the first numbers."""
    rows = cells.head(_TITLE_LINES).to_numpy().tolist()
    named = next((place for place, row in enumerate(rows) if all(_matches(row))), None)
    if named is not None:
        first = named + 1
    else:
        numeric = (
            place
            for place, row in enumerate(rows)
            if any(map(_NUMBER.fullmatch, row)) and sum(map(bool, row)) > 1
        )
        first = next(numeric, len(cells))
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


def _columns(
    names: list[str], unit_column: str | int | None, time_column: str | int | None
) -> tuple[int, int]:
    found = []
    for choice, likely in zip((unit_column, time_column), _matches(names), strict=True):
        if choice is not None:
            likely = [
                place for place, name in enumerate(names) if _plain(name) == _plain(str(choice))
            ]
            likely = likely or [place for place in range(len(names)) if str(place) == str(choice)]
            if not likely:
                raise ConvSeqError(
                    f"There is no column {choice!r}. The columns are: {listing(names, 20)}."
                )
        found.append(likely)
    units, times = found
    if len(names) == 2:
        units, times = (
            units or [1 - place for place in times],
            times or [1 - place for place in units],
        )
    if len(units) != 1 or len(times) != 1 or units == times:
        raise ConvSeqError(
            f"Cannot tell which of the columns ({listing(names, 20)}) are the unit and the time. "
            "Name them with unit_column and time_column (--unit-column, --time-column)."
        )
    return units[0], times[0]


def _unnamed_columns(
    body: pd.DataFrame, unit_column: str | int | None, time_column: str | int | None, path: Path
) -> tuple[int, int]:
    positions = [str(place) for place in range(body.shape[1])]
    if unit_column is not None or time_column is not None or len(positions) != 2:
        return _columns(positions, unit_column, time_column)
    text, fractions, distinct = [], [], []
    for _, column in body.items():
        numbers = pd.to_numeric(column.str.replace(",", "."), errors="coerce")
        text.append(numbers.isna().mean() > 0.5)
        fractions.append(bool((numbers % 1 > 0).any()))
        distinct.append(column.nunique())
    if text[0] != text[1]:
        return (0, 1) if text[0] else (1, 0)
    if fractions[0] != fractions[1]:
        return (1, 0) if fractions[0] else (0, 1)
    if max(distinct) >= 3 * min(distinct):
        return (0, 1) if distinct[0] < distinct[1] else (1, 0)
    raise ConvSeqError(
        f"Cannot tell which column of {path} is the unit. Add the header unit,time or give "
        "unit_column (0 or 1)."
    )


def _per_second(name: str, time_unit: str | None, sampling_frequency: float | None) -> float:
    """Ticks per second, from the options or else from a header such as "time (ms)"."""
    match = _TIME.fullmatch(_plain(name))
    bracketed = re.search(r"[(\[_ ](ms|[uµμ]s|ns|samples|min|frames)\W*$", name.casefold())
    stated = (match and match[1]) or (bracketed and bracketed[1]) or "s"
    if time_unit is None and sampling_frequency is None:
        if stated.startswith(("sample", "frame")) or stated == "min":
            raise ConvSeqError(
                f"The column {name!r} is not in seconds. Give sampling_frequency "
                "(--sampling-frequency), its ticks per second."
            )
        prefixes = {"ms": ("ms", "milli"), "us": ("us", "µs", "μs", "micro"), "ns": ("ns",)}
        time_unit = next(
            (unit for unit, starts in prefixes.items() if stated.startswith(starts)), "s"
        )
    return ticks_per_second(time_unit, sampling_frequency)


def _ids(labels: pd.Series) -> np.ndarray:
    """Integers if every label is plainly one ("3", "3.0"). "007" and "1.10" stay text."""
    codes, names = pd.factorize(labels)
    if names.str.fullmatch(r"[-+]?(0|[1-9]\d{0,17})([.,]0*)?").all():
        return np.array([int(re.split("[.,]", name)[0]) for name in names])[codes]
    if names.str.fullmatch(r"-?\d\.\d+[eE][-+]\d+").all():  # as numpy.savetxt writes them
        return np.array([float(name) for name in names])[codes]
    return np.array(names, dtype=str)[codes]


def _times(cells: pd.Series, decimal: str | None, path: Path) -> np.ndarray:
    if decimal not in (None, ".", ","):
        raise ConvSeqError(f'decimal must be "." or ",", not {decimal!r}.')
    commas = cells[cells.str.contains(",", regex=False)]
    if decimal is None and len(commas):
        unclear = commas.str.fullmatch(_GROUPED % ",")
        if unclear.all() and not cells.str.contains(".", regex=False).any():
            raise ConvSeqError(
                f"In {commas.iloc[0]!r} on line {commas.index[0]} of {path}, the comma may mark "
                "decimals or thousands. "
                'Give decimal="," or decimal="." (--decimal).'
            )
        decimal = "." if commas.str.fullmatch(_GROUPED % "," + r"(\.\d*)?").all() else ","
    mark = decimal or "."
    grouped = cells.str.fullmatch(
        _GROUPED % ("[,' \u202f]" if mark == "." else "[.' \u202f]") + rf"(\{mark}\d*)?"
    )
    plain = cells.mask(grouped, cells[grouped].str.replace(rf"[^-+\d{mark}]", "", regex=True))
    stray = plain.str.contains("," if mark == "." else ".", regex=False)
    plain = plain.str.replace(",", ".").mask(cells.str.casefold().isin(_NO_TIME), "nan")
    if (bad := stray | (pd.to_numeric(plain, errors="coerce").isna() & (plain != "nan"))).any():
        line = bad.idxmax()
        raise ConvSeqError(
            f"The time {cells[line]!r} on line {line} of {path} is not a number like the others. "
            "Correct or delete that line."
        )
    return plain.to_numpy(dtype=object).astype(np.float64)  # Python's parser rounds correctly
