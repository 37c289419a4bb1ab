"""Units' ids, and finding units by them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from convseq.data.query import matching_rows
from convseq.errors import ConvSeqError, listing


def as_ids(values: Iterable[Any]) -> np.ndarray:
    """Ids as int64 if they all are whole numbers, and otherwise as text."""
    items: list[Any] = [v.decode("utf-8", "replace") if isinstance(v, bytes) else v for v in values]
    numeric = all(isinstance(v, (int, float, np.integer, np.floating)) for v in items)
    if numeric and all(abs(v) < 2**63 and v == int(v) for v in items):
        return np.array([int(v) for v in items], dtype=np.int64)
    return np.array([str(v) for v in items], dtype=str)


def match_ids(wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Where each wanted id is among those present, or -1. Repeated ids pair up in order."""
    places: dict[str, list[int]] = {}
    for row, name in reversed(list(enumerate(present.tolist()))):
        places.setdefault(str(name), []).append(row)
    return np.array([(places.get(str(name)) or [-1]).pop() for name in wanted.tolist()], np.int64)


def rows_of(unit_ids: np.ndarray, metadata: pd.DataFrame, units: str | Iterable[Any]) -> np.ndarray:
    """The rows, in the source's order, that a list of ids or a query selects."""
    if isinstance(units, str):
        rows = matching_rows(metadata, units)
    elif not isinstance(units, Iterable) or np.asarray(units := list(units)).dtype == bool:
        raise ConvSeqError(
            "Give units as a list of ids, or as a query such as \"quality == 'good'\"."
        )
    else:
        wanted, present = as_ids(units).astype(str), unit_ids.astype(str)
        if missing := wanted[~np.isin(wanted, present)].tolist():
            raise ConvSeqError(
                f"There is no unit {listing(missing)}. The ids are {listing(unit_ids)}."
            )
        rows = np.flatnonzero(np.isin(present, wanted))
    if not len(rows):
        raise ConvSeqError(
            f"units={units!r} selects none of the {len(unit_ids)} units. Widen the selection."
        )
    return rows
