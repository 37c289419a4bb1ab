"""Count the bursts that pass for replay, by sequence and by period, against chance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from convseq.core.stats import replay as stats
from convseq.core.stats.order import holm
from convseq.data import intervals
from convseq.data.replay import DIRECTIONS

_MOST_PERIODS = 12
_LEAST_BURSTS = 20  # in a period; of fewer, not one is expected to pass by chance

Counts = dict[str, Any]


class Counter:
    """Counts judged rows: for each sequence, and then for each period and direction.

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

    def __call__(self, rows: pd.DataFrame) -> list[int]:
        owners, passed = stats.contenders(rows)["sequence"], stats.passing_bursts(rows, self._alpha)
        return [int((owners == k).sum()) for k in self._sequences] + [
            int(_among(passed, mask, sign).sum())
            for mask in self._masks.values()
            for sign in DIRECTIONS.values()
        ]

    def against(self, rows: pd.DataFrame, shuffled: np.ndarray) -> Counts:
        """The counts beside the (shuffles, counts) of chance, in the form that a result stores."""
        chances = iter(shuffled.T)

        def tested(n_bursts: int, own: pd.DataFrame, passed: pd.DataFrame) -> dict[str, Any]:
            excess = stats.excess(n_bursts, len(passed), next(chances))
            return excess._asdict() | {"p_value": stats.replay_p_value(excess, own, passed)}

        sequences = []
        for k in self._sequences:
            own = rows[rows["sequence"] == k]
            route = own[~own["stem"]].assign(p_value=lambda rest: rest["route_p_value"])
            sequences.append({"sequence": k} | tested(len(own), route, stats.contenders(route)))
        passed = stats.passing_bursts(rows, self._alpha)
        periods = [
            {"period": name, "direction": direction}
            | tested(mask.sum(), rows[_among(rows, mask, sign)], passed[_among(passed, mask, sign)])
            for name, mask in self._masks.items()
            for direction, sign in DIRECTIONS.items()
        ]
        return {"sequences": sequences, "periods": periods}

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
