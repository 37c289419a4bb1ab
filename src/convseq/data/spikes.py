"""Spike times with their units and the times at which they were observed."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from convseq.data import intervals, limits
from convseq.data.behaviour import Behaviour
from convseq.data.ids import as_ids, match_ids
from convseq.data.restarts import put_in_order
from convseq.data.session import Session, session_from
from convseq.data.summary import counted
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
    _assumed_seconds: bool = False  # neither the source nor the user gave a unit of time
    _frame: float | None = None  # seconds, for data that came in frames
    _resolution: float = 0.0  # seconds, for times that were stored as float32
    _origin: Mapping[str, Any] = field(default_factory=dict)
    _behaviour: Behaviour = field(default_factory=Behaviour)

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self.times)

    @property
    def n_spikes(self) -> int:
        """The number of spikes of all units."""
        return sum(map(len, self.times))

    @property
    def reading(self) -> str:
        """One sentence on how the source was read: what gave the units and the times."""
        return str(self._origin.get("reading") or f"{counted(self.n_units, 'unit')} from memory")

    def __repr__(self) -> str:
        start, stop = self.epochs[0, 0], self.epochs[-1, 1]
        return (
            f"Spikes({self.n_units} units, {self.n_spikes:,} spikes, {start:.3f} to {stop:.3f} s)"
            f"\nRead as: {self.reading}"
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
    invalid, resolution = 0, 0.0
    for train in trains:
        values = _numbers(train, len(times))
        if values.dtype.kind == "f" and values.itemsize < 8 and np.isfinite(values).any():
            largest = np.abs(values[np.isfinite(values)]).max()
            resolution = max(resolution, float(np.spacing(largest)) / per_second)
        clean = values.astype(np.float64, copy=False)
        if not (finite := np.isfinite(clean)).all():
            invalid, clean = invalid + int((~finite).sum()), clean[finite]
        times.append(clean)
        limits.check_units(len(times))
    if not times:
        raise ConvSeqError("There are no units in this source. Check that it holds sorted spikes.")
    notes = [*notes, *_drop_padding(times), *put_in_order(times)]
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
    if invalid:
        notes.append(f"{invalid:,} spike times were NaN, infinite or -1, and were left out.")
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


def _drop_padding(times: list[np.ndarray]) -> list[str]:
    """Take out a value that repeats at the ends of trains, as no spike time does."""
    ends = [
        (t[0], t[1]) if side else (t[-1], t[-2]) for t in times if len(t) > 1 for side in (0, 1)
    ]
    repeated = Counter(outer for outer, inner in ends if outer == inner and outer != -1)
    fillers = {value for value, units in repeated.items() if value == 0 or units > 1}
    fillers |= {0.0 for t in times if len(t) > 2 and t[-1] == 0 and t[-2] > t[0] >= 0}
    dropped = 0
    for unit, train in enumerate(times if fillers else []):
        real = np.flatnonzero(~np.isin(train, list(fillers)))
        # One such value at the start may be a spike.
        first, last = (real[0] * (real[0] > 1), real[-1] + 1) if len(real) else (0, 0)
        dropped, times[unit] = dropped + len(train) - (last - first), train[first:last]
    names = listing(f"{value:g}" for value in sorted(fillers))
    return [
        f"{dropped:,} values of {names} at the ends of trains are padding, and were left out."
    ] * bool(dropped)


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


def take_units(spikes: Spikes, rows: np.ndarray, remark: str = "") -> Spikes:
    """The units in these rows. A `remark` joins the account of how they were read."""
    if remark:
        rest = spikes.reading.partition(" from ")[2]
        spikes = with_origin(spikes, reading=f"{counted(len(rows), 'unit')} from {rest}; {remark}")
    observed = spikes._observed and tuple(spikes._observed[row] for row in rows)
    return replace(
        spikes,
        times=tuple(spikes.times[row] for row in rows),
        unit_ids=spikes.unit_ids[rows],
        metadata=spikes.metadata.iloc[rows],
        _rows=spikes._rows[rows],
        _observed=observed,
    )


def matched(spikes: Spikes, unit_ids: np.ndarray, fitted_rows: np.ndarray) -> Spikes:
    """The trains in the order of a fit's units. Those that the source lacks are empty."""
    rows = match_ids(unit_ids, spikes.unit_ids)
    # Rows tell apart units with one id, even if only some of them were analysed.
    known = match_ids(fitted_rows, spikes._rows)
    if (known >= 0).all() and np.array_equal(spikes.unit_ids[known], unit_ids):
        rows = known
    if (missing := rows < 0).all():
        raise ConvSeqError(
            f"None of the result's units ({listing(unit_ids, 4)}) is in this source "
            f"({listing(spikes.unit_ids, 4)}). Units are matched by id, so give both the same ids."
        )
    taken, notes = take_units(spikes, np.where(missing, rows.max(), rows)), spikes.warnings
    if missing.any():
        notes += (
            f"{missing.sum()} of the result's units are not in this source: "
            f"{listing(unit_ids[missing])}.",
        )
    times = tuple(
        train[:0] if absent else train for train, absent in zip(taken.times, missing, strict=True)
    )
    rows = np.where(missing, -1, taken._rows)
    return replace(taken, times=times, unit_ids=unit_ids, warnings=notes, _rows=rows)


