"""Count the bursts that pass for replay, by sequence and by period, against chance."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from convseq.core.stats import replay as stats
from convseq.core.stats.corrections import holm
from convseq.data import intervals
from convseq.data.replay import DIRECTIONS, by_kind

_MOST_PERIODS = 12
_LEAST_BURSTS = 20  # in a period; of fewer, not one is expected to pass by chance

Counts = dict[str, Any]


class Counter:
    """Counts judged rows: for each period, sequence and direction.

    `seconds` are the (n, 2) spans of all bursts. The period None is all of the scanned time.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        seconds: np.ndarray,
        periods: Mapping[str, np.ndarray],
        sequences: list[int],
        alpha: float,
    ) -> None:
        scored = np.isin(np.arange(len(seconds)), rows["burst"])
        masks = {
            name: scored & intervals.contains(own, seconds.mean(1)) for name, own in periods.items()
        }
        distinct = {own.tobytes(): name for name, own in masks.items()}.values()
        testable = [name for name in distinct if masks[name].sum() >= _LEAST_BURSTS]
        fullest = sorted(testable, key=lambda name: -masks[name].sum())[:_MOST_PERIODS]
        in_order = sorted(fullest, key=lambda name: (masks[name].argmax(), name))
        self._masks = {None: scored} | {name: masks[name] for name in in_order}
        self._sequences, self._alpha = sequences, alpha
        self.periods = {name: periods[name] for name in in_order}

    def __call__(self, rows: pd.DataFrame) -> list[int]:
        """The bursts that pass, in the order of `_cells`."""
        of_any, of_each = stats.passing_bursts(rows, self._alpha), stats.contenders(rows)
        of_each = of_each[~of_each["stem"]]  # those of a stem count for no sequence
        burst, speed = (np.r_[of_any[key], of_each[key]] for key in ("burst", "speed"))
        sequence = np.r_[np.full(len(of_any), -1), of_each["sequence"]]
        return [
            int((self._masks[name][burst] & (sequence == k) & (speed * sign >= 0)).sum())
            for name, k, _, sign in self._cells()
        ]

    def of_stems(self, rows: pd.DataFrame) -> int:
        """The bursts that pass, and whose best row is of a shared stem."""
        on_a_stem = rows["burst"][rows["best"] & rows["stem"]]
        return int(stats.passing_bursts(rows, self._alpha)["burst"].isin(on_a_stem).sum())

    def _cells(self) -> Iterator[tuple[str | None, int, str, int]]:
        for name, k in product(self._masks, [-1, *self._sequences]):
            yield from ((name, k, direction, sign) for direction, sign in DIRECTIONS.items())

    def against(self, rows: pd.DataFrame, shuffled: np.ndarray) -> Counts:
        """The counts beside the (shuffles, counts) of chance, in the form that a result stores."""
        scored, contested = {-1: rows["burst"].unique()}, {-1: rows[:0]}
        tried = {-1: (rows, stats.passing_bursts(rows, self._alpha))}
        for k in self._sequences:
            own = rows[rows["sequence"] == k]
            route = own[~own["stem"]].assign(p_value=lambda rest: rest["route_p_value"])
            scored[k], contested[k] = own["burst"], own[own["contested"]]
            tried[k] = route, stats.contenders(route)
        counts = []
        for (name, k, direction, sign), chance in zip(self._cells(), shuffled.T, strict=True):
            mask = self._masks[name]
            own, passed = (part[_among(part, mask, sign)] for part in tried[k])
            # Shuffles hold no replay of a stem, of which up to alpha passes for each route.
            of_stems = self._alpha * _among(contested[k], mask, sign).sum()
            excess = stats.excess(mask[scored[k]].sum(), len(passed), chance + of_stems)
            counts.append(
                {"period": name, "sequence": k, "direction": direction, **excess._asdict()}
                | {"p_value": stats.replay_p_value(excess, own, passed)}
            )
        return by_kind(counts)

    def period_names(self) -> np.ndarray:
        """Each burst's. Of several it is that with the fewest intervals, and then bursts."""
        names = np.full(len(self._masks[None]), "", object)
        sizes = {name: (len(own), self._masks[name].sum()) for name, own in self.periods.items()}
        for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
            names[self._masks[name]] = name
        return names

    def with_verdicts(self, rows: pd.DataFrame, counts: Counts) -> pd.DataFrame:
        """With no `q_value` under the replay p-value of its sequence, or of a period that has it.

        So there is no event where no replay is shown. One of a stem needs no route's.
        """
        floor = (
            rows["sequence"].map(sequence_p_values(counts)).mask(rows["stem"], 0).to_numpy(float)
        )
        for period in counts["periods"][:: len(DIRECTIONS)]:
            inside = self._masks[period["period"]][rows["burst"]]
            floor = np.maximum(floor, inside * period["p_value"])
        return rows.assign(q_value=np.maximum(rows["q_value"], floor))


def sequence_p_values(counts: Counts) -> dict[int, float]:
    """With Holm's correction, and no lower than the p-value for any replay at all."""
    adjusted = holm(np.array([own["p_value"] for own in counts["sequences"]]))
    adjusted = np.maximum(adjusted, counts["periods"][0]["p_value"])
    return dict(zip((own["sequence"] for own in counts["sequences"]), adjusted, strict=True))


def _among(rows: pd.DataFrame, bursts: np.ndarray, sign: int) -> np.ndarray:
    answer: np.ndarray = bursts[rows["burst"]] & (rows["speed"].to_numpy() * sign >= 0)
    return answer
