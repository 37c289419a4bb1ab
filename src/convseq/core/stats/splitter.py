"""The claim that a unit fires more on one route than on another, in a stretch that they share.

Under the null its count there depends on the pace and drifts, but does not depend on the route.
"""

import numpy as np
from scipy.special import stdtr

_NEAR = 3  # events; the furthest apart that two are paired
_LEAST_PAIRS = 5


def neighbouring_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, pairs) indices into two routes' event times, of events that are near in their order.

    No event is used twice. Routes that were run in two blocks give too few pairs for a test.
    """
    order = np.argsort(np.r_[first, second], kind="stable")
    route, free, pairs = order >= len(first), np.ones(len(order), bool), []
    for lag in range(1, _NEAR + 1):
        for place in np.flatnonzero(route[:-lag] != route[lag:]):
            if free[both := [place, place + lag]].all():
                free[both] = False
                pairs.append(np.sort(order[both]))
    answer: np.ndarray = (np.reshape(pairs, (-1, 2)).astype(int) - [0, len(first)]).T
    return answer


def paired_p_values(first: np.ndarray, second: np.ndarray, log_pace: np.ndarray) -> np.ndarray:
    """Each unit's two-sided p-value, from two routes' (ways to count, pairs, units) spikes.

    The differences of their roots are regressed on each pair's log ratio of durations, and the
    intercept gets Student's test. The way of counting that shows least decides.
    """
    if (n_pairs := len(log_pace)) < _LEAST_PAIRS:
        return np.full(first.shape[2], np.nan)
    differences = np.sqrt(first + 0.375) - np.sqrt(second + 0.375)
    design = np.c_[np.ones(n_pairs), log_pace]
    inverse = np.linalg.pinv(design)
    fitted = inverse @ differences
    variance = np.square(differences - design @ fitted).sum(1) / (n_pairs - 2)
    # A few small counts may agree exactly by chance, so they vary at least as Poisson counts do.
    mean = (first + second).mean(1) / 2
    variance = np.maximum(variance, mean / (2 * mean + 1.5)) + 1e-12
    t = fitted[:, 0] / np.sqrt(variance * np.square(inverse[0]).sum())
    least = np.maximum(np.maximum(t.min(0), -t.max(0)), 0)
    answer: np.ndarray = 2 * stdtr(n_pairs - 2, -least)
    return answer
