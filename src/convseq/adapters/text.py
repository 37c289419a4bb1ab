"""Delimited text as people really save it, turned into a grid of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

import pandas as pd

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


def read_cells(path: Path, encoding: str | None = None) -> tuple[pd.DataFrame, str | None]:
    """Trimmed text cells indexed by line number, without blank or comment lines.

    Also returns the encoding if that was a guess.
    """
    text, guess = _decode(path, encoding)
    lines = (
        re.sub(r"\r+\n?", "\n", text.rstrip("\x1a\x00"))
        .replace("\xa0", " ")
        .replace("\u2212", "-")
        .split("\n")
    )
    kept = {number: line for number, line in enumerate(lines, 1) if line.strip(' \t;,|"')}
    # NumPy writes the header as a comment, so the last one before the data stays.
    comments = [number for number, line in kept.items() if line.lstrip().startswith("#")]
    first = min(kept.keys() - comments, default=0)
    header = max((number for number in comments if number < first), default=0)
    for number in comments:
        line = kept.pop(number)
        if number == header:
            kept = {number: line.lstrip("# "), **kept}
    if not kept:
        return pd.DataFrame(), guess
    sample = list(kept.values())[:_SAMPLE_LINES]
    separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate))
    rows = [line.strip(" ") for line in kept.values()]
    if separator == " ":
        rows = [row.replace("\t", " ").strip() for row in rows]
    width = max(row.count(separator) for row in rows) + 1
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(rows)),
            sep=separator,
            names=range(width),
            dtype=str,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        ).fillna("")
    except pd.errors.ParserError as error:
        raise ConvSeqError(
            f"{path} has a quotation mark that is never closed. Correct it."
        ) from error
    if len(cells) == len(kept):
        cells.index = pd.Index(list(kept))
    cells = cells.apply(lambda column: column.str.strip())
    return cells.loc[:, (cells != "").any()], guess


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


def _decode(path: Path, encoding: str | None) -> tuple[str, str | None]:
    data = path.read_bytes()
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, guess = data.decode(encoding or marked or "utf-8").lstrip("\ufeff"), None
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or marked:
            raise ConvSeqError(
                f"{path} cannot be read as {encoding or marked} text. Give the right encoding, or "
                "save it as UTF-8."
            ) from error
        text, guess = data.decode("latin-1"), "latin-1"
    if "\x00" in text.rstrip("\x00") or data.startswith(b"PK\x03\x04"):
        raise ConvSeqError(f"{path} is not a text file. If it is a workbook, export it as CSV.")
    return text, guess
