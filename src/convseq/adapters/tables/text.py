"""Delimited text as people really save it, turned into a grid of cells."""

import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from convseq.data import limits
from convseq.errors import ConvSeqError

# A comma comes late, since it may be a decimal mark when another separator fits too.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200
_MOST_CELLS = 100_000_000


class Text(NamedTuple):
    """How a file is written."""

    encoding: str
    separator: str
    blank_lines: tuple[int, ...] = ()


def read_cells(
    path: Path, encoding: str | None = None, most_bytes: int = -1
) -> tuple[pd.DataFrame, Text]:
    """Trimmed text cells indexed by line number, without blank or comment lines."""
    try:
        with open(
            path, encoding=(encoding := encoding or "utf-8-sig"), errors="replace", newline=""
        ) as file:
            text = "".join(file.readlines(most_bytes)).lstrip("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise ConvSeqError(
            f"{path} cannot be read as {encoding}. Give the right encoding."
        ) from error
    if re.search("[\0-\b]", text[:1000].rstrip("\0")):
        raise ConvSeqError(
            f"{path} is not {encoding.removesuffix('-sig')} text. If it is a workbook, export it "
            'as CSV. If it is Unicode Text, give encoding="utf-16" (--encoding).'
        )
    text = text.rstrip("\x1a\x00").replace("\xa0", " ").replace("\u2212", "-")
    lines = re.sub(r"\r+\n?", "\n", text).split("\n")
    kept = {number: line for number, line in enumerate(lines, 1) if line.strip(' \t;,|"')}
    # NumPy writes the header as a comment, so the last one before the data stays.
    comments = [number for number, line in kept.items() if _is_comment(line)]
    first = min(kept.keys() - comments, default=0)
    header = max((number for number in comments if number < first), default=0)
    comments += [number for number, line in kept.items() if line.startswith("```")]
    for number in comments:
        line = kept.pop(number)
        if number == header:
            kept = {number: line.lstrip("# "), **kept}
    if not kept:
        return pd.DataFrame(), Text(encoding, ",")
    sample = list(kept.values())[:_SAMPLE_LINES]
    separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate))
    rows = [line.strip(" ") for line in kept.values()]
    if separator == " ":
        rows = [row.replace("\t", " ").strip() for row in rows]
    # A ditto mark would open a quotation.
    ditto = re.compile(rf'(?:^|(?<=[{separator}])) *" *(?=[{separator}]|$)')
    rows = [ditto.sub('""""', row) if row.count('"') % 2 else row for row in rows]
    width = max(row.count(separator) for row in rows) + 1
    limits.check(
        width * len(rows), _MOST_CELLS, "cells", 60, "Save one spike per line, as unit and time."
    )
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(rows)), sep=separator, names=range(width), dtype=str,
            keep_default_na=False, skipinitialspace=True, skip_blank_lines=False, index_col=False,
        ).fillna("")  # fmt: skip
    except pd.errors.ParserError as error:
        raise ConvSeqError(f"{path} has a quotation mark that is not closed. Close it.") from error
    cells.index = pd.Index(list(kept)[: len(cells)])
    if len(cells) < len(rows):
        joined = cells.map(lambda cell: "\n" in cell and cell.count(separator) >= width - 1)
        if (lost := joined.any(axis=1)).any():
            raise ConvSeqError(
                f"A quotation mark on line {lost.idxmax()} of {path} is not closed there. Close it."
            )
    if (dittos := cells == '"').any(axis=None):
        cells = cells.mask(dittos).ffill().fillna("")
    cells = cells.apply(lambda column: column.str.strip())
    cells = cells.iloc[:, : max(np.flatnonzero((cells != "").any()), default=-1) + 1]
    if _has_row_names(cells, rows, separator):
        cells.iloc[0] = ["", *cells.iloc[0, :-1]]
    end = max(number for number, line in enumerate(lines, 1) if line.strip())
    blank = tuple(sorted(set(range(1, end + 1)) - kept.keys() - set(comments)))
    return cells, Text(encoding, separator, blank)


def _has_row_names(cells: pd.DataFrame, rows: list[str], separator: str) -> bool:
    """R writes a name before each row, and none above them."""
    if min(cells.shape) < 2 or cells.iloc[0, -1] or (cells.iloc[1:, -1] == "").any():
        return False
    header, quoted = cells.iloc[0, :-1], rows[0].startswith('"') and rows[1].startswith('"')
    in_words = len(header) > 1 and header.str.contains(r"[^\W\d]").all() and separator != ","
    return bool((quoted or in_words) and cells.iloc[1:, 0].is_unique and (header != "").all())


def _is_comment(line: str) -> bool:
    """A unit may be named "#1". Its line holds a number too, and no words after a space."""
    line = re.sub(r"^#[A-Z/0]+[!?]", "", line.lstrip())  # a spreadsheet's error is a cell
    return (line.startswith("#") and not re.match(r"#\S*?\w\s*[,;|\t ].*\d", line)) or bool(
        re.match(r"#\S* [^\W\d]", line)
    )


def read_regular(path: Path, text: Text, first_line: int, numeric: list[bool]) -> pd.DataFrame:
    """The lines from `first_line` on, as numbers or labels. Any irregularity is a ValueError."""
    kinds = {place: "float64" if own else "category" for place, own in enumerate(numeric)}
    with warnings.catch_warnings(action="ignore"):
        table = pd.read_csv(
            path,
            sep=text.separator,
            header=None,
            skiprows=first_line - 1,
            dtype=kinds,
            na_filter=False,
            encoding=text.encoding,
            skipinitialspace=True,
            float_precision="round_trip",
        )
    if not numeric[0] and any(
        _is_comment(f"{own},0") for own in table[0].unique()[: limits.MAX_UNITS]
    ):
        raise ValueError("A comment lies among the rows.")
    return table


def _fit(lines: list[str], separator: str) -> float:
    """The share of lines that this separator cuts into one and the same number of cells."""
    rows = csv.reader(
        (line.strip(" ") for line in lines), delimiter=separator, skipinitialspace=True
    )
    try:
        sizes = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0.0
    share = max(sizes.values(), default=0) / len(lines)
    # Spaces and commas also turn up in titles, so they must fit clearly better to win.
    return share - 0.08 * _SEPARATORS.index(separator) if share else -1.0
