"""Tables with one row per spike."""

from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.shapes.segments import from_trials
from convseq.adapters.shapes.trains import group_by_unit
from convseq.adapters.tables import columns
from convseq.adapters.tables.values import ids_of
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError


def from_rows(
    names: list[str],
    table: pd.DataFrame,
    units: list[int],
    times: np.ndarray,
    per_second: float,
    *,
    named_unit: bool,
) -> Spikes:
    """`table` has a column for each name. With `named_unit`, the user chose the `units` columns."""
    codes: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def coded(place: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the column's sorted values, and those values."""
        if place not in codes:
            own, values = pd.factorize(table.iloc[:, place], use_na_sentinel=False)
            values, merged = np.unique(ids_of(values), return_inverse=True)
            codes[place] = merged[own], values
        return codes[place]

    if not named_unit:
        units = [*_enclosing(names, coded, units[0]), *units]
    key = np.zeros(len(times), np.int64)
    for place in units:
        key = key * len(coded(place)[1]) + coded(place)[0]
    _, rows = group_by_unit(key, np.arange(len(times)))
    firsts = np.array([own[0] for own in rows], np.int64)
    parts = [coded(place)[1][coded(place)[0][firsts]] for place in units]
    ids = (
        parts[0]
        if len(parts) == 1
        else ["_".join(map(str, own)) for own in zip(*parts, strict=True)]
    )
    metadata = _constant(names, table, rows, firsts)
    details: dict[str, Any] = {"metadata": metadata, "per_second": per_second}
    if trials := [place for place in columns.matching(columns.TRIAL, names) if place not in units]:
        trial = np.unique(
            np.c_[*(coded(place)[0] for place in trials)], axis=0, return_inverse=True
        )[1].ravel()
        return from_trials(
            [times[own] for own in rows], [trial[own] for own in rows], ids, **details
        )
    return make_spikes((times[own] for own in rows), ids, **details)


def _enclosing(names: list[str], coded: Any, unit: int) -> list[int]:
    """The columns, such as shank or channel, within which the units are numbered."""
    found, (own, labels) = [], coded(unit)
    groups = columns.matching(columns.GROUP, names)
    for place in [*groups, *columns.matching(columns.PLACE, names)]:
        outer, values = coded(place)
        pairs = np.unique(own * len(values) + outer)
        if place == unit or len(pairs) == len(labels):
            continue
        # A channel could also be where each spike of a drifting unit was largest.
        if place not in groups and np.bincount(pairs // len(values)).max() <= len(values) / 2:
            raise ConvSeqError(
                f"Some values of {names[unit]!r} occur with several of {names[place]!r}. If units "
                f'are numbered within each, give unit_column="{names[place]},{names[unit]}"; if '
                f'not, unit_column="{names[unit]}" (--unit-column).'
            )
        found.append(place)
        own, labels = np.searchsorted(pairs, own * len(values) + outer), pairs
    return found


def _constant(
    names: list[str], table: pd.DataFrame, rows: list[np.ndarray], firsts: np.ndarray
) -> pd.DataFrame:
    """The other columns that hold one value for each unit, such as its quality or its area."""
    kept, order = {}, np.concatenate([firsts[:0], *rows])
    sizes = [len(own) for own in rows]
    for place, name in enumerate(names):
        codes = (
            pd.factorize(table.iloc[:, place])[0]
            if name and table.dtypes.iloc[place].kind != "f"
            else None
        )
        if codes is not None and (codes[order] == np.repeat(codes[firsts], sizes)).all():
            values = table.iloc[firsts, place].astype(object).reset_index(drop=True)
            numbers = pd.to_numeric(values, errors="coerce")
            kept[name] = numbers if numbers.notna().all() else values.astype(str)
    return pd.DataFrame(kept, index=range(len(rows)))
