"""The M-step of the emissions: rate ratios from sufficient statistics.

Statistics are (folds, states, units + 1): each unit's expected spikes, and last the expected steps.
Below, y is a unit's weighted spikes in each state, and e those that its baseline rate would give.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convseq.core.hmm.emissions import Baseline
from convseq.core.runtime.devices import floats

_WIDTHS = (0.7, 1.6, 3.6)  # SDs of the smoothing kernels, in states; fields have the last two
_HEIGHTS = (1.5, 5.0, 20.0)  # of a single field, in baseline rates
_PRIOR_SPIKES = 0.5  # the shape of a gamma prior with mean 1 on each smoothed ratio
_PRIOR_ITERATIONS = 4  # of empirical Bayes, for how common each kind of tuning is
_BATCH_CELLS = 2**17  # states times folds times units, so that a batch stays in the cache


class ChainRates(NamedTuple):
    """(folds, states, units) rate ratios, and the (folds, units) probability of any tuning."""

    ratios: np.ndarray
    tuned: np.ndarray


def other_folds(statistics: np.ndarray) -> np.ndarray:
    """For each fold, the statistics of the other folds."""
    answer: np.ndarray = statistics.sum(0) - statistics
    return answer


def background_ratios(statistics: np.ndarray, baseline: Baseline) -> np.ndarray:
    """(y + 1) / (e + 1), shrunk towards 1 by the James-Stein factor 1 - 1 / deviance."""
    seen = statistics[..., :-1] * baseline.weight + 1
    expected = statistics[..., -1:] * baseline.weighted_rate + 1
    ratios = seen / expected
    deviance = 2 * (seen * np.log(ratios) - seen + expected)
    answer: np.ndarray = 1 + (ratios - 1) * (1 - 1 / np.maximum(deviance, 1))
    return answer


def chain_rates(
    chains: list[np.ndarray], baseline: Baseline, device: torch.device
) -> list[ChainRates]:
    """The rates along each of some chains. Those of about the same length share a batch."""
    waiting = sorted(range(len(chains)), key=lambda k: -chains[k].shape[1])
    rates = dict[int, ChainRates]()
    while waiting:
        longest = chains[waiting[0]].size
        batch = [k for k in waiting[: _BATCH_CELLS // longest + 1] if 2 * chains[k].size > longest]
        found = _batch_rates([chains[k] for k in batch], baseline, device)
        rates.update(zip(batch, found, strict=True))
        del waiting[: len(batch)]
    return [rates[k] for k in range(len(chains))]


def _batch_rates(
    chains: list[np.ndarray], baseline: Baseline, device: torch.device
) -> list[ChainRates]:
    """A unit is untuned, or has any smooth profile, or has one field.

    Its ratios are the posterior mean over those hypotheses. The first chain is the longest.
    """
    (folds, length, columns), sizes = chains[0].shape, [chain.shape[1] for chain in chains]
    stacked: np.ndarray = np.zeros((length, len(chains), folds, columns), np.float32)
    for k, chain in enumerate(chains):
        stacked[: sizes[k], k] = chain.transpose(1, 0, 2)
    stacked = stacked.reshape(length, -1, columns)
    spikes = floats(stacked[..., :-1] * baseline.weight, device)
    steps, rate = floats(stacked[..., -1], device), floats(baseline.weighted_rate, device)
    exists = floats(np.arange(length)[:, None] < np.repeat(sizes, folds), device)

    kernels, fields = _kernels(length, device)
    hypotheses = [_smooth_profiles(spikes, steps, rate, kernels)]
    hypotheses += [_one_field(spikes, steps, rate, exists, field) for field in fields]
    posterior = _posterior(torch.cat([log_odds for _, log_odds in hypotheses]))
    ratios = torch.ones_like(spikes)
    lifts = (lift for several, _ in hypotheses for lift in several)
    for lift, probability in zip(lifts, posterior[1:], strict=True):
        ratios.addcmul_(lift, probability)

    found = ratios.cpu().numpy().reshape(length, len(chains), folds, -1).transpose(1, 2, 0, 3)
    tuned = 1 - posterior[0].cpu().numpy().reshape(len(chains), folds, -1)
    return [ChainRates(found[k, :, :size], tuned[k]) for k, size in enumerate(sizes)]


def _product(matrix: Tensor, values: Tensor) -> Tensor:
    """A matrix over states, applied to (states, batch, units) values."""
    return (matrix @ values.flatten(1)).view(-1, *values.shape[1:])


def _smooth_profiles(
    spikes: Tensor, steps: Tensor, rate: Tensor, kernels: Tensor
) -> tuple[Tensor, Tensor]:
    """For each kernel K: r - 1, with r = (K y + a) / (K e + a), and its log odds against r = 1.

    The odds are a leave-one-spike-out likelihood ratio.
    """
    shape = (-1, *spikes.shape)
    seen = _product(kernels, spikes).add_(_PRIOR_SPIKES).view(shape)
    expected = ((kernels @ steps)[..., None] * rate).add_(_PRIOR_SPIKES).view(shape)
    lift = (seen / expected).sub_(1)
    terms = seen.sub_(1).clamp_(min=_PRIOR_SPIKES).div_(expected).log_().mul_(spikes)
    return lift, terms.addcmul_(lift, steps[..., None] * rate, value=-1).sum(1)


class _Fields(NamedTuple):
    """Gaussian fields of one width: r - 1 and log r, as (fields, states), and each one's centre."""

    lift: Tensor
    log_ratio: Tensor
    centre: Tensor


