"""Ids and times from a table's cells."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.reading import Reading
from convseq.errors import ConvSeqError

GLANCE = 10_000  # rows, from which the nature of a column is told
MISSING = ("", "nan", "na", "n/a", "#n/a")
NO_TIME = (*MISSING, "null", "none")  # which may be labels
_TRUTHS = {"True": "1", "TRUE": "1", "true": "1", "False": "0", "FALSE": "0", "false": "0"}
_FEW = 20
_DURATION = (
    r"(?i)\d+:\d\d:\d\d([.,]\d+)?|-?\d+([.,]\d+)? ?([mun]?s|sec|seconds?|min|minutes?|h|hours?)"
)
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"


def ids_of(labels: pd.Index) -> np.ndarray:
    """Integers if every label is plainly one ("3", "3.0"). "007" and "1.10" stay text."""
    if (values := np.asarray(labels)).dtype.kind in "iuf":
        return values.astype(np.int64) if (values % 1 == 0).all() else values
    names = pd.Index([str(value).strip() for value in values], dtype=object)
    if names.str.fullmatch(r"[-+]?(0|[1-9]\d{0,17})([.,]0*)?").all():
        return np.array([int(re.split("[.,]", name)[0]) for name in names])
    if names.str.fullmatch(r"-?\d\.\d+[eE][-+]\d+").all():  # as numpy.savetxt writes them
        return ids_of(pd.Index([float(name) for name in names]))
    return np.array(names, dtype=str)


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """Cells as numbers, or NaN; good enough to see a table's shape by."""
    text = pd.Series(cells.ravel(), dtype=object).str.replace(",", ".")
    return pd.to_numeric(text, errors="coerce").to_numpy(float, copy=True).reshape(cells.shape)


def times_of(cells: pd.Series, reading: Reading, path: Path | str) -> np.ndarray:
    """Exact numbers from text cells that are indexed by their lines. Numbers pass through."""
    if cells.dtype.kind in "biufm" or not isinstance(path, Path):
        return np.asarray(cells)
    cells, decimal = cells.astype(str), reading.option("decimal")
    with suppress(ValueError):  # Python's parser rounds correctly, but also takes 1_000
        if decimal != "," and "_" not in "".join(text := cells.replace("", "nan").to_numpy(object)):
            return text.astype(np.float64)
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
    plain = cells.mask(grouped, cells.str.replace(rf"[^-+\d{mark}]", "", regex=True))
    stray = plain.str.contains("," if mark == "." else ".", regex=False)
    plain = plain.str.replace(",", ".").mask(cells.str.casefold().isin(NO_TIME), "nan")
    if (bad := stray | (pd.to_numeric(plain, errors="coerce").isna() & (plain != "nan"))).any():
        line, cell = bad.idxmax(), cells[bad.to_numpy()].iloc[0]
        raise ConvSeqError(
            f"The value {cell[:40]!r} on line {line} of {path} is not a number like the others. "
            + ("Write clock times as h:mm:ss." if ":" in cell else "Correct or delete that line.")
        )
    return plain.to_numpy(dtype=object).astype(np.float64)


def times_or_durations(cells: pd.Series, reading: Reading, path: Path | str) -> np.ndarray:
    """The same, but cells such as "00:02:00" or "10 s" give timedeltas."""
    if cells.dtype.kind != "O" or not cells.head(_FEW).astype(str).str.fullmatch(_DURATION).any():
        return times_of(cells, reading, path)
    cells = cells.astype(str)
    filled = cells.mask(cells.str.casefold().isin(NO_TIME))
    if (bad := filled.notna() & ~cells.str.fullmatch(_DURATION)).any():
        raise ConvSeqError(
            f"The value {cells[bad].iloc[0][:40]!r} in {path} is not a time like the others, such "
            'as "00:02:00" or "10 s". Correct it.'
        )
    return np.asarray(pd.to_timedelta(filled.astype(object).str.replace(",", ".").str.lower()))


def numbers_if_all(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.notna().sum() == column.notna().sum() else column


def numbers_in(table: pd.DataFrame) -> np.ndarray:
    if all(dtype.kind in "biuf" for dtype in table.dtypes):
        return table.to_numpy(float, na_value=np.nan)
    return rough_numbers(table.astype(str).replace(_TRUTHS).to_numpy(object))
