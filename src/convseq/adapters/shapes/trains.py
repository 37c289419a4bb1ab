"""A train of spike times for each unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.reading import Reading
from convseq.data import intervals, limits
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

LEAST_TIMES = 3  # in a row of a table, before its rising means anything
_RISING = 0.9


def rises(rows: np.ndarray) -> bool:
    """Whether each row of a matrix looks like one unit's spike times, with or without padding."""
    rows = np.where(np.isfinite(rows) & (rows != 0) & (rows != -1), rows, np.nan)
    steps, filled = np.diff(rows), ~np.isnan(rows)
    unbroken = (np.diff(filled.astype(np.int8)) > 0).sum(1) + filled[:, :1].sum(1) <= 1
    rising = (steps > 0).sum(1) >= _RISING * (~np.isnan(steps)).sum(1)
    return bool((rising & unbroken).all() and filled.sum(1).max(initial=0) >= LEAST_TIMES)


def from_trains(source: Any, reading: Reading) -> Spikes:
    keyed = isinstance(source, (Mapping, pd.Series))
    pairs = list(source.items() if keyed else enumerate(source))
    trains, reading.origin = [train for _, train in pairs], f"a {type(source).__name__} of trains"
    per_second = reading.ticks()
    for index, train in enumerate(trains):
        if hasattr(train, "rescale") or hasattr(train, "time_support"):
            if per_second != 1:
                raise ConvSeqError(
                    "These trains carry their own time unit. Leave out time_unit and "
                    "sampling_frequency."
                )
            trains[index] = train.t if hasattr(train, "time_support") else quantity_seconds(train)
        elif hasattr(train, "detach"):
            trains[index] = train.detach().cpu().numpy()
    return make_spikes(trains, [key for key, _ in pairs], per_second=per_second)


def from_group(trains: list[np.ndarray], ids: Any, support: np.ndarray, **details: Any) -> Spikes:
    """A TsGroup. Its default support joins each unit's first and last spike, with unreal gaps."""
    spans = intervals.tidy([train[[0, -1]] for train in trains if len(train)])
    default = spans.shape == support.shape and np.allclose(spans, support, rtol=0, atol=2e-6)
    return make_spikes(
        trains, ids, epochs=None if default or not len(support) else support, **details
    )


def quantity_seconds(value: Any) -> Any:
    """A quantity in float64 seconds; its own ``rescale`` would keep float32."""
    try:
        factor = float(value.units.rescale("s").magnitude)
    except ValueError as error:
        raise ConvSeqError(f"{value.dimensionality} is not a unit of time. Use s or ms.") from error
    return (np.asarray(value.magnitude, np.float64) * factor)[()]


def group_by_unit(labels: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sorted distinct labels, and each one's times in their given order."""
    order = np.argsort(labels, kind="stable")
    ids, firsts = np.unique(labels[order], return_index=True)
    limits.check_units(len(ids))
    return ids, np.split(times[order], firsts[1:]) if len(ids) else []


def trains_by_row(rows: np.ndarray, times: np.ndarray, n_units: int) -> list[np.ndarray]:
    """The same for labels that count the units from 0. Units with no spike are kept."""
    own = dict(zip(*group_by_unit(rows, times), strict=True))
    return [own.get(row, times[:0]) for row in range(n_units)]