def _one_field(
    spikes: Tensor, steps: Tensor, rate: Tensor, exists: Tensor, fields: _Fields
) -> tuple[Tensor, Tensor]:
    """The posterior mean of r - 1 over all places and heights, and their Bayes factor's log."""
    log_odds = _product(fields.log_ratio, spikes)
    log_odds.addcmul_((fields.lift @ steps)[..., None], rate, value=-1)
    within = exists[fields.centre][..., None]
    best = log_odds.mul_(within).amax(0)
    odds = log_odds.sub_(best).clamp_(min=-30).exp_().mul_(within)
    total = odds.sum(0)
    lift = _product(fields.lift.T, odds).div_(total)
    return lift[None], (best + (total / within.sum(0)).log())[None]


def _posterior(log_odds: Tensor) -> Tensor:
    """(1 + hypotheses, batch, units), the untuned first. The units of a chain share a prior."""
    log_odds = torch.cat([torch.zeros_like(log_odds[:1]), log_odds])
    odds = (log_odds - log_odds.amax(0)).clamp_(min=-30).exp_()
    posterior = odds / odds.sum(0)
    for _ in range(_PRIOR_ITERATIONS):
        posterior = odds * posterior.mean(2, keepdim=True).add_(1e-3)
        posterior /= posterior.sum(0)
    return posterior


@lru_cache(maxsize=48)
def _kernels(length: int, device: torch.device) -> tuple[Tensor, list[_Fields]]:
    """The smoothing kernels, one above the other, and the fields of each width."""
    states = np.arange(length)
    distances = [np.abs(states[:, None] - states) / width for width in _WIDTHS]
    kernels = [np.exp(-0.5 * distance**2) * (distance <= 4) for distance in distances]
    fields = []
    for width, kernel in zip(_WIDTHS[1:], kernels[1:], strict=True):
        centres = states[:: round(width)]
        lift = np.concatenate([height * kernel[centres] for height in _HEIGHTS])
        centre = torch.from_numpy(np.tile(centres, len(_HEIGHTS))).to(device)
        fields.append(_Fields(floats(lift, device), floats(np.log1p(lift), device), centre))
    return floats(np.concatenate(kernels), device), fields
