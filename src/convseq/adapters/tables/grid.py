"""Where in a grid of text the names and the rows of a table are."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from convseq.adapters import names
from convseq.errors import ConvSeqError

TITLE_LINES = 30
_NUMBER = re.compile(r"[-+]?[\d.,' ]*\d[\d.,]*([eE][-+]?\d+)?")


def is_header(row: list[str]) -> bool:
    """Whether a line names both a unit and a time."""
    return bool(names.unit_names(row) and names.time_names(row))


def distinct(labels: Iterable[object]) -> list[str]:
    """Names for columns. One that has none, or repeats another's, shows its position."""
    uses = Counter(given := [str(label).strip() for label in labels])
    return [own if own and uses[own] == 1 else f"{own}#{place}" for place, own in enumerate(given)]


def table_in(
    cells: pd.DataFrame, path: Path, is_header: Callable[[list[str]], bool] = is_header
) -> tuple[pd.DataFrame, list[int]]:
    """The rows below any titles, under the names just above them; and their columns' places."""
    rows = cells.head(TITLE_LINES).to_numpy().tolist()
    named = (number + 1 for number, row in enumerate(rows) if is_header(row))
    first = next(named, None) or _first_numbers([[cell for cell in row if cell] for row in rows])
    if first is None or (body := cells.iloc[first:]).empty:
        raise ConvSeqError(
            f"{path} has no rows of two or more columns, such as unit and time. Check the file."
        )
    header = rows[first - 1] if first else []
    if header and _are_units(below := body.iloc[0].tolist()):
        body = body.iloc[1:]
        header = [
            f"{name} ({unit.strip('()[]')})" if names.is_time_unit(unit) else name
            for name, unit in zip(header, below, strict=True)
        ]
    if any(header[1:]):
        body = body[(body != rows[first - 1]).any(axis=1)]  # files that were joined repeat it
        last = max(place for place, name in enumerate(header) if name)
        if (extra := (body.iloc[:, last + 1 :] != "").any(axis=1)).any():
            raise ConvSeqError(
                f"Line {extra.idxmax()} of {path} has more cells than the header. If commas are "
                "both separator and decimal mark, save it with semicolons or decimal points."
            )
    places = [place for place in body if (body[place] != "").any()]
    for named_as in (names.unit_names, names.time_names):  # no other column stands in for these
        if (own := named_as(header)) and not named_as([header[place] for place in places]):
            places = sorted({*places, header.index(own[0])})
    # Inscopix heads each cell's trace with its name, and below that with a verdict.
    if first > 1 and header[1:] and set(header[1:]) <= {"accepted", "rejected", "undecided"}:
        body.attrs["label"] = dict(zip(rows[first - 2], header, strict=True))
        header = [header[0], *rows[first - 2][1:]]
    labels = distinct(header[place] if any(header[1:]) else "" for place in places)
    return body[places].set_axis(labels, axis=1), places


def _are_units(row: list[str]) -> bool:
    """Whether a line below the names gives their units of measure."""
    marked = any(map(names.is_time_unit, row)) or set(row) <= {"-", ""}
    return marked and not any(re.search(r"\d", cell) for cell in row)


def _first_numbers(rows: list[list[str]]) -> int | None:
    """The first row of data, by its filled cells, where the names say nothing."""
    numeric = [any(map(_NUMBER.fullmatch, row)) for row in rows]
    if (first := next((n for n, row in enumerate(rows) if numeric[n] and row[1:]), None)) is None:
        return None
    # Rows with a gap may come first. They are below the names, where a title is not.
    if (words := [n for n in range(first) if not numeric[n]]) and rows[words[-1]][1:]:
        first = words[-1] + 1
    # Names can be numbers: those that pandas gives to columns with none, or ids after "time".
    counted = rows[first] == [str(n) for n in range(max(len(rows[first]), 2))]
    return first + bool((counted and rows[first + 1 :]) or names.time_names(rows[first][:1]))


def check_labels(labels: pd.Series, path: Path) -> None:
    kinds = pd.Series(labels.unique()).astype(str)
    if (kinds == "").any():
        raise ConvSeqError(
            f"Line {(labels == '').idxmax()} of {path} has no unit. Give each spike a unit, "
            "delete the line, or name another column with unit_column (--unit-column)."
        )
    words = labels[labels.isin(kinds[~kinds.str.contains(r"\d")])]
    totals = labels[labels.isin(names.matching(names.SUMMARY, kinds))]
    words = totals if len(totals) == 1 else words
    if 0 < len(words) <= 2 < len(labels) - len(words) and words.index[0] >= labels.index[-2]:
        raise ConvSeqError(
            f"Line {words.index[0]} of {path} looks like a footer ({words.iloc[0]!r}), and not a "
            "spike. Delete it, or move it up if it is one."
        )
    if kinds.str.contains("\N{REPLACEMENT CHARACTER}").any():
        raise ConvSeqError(
            f"{path} is not UTF-8, and its unit names depend on the encoding. Give it, as in "
            'encoding="cp1252" (--encoding).'
        )
