"""The emission model, for the fit, the scores of events and their nulls.

In state s, unit n's count x is Poisson with mean r[s, n] mu[n], where mu is its baseline rate and
r a rate ratio. The log-likelihood is taken relative to the baseline, and weighted:

    l[t, s] = beta sum_n w[n] (x[t, n] log r[s, n] - mu[n] (r[s, n] - 1))

w is one over the unit's Fano factor, as in a quasi-Poisson model. beta tempers the whole, since
units are not independent.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convseq.core.runtime.devices import floats


class Baseline(NamedTuple):
    """mu in spikes per step, w, and beta."""

    rate: np.ndarray
    weight: np.ndarray
    beta: float = 1.0

    @property
    def weighted_rate(self) -> np.ndarray:
        answer: np.ndarray = self.rate * self.weight
        return answer


class Terms(NamedTuple):
    """(..., states, units) nats: what each spike adds to l, and what each step adds."""

    per_spike: np.ndarray
    per_step: np.ndarray


def poisson_terms(ratios: np.ndarray, baseline: Baseline) -> Terms:
    """For (..., states, units) rate ratios."""
    weight = baseline.beta * baseline.weight
    return Terms(weight * np.log(ratios), weight * baseline.rate * (1 - ratios))


def emission_table(ratios: np.ndarray, baseline: Baseline, device: torch.device) -> Tensor:
    """Those terms on a device, as (folds, units + 1, states). A row of `Counts` times this is l."""
    by_unit = floats(ratios, device).mT
    weight = floats(baseline.beta * baseline.weight, device)
    rate = weight * floats(baseline.rate, device)
    per_step = rate @ (1 - by_unit)
    return torch.cat([by_unit.log().mul_(weight[:, None]), per_step[:, None]], 1).contiguous()


def expected_log_likelihood(
    statistics: np.ndarray, ratios: np.ndarray, baseline: Baseline
) -> np.ndarray:
    """For each state, the sum of l over the steps behind (folds, states, units + 1) statistics."""
    per_spike, per_step = poisson_terms(ratios, baseline)
    terms = per_spike * statistics[..., :-1] + per_step * statistics[..., -1:]
    answer: np.ndarray = terms.sum(0).sum(1)
    return answer