class _FromSource(Protocol):
    """Spikes, or a Raster made of them."""

    @property
    def _origin(self) -> Mapping[str, Any]: ...
    @property
    def _rows(self) -> np.ndarray: ...


# Other layers reach the details of Spikes and Raster through these, and users do not see them.
def frame_of(spikes: Spikes) -> float | None:
    """Seconds per frame, for data that came in frames."""
    return spikes._frame


def in_frames(spikes: Spikes, frame: float) -> Spikes:
    """Rounded times as frames. Bins open a little early, so that no frame lies on an edge."""
    return replace(spikes, _frame=frame, _resolution=max(frame / 2, spikes._resolution))


def resolution_of(spikes: Spikes) -> float:
    """The seconds to which the times were rounded when they were stored."""
    return spikes._resolution


def has_assumed_seconds(spikes: Spikes) -> bool:
    return spikes._assumed_seconds


def with_notes(spikes: Spikes, notes: Iterable[str]) -> Spikes:
    return replace(spikes, warnings=(*spikes.warnings, *notes))


def behaviour_of(spikes: Spikes) -> Behaviour:
    return spikes._behaviour


def origin_of(data: _FromSource) -> Mapping[str, Any]:
    """Where the spikes came from, as JSON values."""
    return data._origin


def with_origin(spikes: Spikes, **facts: Any) -> Spikes:
    return replace(spikes, _origin={**spikes._origin, **facts})


def source_of(spikes: Spikes) -> dict[str, Any]:
    """What a result keeps of its spikes, in ``parameters["source"]``."""
    return {
        **spikes._origin,
        "reading": spikes.reading,
        "rows": spikes._rows.tolist(),
        "spike_counts": [len(train) for train in spikes.times],
        "span": [float(spikes.epochs[0, 0]), float(spikes.epochs[-1, 1])],
        "n_epochs": len(spikes.epochs),
    }


def session_of_spikes(spikes: Spikes) -> Session:
    return session_from(source_of(spikes), spikes.unit_ids)


def rows_in_source(data: _FromSource) -> np.ndarray:
    """Each unit's row in its source, or -1 for one that the source lacks."""
    return data._rows


def periods_of(spikes: Spikes) -> dict[str, np.ndarray]:
    """The source's named epochs and labelled trials as disjoint seconds, less convseq's own."""
    return {
        name: intervals.union(rows[np.isfinite(rows).all(1) & (rows[:, 1] > rows[:, 0])])
        for name, rows in {**spikes._behaviour.labels, **spikes.named_epochs}.items()
        if name != "epochs" and name not in spikes._behaviour.results
    }
