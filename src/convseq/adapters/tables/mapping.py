"""A table that pairs the ids of units in two sessions."""

import re
from pathlib import Path

from convseq.adapters.tables.text import read_cells
from convseq.adapters.tables.values import NO_TIME
from convseq.errors import ConvSeqError

_FLOAT = re.compile(r"-?\d+(\.\d*|(\.\d*)?[eE][+-]\d+)")


def mapping_in(path: Path) -> dict[str, str]:
    """The second column's id for each in the first. A header or title matches no unit."""
    cells = read_cells(path)[0]
    cells = cells.loc[:, (cells != "").any()].map(_as_id)
    if cells.shape[1] != 2:
        raise ConvSeqError(
            f"{path} must have two columns, and has {cells.shape[1]}. Give each unit's id in this "
            "result, and in the other."
        )
    missing = cells.map(str.casefold).isin([*NO_TIME, "-1"]).any(axis=1)
    pairs = cells[~missing].drop_duplicates()
    if len(twice := pairs.iloc[:, 0][pairs.iloc[:, 0].duplicated()]):
        raise ConvSeqError(f"{path} pairs unit {twice.iloc[0]} with several others. Keep one.")
    return dict(pairs.to_numpy())


def _as_id(cell: str) -> str:
    """Whole numbers are often saved as floats: 3.0 by pandas, and 3.0e+00 by NumPy."""
    return str(int(float(cell))) if _FLOAT.fullmatch(cell) and float(cell).is_integer() else cell
