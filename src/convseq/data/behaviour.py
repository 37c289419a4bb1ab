"""What the animal did. It is held against a result, and never fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convseq.errors import ConvSeqError

TIMES = ["start_time", "stop_time"]
_MOST_VALUES = 8  # of a column that labels trials
_LOST_TRACK = 10  # sample intervals, after which the animal's place is not known


class Signal(NamedTuple):
    """A `name` with its unit, seconds, and (samples, 1 or 2) values."""

    name: str
    times: np.ndarray
    values: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values at some times, along a new last axis; NaN where it was not sampled."""
        steps = np.diff(self.times)
        before = np.clip(np.searchsorted(self.times, times) - 1, 0, len(steps) - 1)
        known = steps[before] <= _LOST_TRACK * np.median(steps)
        sampled = [np.interp(times, self.times, own, np.nan, np.nan) for own in self.values.T]
        return np.where(known[..., None], np.stack(sampled, -1), np.nan)


def as_signal(behaviour: Any, label: str) -> Signal:
    """From (seconds, values), or a pynapple time series."""
    try:
        pair = (behaviour.t, behaviour.d) if hasattr(behaviour, "t") else behaviour
        times, values = (np.asarray(own, float) for own in pair)
        if times.ndim == 1 and len(values) == len(times) > 1 and (np.diff(times) >= 0).all():
            return Signal(label, times, values.reshape(len(times), -1)[:, :2])
    except (TypeError, ValueError):
        pass
    raise ConvSeqError(
        "Give behaviour as (seconds, values), with the seconds rising and a row of values for each."
    )


@dataclass(frozen=True)
class Behaviour:
    """`signals` maps a name to seconds and (samples, 1 or 2) values, position first.

    `tables` are the interval tables by name, with the `TIMES` and their other columns.
    `results` names the interval tables that are convseq's own events, and no behaviour.
    """

    signals: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    results: frozenset[str] = frozenset()

    def label_columns(self) -> Iterator[tuple[str, str]]:
        """The names of each table and column that has only a few values."""
        for name, table in self.tables.items():
            for column, values in table.drop(columns=[*TIMES, "tags"], errors="ignore").items():
                count, is_text = values.nunique(), values.dtype.kind not in "biuf"
                if count <= _MOST_VALUES and (is_text or 1 < count <= len(values) / 2):
                    yield name, str(column)

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """By a name such as "direction = left", the (n, 2) seconds of those trials."""
        return {
            f"{column} = {kind}": rows[TIMES].to_numpy()
            for name, column in self.label_columns()
            for kind, rows in self.tables[name].groupby(column)
        }

    def slowed(self, factor: float) -> "Behaviour":
        """With every time multiplied by a factor."""
        return Behaviour(
            {name: (times * factor, values) for name, (times, values) in self.signals.items()},
            {name: own.assign(**own[TIMES] * factor) for name, own in self.tables.items()},
            self.results,
        )
