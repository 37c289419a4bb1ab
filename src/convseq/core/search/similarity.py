"""How alike two chains are: the cosine of their patterns, after dynamic time warping."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from convseq.core.hmm.alignment import interpolated
from convseq.core.hmm.em import Fit
from convseq.core.runtime.compiled import compiled

_CENTRING = 0.9  # the share of a chain's average rates that is left out of its pattern
_LAG = 2  # states; about the width of a field


def pattern(fit: Fit, k: int) -> np.ndarray:
    """Chain k's (states, units) rates with their variance stabilised, of norm 1."""
    rate, weight, _ = fit.model.baseline
    states = slice(*fit.parameters.transitions.offsets[k : k + 2])
    roots = np.sqrt(fit.parameters.ratios[:, states].mean(0) * rate)
    roots = (roots - np.sqrt(fit.counts.mean)) * np.sqrt(weight)
    roots -= _CENTRING * roots.mean(0)
    answer: np.ndarray = roots / (np.linalg.norm(roots) + 1e-9)
    return answer


def direction_cosine(fit: Fit, j: int, k: int) -> float:
    """The cosine between two chains' matrices of which unit fires before which: -1 if reversed.

    With x[s] the pattern in state s, that matrix is the sum of x[s] x[s + lag]' less its transpose.
    """

    def product(first: np.ndarray, second: np.ndarray) -> float:
        cosines, early, late = first @ second.T, slice(-_LAG), slice(_LAG, None)
        alike = cosines[early, early] * cosines[late, late]
        return float((alike - cosines[early, late] * cosines[late, early]).sum())

    a, b = pattern(fit, j), pattern(fit, k)
    return float(product(a, b) / np.sqrt(max(product(a, a) * product(b, b), 1e-18)))


class Pair(NamedTuple):
    """Two chains' cosine, and the (n, 2) `path` of their matching states."""

    cosine: float
    commoner: int
    other: int
    path: np.ndarray

    def warped(self, entry_times: np.ndarray, n_states: int) -> np.ndarray:
        """The other chain's entry times, as those of the commoner one's `n_states`."""
        return self._at(entry_times, np.arange(n_states + 1.0))

    def over_both(self, ours: np.ndarray, theirs: np.ndarray) -> list[np.ndarray]:
        """Both chains' entry times in the commoner one's states, as far as either reaches."""
        lead, trail = self.path[[0, -1]] @ [1, -1]
        places = np.arange(min(lead, 0), max(trail + theirs.shape[1], ours.shape[1]), dtype=float)
        return [interpolated(ours, places), self._at(theirs, places)]

    def _at(self, entry_times: np.ndarray, places: np.ndarray) -> np.ndarray:
        ours, theirs = self.path.T + 0.5
        beyond = places - np.clip(places, ours[0], ours[-1])
        return interpolated(entry_times, np.interp(places, ours, theirs) + beyond)


def similar_pairs(fit: Fit, least: float) -> list[Pair]:
    """Those whose cosine exceeds `least`, the most alike first."""
    offsets, n_events = fit.parameters.transitions.offsets, list(map(len, fit.path.spans))
    if len(n_events) < 2:
        return []
    patterns = np.concatenate([pattern(fit, k) for k in range(len(n_events))])
    all_products, pairs = patterns @ patterns.T, []
    by_count = sorted(range(len(n_events)), key=lambda k: -n_events[k])
    for a, b in combinations((k for k in by_count if n_events[k] > 1), 2):
        products = all_products[offsets[a] : offsets[a + 1], offsets[b] : offsets[b + 1]]
        # The second is also stretched to the first's length, in case its pace is quite another.
        for count in sorted(set(products.shape)):
            states = ((np.arange(count) + 0.5) * products.shape[1] / count).astype(int)
            total, path = time_warp(products.take(states, 1))
            if (cosine := total * np.sqrt(products.shape[1] / count)) > least:
                path = np.stack([path[:, 0], states[path[:, 1]]], 1)
                pairs.append(Pair(cosine, a, b, path))
    return sorted(pairs, key=lambda pair: -pair.cosine)


def time_warp(products: np.ndarray) -> tuple[float, np.ndarray]:
    """The highest sum along a path from edge to edge, at half to twice the pace, and that path."""
    rows, columns = products.shape
    sums, moves = np.zeros((rows + 2, columns + 2)), np.zeros((rows, columns), np.int32)
    path = np.zeros((rows, 2), np.int32)
    best, count = _fill_warp(products, sums, moves, path)
    return best, path[:count][::-1]


@compiled
def _fill_warp(
    products: np.ndarray, sums: np.ndarray, moves: np.ndarray, path: np.ndarray
) -> tuple[float, int]:
    rows, columns = products.shape
    best, row, column = -np.inf, 0, 0
    for i in range(rows):
        for j in range(columns):
            total = sums[i + 1, j + 1] + products[i, j]
            # A state that faces two counts a little under the root of two times, as in a cosine.
            wide = sums[i + 1, j] + 0.68 * (products[i, j] + products[i, j - 1])
            tall = sums[i, j + 1] + 0.68 * (products[i, j] + products[i - 1, j])
            if j > 0 and wide > total:
                total, moves[i, j] = wide, 1
            if i > 0 and tall > total:
                total, moves[i, j] = tall, 2
            sums[i + 2, j + 2] = total
            if (i == rows - 1 or j == columns - 1) and total > best:
                best, row, column = total, i, j
    count = 0
    while row >= 0 and column >= 0:
        path[count, 0], path[count, 1], move = row, column, moves[row, column]
        row, column, count = row - 1 - (move == 2), column - 1 - (move == 1), count + 1
    return best, count
