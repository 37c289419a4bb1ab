"""Tell bursts from the sustained firing of a moving animal, whose theta sequences are no replay."""

from collections.abc import Sequence

import numpy as np

FLANK = 0.5  # seconds; several theta cycles, in which an animal stays within a place field
LONGEST_BURST = 0.75  # seconds, unless slower replay is sought
MOST_IN_FLANK = 0.25  # of a burst's rate


def are_sustained(trains: Sequence[np.ndarray], bursts: np.ndarray, seconds: float) -> np.ndarray:
    """Which (n, 2) bursts have units that also fire just before, or just after.

    Rates are taken above each unit's mean over the `seconds` that were recorded. The order
    within a burst plays no part, so its test keeps its level.
    """
    edges = np.c_[bursts[:, 0] - FLANK, bursts, bursts[:, 1] + FLANK]
    usual, excess = np.median([len(train) for train in trains]), np.zeros((len(bursts), 3))
    for train in trains:
        rates = np.diff(train.searchsorted(edges)) / np.diff(edges)
        weight = (rates[:, [1]] > 0) / max(len(train), usual, 1)  # lest one fast unit decide
        excess += weight * (rates - len(train) / seconds)
    before, during, after = excess.T
    answer: np.ndarray = np.maximum(before, after) > MOST_IN_FLANK * np.maximum(during, 0)
    return answer
