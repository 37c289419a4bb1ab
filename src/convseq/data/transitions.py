"""Which sequence follows which, against a random order of the nearby events."""

from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control, hypergeom

_STRATUM = 24  # events in a row, which trade places under the null; so drift is no transition
_COLUMNS = {
    "sequence": "int64", "next": "int64", "n_events": "int64",
    "expected": "float64", "gap": "float64", "p_value": "float64",
}  # fmt: skip


def transitions_of(
    events: pd.DataFrame, sequences: pd.DataFrame, epochs: np.ndarray
) -> pd.DataFrame:
    """Events follow each other within an epoch, and among sequences that lie `within` the same."""
    epoch = np.searchsorted(epochs[:, 0], events["peak_time"], side="right")
    level = sequences["within"].to_numpy()[events["sequence"]]
    rows, n_pairs = [], 0
    for _, own in events.assign(epoch=epoch).groupby(level):
        rows += _pairs(own.reset_index(drop=True))
        n_pairs += own["sequence"].nunique() ** 2
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    # The pairs that never occur could have, so they count as tests too.
    tested = np.r_[table["p_value"], np.ones(n_pairs - len(table))]
    table["q_value"] = false_discovery_control(tested)[: len(table)]
    return table.sort_values(["sequence", "next"], ignore_index=True)


def _pairs(events: pd.DataFrame) -> list[tuple[Any, ...]]:
    by_epoch = events.groupby("epoch")["sequence"]
    size = by_epoch.transform("size")
    part = by_epoch.cumcount() * np.ceil(size / _STRATUM) // size
    stratum = events.groupby([events["epoch"], part]).ngroup()
    counts = events.groupby([stratum, "sequence"]).size().unstack(fill_value=0)
    totals = counts.sum(axis=1).to_numpy()
    steps = events.assign(
        next=by_epoch.shift(-1),
        gap=events["start_time"].shift(-1) - events["stop_time"],
        tested=stratum == stratum.shift(-1),
    ).dropna(subset="next")
    rows = []
    for (a, b), own in steps.astype({"next": int}).groupby(["sequence", "next"]):
        before, after = counts[a].to_numpy() - (a == b), counts[b].to_numpy()
        possible = (before > 0) & (after > 0)
        margins = np.c_[totals, before, after][possible].tolist()
        chances = reduce(np.convolve, (_chances(*own) for own in margins), np.ones(1))
        # The few steps from one stratum to the next are counted, but not tested.
        expected = chances @ np.arange(len(chances)) * len(steps) / steps["tested"].sum()
        p_value = np.clip(chances[own["tested"].sum() :].sum(), 1e-300, 1)
        rows.append((a, b, len(own), expected, own["gap"].median(), p_value))
    return rows


@cache
def _chances(n_events: int, n_before: int, n_after: int) -> np.ndarray:
    """In a random order, the number of times that one kind follows another is hypergeometric."""
    counts = np.arange(min(n_before, n_after) + 1)
    return np.asarray(hypergeom.pmf(counts, n_events, n_before, n_after))
