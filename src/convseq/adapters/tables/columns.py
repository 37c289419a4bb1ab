"""Which columns of a table with a row for each spike hold the unit, and which the time."""

from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.traces import is_sparse
from convseq.adapters.tables.values import GLANCE, numbers_in
from convseq.errors import ConvSeqError

_LEAST_INDEX = 6  # rows, from which a column with no repeats is not taken for units
_OR_LAYOUT = 'If each column or row is a unit, give layout="columns" or "rows" (--layout).'


def choose_columns(
    table: pd.DataFrame, reading: Reading, path: Path | str
) -> tuple[list[str], str]:
    """The columns that name a unit together, and the column of times."""
    labels, head = list(table), table.head(GLANCE)
    counts = [n for n in names.matching(names.COUNT, labels) if is_sparse(numbers_in(head[[n]]))]
    times = names.time_names([n for n in labels if n not in counts]) or names.time_names(labels)
    units = names.unit_names(labels)
    vague = [name for name in labels if names.mentions_time(name) and name not in times + units]
    wanted = given_columns(reading, "time_column", labels)[0]
    given = reading.option("unit_column") is not None
    if not (given or wanted or units or times or vague):
        units, times = _by_values(head, path)
    try:
        units = choose_units(reading, units, labels) if given or units else []
        rest = [name for name in labels if name not in units]
        tiers = [[name for name in tier if name in rest] for tier in (times, vague)]
        tiers.append(rest if len(labels) == 2 and units else [])
        time = reading.choose(
            "columns for the time", "time_column", *tiers, also=rest, wanted=wanted
        )
        rest.remove(time)
        sole = [name for name in rest if len(rest) == 1 and _could_be_units(head[name])]
        units = units or choose_units(reading, sole, rest)
    except ConvSeqError as error:
        raise ConvSeqError(f"{error} {_OR_LAYOUT}") from error
    reading.use([*units, time])
    return units, time


def choose_units(reading: Reading, likely: list[str], labels: list[str]) -> list[str]:
    tiers = likely, names.matching(names.RIVAL_UNIT, labels)
    return [
        reading.choose("columns for the unit", "unit_column", *tiers, also=labels, wanted=wanted)
        for wanted in given_columns(reading, "unit_column", labels)
    ]


def given_columns(reading: Reading, option: str, labels: list[str]) -> list[str | None]:
    """The names in an option, or [None]. A position stands for its column, unless it is a name."""
    if (given := reading.option(option)) is None:
        return [None]
    known = {str(place): name for place, name in enumerate(labels)} | {n: n for n in labels}
    return [
        known.get(n, n) for n in ([str(given)] if str(given) in known else str(given).split(","))
    ]


def _could_be_units(column: pd.Series) -> bool:
    """Not an index, as pandas writes beside a single train, nor a measure of each spike."""
    name = [str(column.name)]
    is_index = name[0][0] == "#" or names.matching(names.INDEX, name)
    each_once = column.is_unique and len(column) >= (3 if is_index else _LEAST_INDEX)
    return not (each_once or names.matching(names.OF_A_SPIKE, name))


def _by_values(table: pd.DataFrame, path: Path | str) -> tuple[list[str], list[str]]:
    """Of two columns whose names say nothing, the unit's has words, or whole and fewer numbers."""
    numbers = numbers_in(table)
    skipped = int(table.shape[1] == 3 and len(table) > 2 and (np.diff(numbers[:, 0]) == 1).all())
    if len(labels := list(table)[skipped:]) != 2:
        return [], []
    numbers, kinds = numbers[:, skipped:], table[labels].nunique().to_numpy()
    whole = ~(np.nan_to_num(numbers) % 1).any(0)
    for is_unit in (np.isnan(numbers).mean(0) > 0.5, whole, whole & (3 * kinds <= kinds[::-1])):
        if is_unit.sum() == 1 and (len(table) < _LEAST_INDEX or kinds[is_unit] < len(table)):
            return [labels[is_unit.argmax()]], [labels[is_unit.argmin()]]
    raise ConvSeqError(
        f"Cannot tell which column of {path} is the unit. Add the header unit,time or give "
        f"unit_column (0 or 1). {_OR_LAYOUT}"
    )
