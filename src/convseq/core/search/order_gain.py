"""How much of a chain's log-likelihood is owed to the order in which its units fire.

A burst of all of its units at once owes none.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from convseq.core.hmm.em import Fit
from convseq.core.hmm.emissions import Baseline, expected_log_likelihood
from convseq.core.hmm.model import held_out_ratios

CLEAR_ORDER = 3.0  # nats per event that a chain owes to its order, if that is plain to see
_BLUR = 6.0  # states; rates that are smoothed this much no longer tell where an event has got to


class Gains(NamedTuple):
    """A chain's statistics and held-out rate ratios. Gains are nats over the baseline, by state."""

    statistics: np.ndarray
    ratios: np.ndarray
    baseline: Baseline

    def under(self, ratios: np.ndarray) -> np.ndarray:
        return expected_log_likelihood(self.statistics, ratios, self.baseline)

    def whole(self) -> np.ndarray:
        return self.under(self.ratios)

    def unordered(self, blur: float = _BLUR) -> np.ndarray:
        """With which units fire smoothed over `blur` states, but not how much they fire in all."""
        rate, ratios = self.baseline.weighted_rate, self.ratios
        blurred = _smoother(ratios.shape[1], blur) @ ratios
        lift = blurred - 1
        weights = lift / blurred
        # Each state's own lift is regressed on the blurred one.
        slope = ((ratios - 1) * weights) @ rate / ((lift * weights) @ rate + 1e-9 * len(rate))
        blurred = np.maximum(1 + lift * np.maximum(slope[..., None], 0), blurred / 10)
        return self.under(blurred * (ratios @ rate / (blurred @ rate))[..., None])

    def of_order(self, blur: float = _BLUR) -> float:
        """The nats in all that are lost with that smoothing."""
        return float((self.whole() - self.unordered(blur)).sum())


def gains_of(fit: Fit, chains: list[np.ndarray]) -> list[Gains]:
    """For the (folds, states, units + 1) statistics of some chains."""
    baseline = fit.model.baseline
    ratios = held_out_ratios(chains, baseline, fit.counts.device)
    return [Gains(*pair, baseline) for pair in zip(chains, ratios, strict=True)]


@lru_cache(maxsize=64)
def _smoother(size: int, sd: float) -> np.ndarray:
    states = np.arange(size, dtype=np.float32) / sd
    kernel = np.exp(-0.5 * np.minimum((states[:, None] - states) ** 2, 60))
    answer: np.ndarray = kernel / kernel.sum(1, keepdims=True)
    return answer
