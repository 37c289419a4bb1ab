"""Delimited text as people really save it, turned into a grid of cells."""

import codecs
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

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A comma comes late, since it may be a decimal mark when another separator fits too.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200
_MOST_CELLS = 100_000_000


class Text(NamedTuple):
    """How a file is written. The encoding is `guessed` if it is neither marked nor UTF-8."""

    encoding: str
    guessed: bool
    separator: str
    blank_lines: tuple[int, ...] = ()


def read_cells(
    path: Path, encoding: str | None = None, most_bytes: int = -1
) -> tuple[pd.DataFrame, Text]:
    """Trimmed text cells indexed by line number, without blank or comment lines."""
    text, encoding, guess = _decode(path, encoding, most_bytes)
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
        return pd.DataFrame(), Text(encoding, guess, ",")
    sample = list(kept.values())[:_SAMPLE_LINES]
    separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate))
    rows = [line.strip(" ") for line in kept.values()]
    if separator == " ":
        rows = [row.replace("\t", " ").strip() for row in rows]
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
    cells = cells.apply(lambda column: column.str.strip())
    cells = cells.iloc[:, : max(np.flatnonzero((cells != "").any()), default=-1) + 1]
    if _has_row_names(cells, rows, separator):
        cells.iloc[0] = ["", *cells.iloc[0, :-1]]
    end = max(number for number, line in enumerate(lines, 1) if line.strip())
    blank = tuple(sorted(set(range(1, end + 1)) - kept.keys() - set(comments)))
    return cells, Text(encoding, guess, separator, blank)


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


def _decode(path: Path, encoding: str | None, most_bytes: int) -> tuple[str, str, bool]:
    with open(path, "rb") as file:
        data = file.read(most_bytes)
    if len(data) == most_bytes:
        data = data[: data.rfind(b"\n") + 1]
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        used = encoding or marked or "utf-8"
        text, guess = data.decode(used).lstrip("\ufeff"), False
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or marked:
            raise ConvSeqError(
                f"{path} cannot be read as {encoding or marked} text. Give the right encoding, or "
                "save it as UTF-8."
            ) from error
        text, used, guess = data.decode("latin-1"), "latin-1", True
    if "\x00" in text.rstrip("\x00") or data.startswith(b"PK\x03\x04"):
        raise ConvSeqError(f"{path} is not a text file. If it is a workbook, export it as CSV.")
    return text, used, guess
