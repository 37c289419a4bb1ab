"""Count the bursts that pass for replay, by sequence and by period, against chance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from convseq.core.stats import replay as stats
from convseq.data import intervals
from convseq.data.replay import DIRECTIONS

_MOST_PERIODS = 12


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
        fullest = sorted(distinct, key=lambda name: -masks[name].sum())[:_MOST_PERIODS]
        held = sorted((masks[name].argmax(), name) for name in fullest if masks[name].any())
        self._masks = {None: scored} | {name: masks[name] for _, name in held}
        self._sequences, self._alpha = sequences, alpha

    def __call__(self, rows: pd.DataFrame) -> list[int]:
        owners, passed = stats.contenders(rows)["sequence"], stats.passing_bursts(rows, self._alpha)
        return [int((owners == k).sum()) for k in self._sequences] + [
            int(mask[passed["burst"][passed["speed"] * sign >= 0]].sum())
            for mask in self._masks.values()
            for sign in DIRECTIONS.values()
        ]

    def against(self, rows: pd.DataFrame, shuffled: np.ndarray) -> dict[str, list[dict[str, Any]]]:
        """The counts beside those of the shuffles, in the form that a result stores.

        A p-value is for replay, which needs both an excess and a direction.
        """
        groups: list[tuple[dict[str, Any], int, pd.DataFrame]] = []
        for k in self._sequences:
            groups.append(({"sequence": k}, len(own := rows[rows["sequence"] == k]), own))
        for name, mask in self._masks.items():
            for direction, sign in DIRECTIONS.items():
                own = rows[mask[rows["burst"]] & (rows["speed"] * sign >= 0)]
                groups.append(({"period": name, "direction": direction}, mask.sum(), own))
        counted = []
        for (about, n_bursts, own), n_passed, chance in zip(
            groups, self(rows), shuffled.T, strict=True
        ):
            excess = stats.excess(n_bursts, n_passed, chance)
            p_value = max(excess.p_value, stats.direction_p_value(own))
            counted.append(about | excess._asdict() | {"p_value": p_value})
        first = len(self._sequences)
        return {"sequences": counted[:first], "periods": counted[first:]}
