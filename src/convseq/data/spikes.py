"""Spike times with their units and the times at which they were observed."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from convseq.data import intervals, limits
from convseq.data.query import matching_rows
from convseq.errors import ConvSeqError, listing


@dataclass(frozen=True, eq=False, repr=False)
class Spikes:
    """Spike trains from any source. Make one with :func:`convseq.load_spikes`.

    Attributes
    ----------
    times
        One sorted float64 array per unit, in seconds on the source's clock.
    unit_ids
        The source's ids, integers or text, in the source's order.
    metadata
        One row per unit, indexed by id: what the source says about each.
    epochs
        (n, 2) seconds during which the source was recording. If it does not say, this runs from
        the first spike to the last.
    named_epochs
        The source's interval tables and epoch tags, each (n, 2) seconds.
    warnings
        What was noticed while reading.
    """

    times: tuple[np.ndarray, ...]
    unit_ids: np.ndarray
    metadata: pd.DataFrame
    epochs: np.ndarray
    named_epochs: Mapping[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # in the source
    _observed: tuple[np.ndarray | None, ...] | None = None  # per unit, where they differ
    _invalid: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    _open_ended: bool = False  # the epochs are only the span of the spikes
    _frame: float | None = None  # seconds, for data that came in frames
    _resolution: float = 0.0  # seconds, for times that were stored as float32
    _origin: Mapping[str, Any] = field(default_factory=dict)

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self.times)

    @property
    def n_spikes(self) -> int:
        """The number of spikes of all units."""
        return sum(map(len, self.times))

    def __repr__(self) -> str:
        start, stop = self.epochs[0, 0], self.epochs[-1, 1]
        return (
            f"Spikes({self.n_units} units, {self.n_spikes:,} spikes, {start:.3f} to {stop:.3f} s)"
        )


def make_spikes(
    trains: Iterable[Any],
    unit_ids: Iterable[Any] | None = None,
    *,
    metadata: pd.DataFrame | None = None,
    epochs: np.ndarray | None = None,
    per_second: float = 1.0,
    notes: Sequence[str] = (),
    **details: Any,
) -> Spikes:
    """Check and clean what an adapter has read. `per_second` is the trains' ticks per second."""
    times: list[np.ndarray] = []
    invalid, restarts, resolution = 0, 0, 0.0
    for train in trains:
        values = _numbers(train, len(times))
        if values.dtype.kind == "f" and values.itemsize < 8 and np.isfinite(values).any():
            largest = np.abs(values[np.isfinite(values)]).max()
            resolution = max(resolution, float(np.spacing(largest)) / per_second)
        clean = values.astype(np.float64, copy=False)
        if not (finite := np.isfinite(clean)).all():
            invalid, clean = invalid + int((~finite).sum()), clean[finite]
        if len(falls := np.flatnonzero(clean[1:] < clean[:-1])):
            # A few long falls between ordered runs, and not a shuffle.
            restarts += len(falls) < len(clean) / 10 and -np.diff(clean).min() > np.ptp(clean) / 2
            clean = np.sort(clean)
        times.append(clean)
        limits.check_units(len(times))
    if not times:
        raise ConvSeqError("There are no units in this source. Check that it holds sorted spikes.")
    # -1 is a common filler. It is a real time only on a clock that has other negative times.
    if all(((t[: np.searchsorted(t, 0)]) == -1).all() for t in times):
        invalid += sum(int(np.searchsorted(t, 0)) for t in times)
        times = [t[np.searchsorted(t, 0) :] for t in times]
    for unit, train in enumerate(times):
        times[unit] = train.view() if per_second == 1 else train / per_second
        times[unit].flags.writeable = False
    if not any(map(len, times)):
        raise ConvSeqError(f"None of the {len(times)} units has a spike. Check the source.")

    ids = as_ids(range(len(times)) if unit_ids is None else unit_ids)
    notes = list(notes)
    if invalid:
        notes.append(f"{invalid:,} spike times were NaN, infinite or -1, and were left out.")
    if restarts > 0.75 * len(times):
        notes.append(
            f"The spike times of {restarts} units jump back, as if the clock restarted. They were "
            "sorted, which overlays the sessions. If so, put the sessions on one clock first."
        )
    if repeated := [name for name, count in Counter(ids.tolist()).items() if count > 1]:
        notes.append(
            f"{len(repeated)} unit ids are used more than once ({listing(repeated)}). All units "
            "are kept."
        )
    open_ended = epochs is None
    if epochs is None:
        ends = np.array([t[[0, -1]] for t in times if len(t)])
        epochs = np.array([[ends.min(), ends.max()]])
    elif not len(epochs := intervals.tidy(epochs, "the source's recording times")):
        raise ConvSeqError(
            "The source says that it was recorded for no time at all. Check its epochs."
        )
    table = pd.DataFrame(index=range(len(ids))) if metadata is None else metadata
    return Spikes(
        tuple(times),
        ids,
        table.set_axis(pd.Index(ids, name="unit_id")),
        epochs,
        warnings=tuple(notes),
        _rows=np.arange(len(ids)),
        _open_ended=open_ended,
        _resolution=resolution,
        **details,
    )


def _numbers(train: Any, position: int) -> np.ndarray:
    try:
        values = np.asarray(
            np.ma.filled(train.astype(float), np.nan) if np.ma.isMaskedArray(train) else train
        )
        if values.dtype.kind == "m":
            values = values / np.timedelta64(1, "s")
        elif values.dtype.kind == "O":
            values = values.astype(np.float64)
    except (TypeError, ValueError):
        values = np.array("")
    if (
        values.dtype.kind not in "iuf"
        or values.ndim == 0
        or values.size not in (0, max(values.shape))
    ):
        raise ConvSeqError(
            f"The spike times of the unit at position {position} are not a flat array of numbers. "
            "Give one array of times per unit."
        )
    return values.ravel()


def as_ids(values: Iterable[Any]) -> np.ndarray:
    """Ids as int64 if they all are whole numbers, and otherwise as text."""
    items: list[Any] = [v.decode() if isinstance(v, bytes) else v for v in values]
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


def take_units(spikes: Spikes, rows: np.ndarray) -> Spikes:
    observed = spikes._observed and tuple(spikes._observed[row] for row in rows)
    return replace(
        spikes,
        times=tuple(spikes.times[row] for row in rows),
        unit_ids=spikes.unit_ids[rows],
        metadata=spikes.metadata.iloc[rows],
        _rows=spikes._rows[rows],
        _observed=observed,
    )
