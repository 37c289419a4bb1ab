"""A train of spike times for each unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from convseq.data import limits
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
LEAST_TIMES = 3  # in a row of a table, before its rising means anything
_RISING = 0.9


def ticks_per_second(time_unit: str | None, sampling_frequency: float | None) -> float:
    if time_unit is not None and sampling_frequency is not None:
        raise ConvSeqError("Give time_unit or sampling_frequency, not both.")
    if time_unit is not None and time_unit not in _PER_SECOND:
        raise ConvSeqError(f"time_unit must be one of {', '.join(_PER_SECOND)}, not {time_unit!r}.")
    return sampling_frequency or _PER_SECOND[time_unit or "s"]


def check_layout(layout: str | None, *others: str) -> None:
    if layout not in (None, "columns", "rows", *others):
        raise ConvSeqError(
            f"layout must be one of {', '.join(('columns', 'rows', *others))}, not {layout!r}."
        )


def rises(rows: np.ndarray) -> bool:
    """Whether each row of a matrix looks like one unit's spike times, with or without padding."""
    rows = np.where(np.isfinite(rows) & (rows != 0) & (rows != -1), rows, np.nan)
    steps, filled = np.diff(rows), ~np.isnan(rows)
    unbroken = (np.diff(filled.astype(np.int8)) > 0).sum(1) + filled[:, :1].sum(1) <= 1
    rising = (steps > 0).sum(1) >= _RISING * (~np.isnan(steps)).sum(1)
    return bool((rising & unbroken).all() and filled.sum(1).max(initial=0) >= LEAST_TIMES)


def from_trains(
    source: Any, time_unit: str | None = None, sampling_frequency: float | None = None
) -> Spikes:
    ids, trains = (
        (list(source), list(source.values()))
        if isinstance(source, Mapping)
        else (None, list(source))
    )
    per_second = ticks_per_second(time_unit, sampling_frequency)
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
    return make_spikes(trains, ids, per_second=per_second)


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
