"""Units that were not all recorded alike: for different times, or on several probes or planes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from convseq.data import intervals
from convseq.data.ids import as_ids
from convseq.data.spikes import Spikes


def observed_in(spikes: Spikes, spans: Iterable[np.ndarray]) -> Spikes:
    """With each unit's obs_intervals, in seconds. A unit with none was observed throughout."""
    observed = tuple(
        intervals.union(intervals.tidy(own, "obs_intervals")) if len(own) else None for own in spans
    )
    if not len(stated := [own for own in observed if own is not None and len(own)]):
        return spikes
    epochs = intervals.union(np.concatenate(stated))
    return replace(spikes, epochs=epochs, _observed=observed, _open_ended=False)


def side_by_side(parts: Mapping[str, Spikes]) -> Spikes:
    """The units of several tables on one clock. Ids that clash get their table's name."""
    if len(every := list(parts.values())) == 1:
        return every[0]
    short = [path.rpartition("/")[2] for path in parts]
    names = short if len(set(short)) == len(short) else list(parts)
    tables = np.repeat(names, [own.n_units for own in every])
    ids = as_ids(name for own in every for name in own.unit_ids.tolist())
    if len(set(ids)) < len(ids):
        ids = as_ids(f"{table}_{name}" for table, name in zip(tables, ids, strict=True))
    metadata = pd.concat([own.metadata for own in every]).assign(table=tables)
    frames, open_ended = (
        [own._frame for own in every if own._frame],
        all(o._open_ended for o in every),
    )
    epochs = intervals.union(np.concatenate([own.epochs for own in every]))
    # Planes take their turns within a frame, so each covers a frame more than its stamps say.
    observed = tuple(
        intervals.union(own.epochs + np.array([-1, 1]) * max(frames)) if frames else seen
        for own in every
        for seen in own._observed or [None] * own.n_units
    )
    return replace(
        every[0],
        times=tuple(train for own in every for train in own.times),
        unit_ids=ids,
        metadata=metadata.set_axis(pd.Index(ids, name="unit_id")),
        epochs=np.array([[epochs[0, 0], epochs[-1, 1]]]) if open_ended else epochs,
        warnings=tuple(note for own in every for note in own.warnings),
        _rows=np.arange(len(ids)),
        _observed=observed,
        _open_ended=open_ended,
        _frame=max(frames, default=None),
        _resolution=max(own._resolution for own in every),
        _origin={"tables": [own._origin["table"] for own in every]},
    )
