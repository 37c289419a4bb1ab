"""Each unit's rate in each state, as estimated without the fold that it is to predict.

Totals are (folds, states, units + 1): each unit's spikes, and last the steps spent in the state.
Rates are given as ratios to the unit's mean rate.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch.nn.functional import pad

_WIDTHS = (0.7, 1.6, 3.6)  # in states; the SDs of field that a unit may have
_HEIGHTS = (1.5, 5.0, 20.0)  # of a single field, in mean rates
_ROUNDS = 4  # in which the units settle how common each account is
_BATCH_CELLS = 60_000  # of totals; more would not stay in the cache
_PRIOR_SPIKES = 0.5  # at the mean rate, which are added to every smoothed count


class Units(NamedTuple):
    """Each unit's mean count per step, and the weight of its evidence."""

    mean: torch.Tensor
    weight: torch.Tensor


def others(totals: torch.Tensor) -> torch.Tensor:
    """For each fold, the totals of the other folds."""
    return (totals.sum(0) - totals).clamp_(min=0)


def of_chains(totals: list[torch.Tensor], units: Units) -> list[torch.Tensor]:
    """Each chain's ratios. Small ones are padded and stacked, since each call has its cost."""
    waiting, ratios = sorted(range(len(totals)), key=lambda k: -totals[k].shape[1]), list(totals)
    while waiting:
        folds, size, columns = totals[waiting[0]].shape
        count = _BATCH_CELLS // (folds * size * columns) + 1
        batch, waiting = waiting[:count], waiting[count:]
        stacked = torch.cat([pad(totals[k], (0, 0, 0, size - totals[k].shape[1])) for k in batch])
        ends = [totals[k].shape[1] for k in batch for _ in range(folds)]
        for k, own in zip(batch, chain_ratios(stacked, units, ends)[0].split(folds), strict=True):
            ratios[k] = own[:, : totals[k].shape[1]]
    return ratios


def chain_ratios(
    totals: torch.Tensor, units: Units, ends: list[int]
) -> tuple[torch.Tensor, torch.Tensor]:
    """Ratios along a chain, and the (folds, units) chance that a unit takes part in it.

    A unit keeps its mean rate, or has one field, or has any smooth profile. Each account is
    weighed by how well it predicts the unit's spikes, and by how many of the units bear it out.
    Each fold's states from its place in `ends` on are padding.
    """
    folds, size, _ = totals.shape
    kernels, fields = _profiles(size, totals.device)
    # With the states first, each product below is one of two matrices.
    time, usual = totals[..., -1].T, units.mean * units.weight
    seen = (totals[..., :-1].transpose(0, 1) * units.weight).reshape(size, -1)
    expected = (time[..., None] * usual).reshape(size, -1)

    near = (kernels @ seen).add_(_PRIOR_SPIKES).view(len(_WIDTHS), size, -1)
    due = ((kernels @ time)[..., None] * usual).add_(_PRIOR_SPIKES).view_as(near)
    smooth = (near / due).sub_(1)
    without_own = near.sub_(1).clamp_(min=_PRIOR_SPIKES).div_(due).log_()
    fit = without_own.mul_(seen).addcmul_(smooth, expected, value=-1).sum(1)
    lifts, gains = list(smooth), [torch.zeros_like(fit[:1]), fit]
    limits = torch.tensor(ends, device=totals.device)
    for centres, profiles, logs in fields:
        inside = centres[:, None] < limits
        prior = (inside.float() / inside.sum(0)).log()[..., None]
        cost = torch.addcmul(-prior, (profiles @ time)[..., None], usual).flatten(1)
        fits = cost.addmm_(logs, seen, beta=-1)
        best = fits.amax(0, keepdim=True)
        odds = fits.sub_(best).clamp_(min=-30).exp_()
        total = odds.sum(0, keepdim=True)
        lifts.append((profiles.T @ odds).div_(total))
        gains.append(best + total.log())

    chances = _weighed(torch.cat(gains).view(-1, folds, len(usual)))
    ratios = torch.ones_like(seen)
    for lift, chance in zip(lifts, chances[1:].flatten(1), strict=True):
        ratios.addcmul_(lift, chance)
    return ratios.view(size, folds, -1).transpose(0, 1), 1 - chances[0]


def _weighed(gains: torch.Tensor) -> torch.Tensor:
    """The posterior chance of (accounts, folds, units), with a prior that the units settle."""
    odds = (gains - gains.amax(0)).clamp_(min=-30).exp_()
    chances = odds / odds.sum(0)
    for _ in range(_ROUNDS):
        chances = odds * chances.mean(2, keepdim=True).add_(1e-3)
        chances /= chances.sum(0)
    return chances


@lru_cache(maxsize=64)
def _profiles(
    size: int, device: torch.device
) -> tuple[torch.Tensor, list[tuple[torch.Tensor, ...]]]:
    """The smoothing kernels, stacked; and for each width the fields' centres, shapes and logs."""
    kernels = [_kernel(size, width, device) for width in _WIDTHS]
    fields = [
        torch.cat([height * _kernel(size, width, device)[:: round(width)] for height in _HEIGHTS])
        for width in _WIDTHS[1:]  # a narrower field is plain to see anyway
    ]
    return torch.cat(kernels), [(own.argmax(1), own, own.log1p()) for own in fields]


def state_ratios(totals: torch.Tensor, units: Units) -> torch.Tensor:
    """Ratios in states that stand alone, each drawn to 1 by as much as chance would move it."""
    seen = totals[..., :-1] * units.weight + 1
    expected = totals[..., -1:] * (units.mean * units.weight) + 1
    deviance = 2 * (seen * (seen / expected).log() - seen + expected)
    return 1 + (seen / expected - 1) * (1 - 1 / deviance.clamp(min=1))


def table_of(ratios: torch.Tensor, units: Units) -> torch.Tensor:
    """Poisson log-likelihood ratios to the mean rates: of each spike, and last of a step."""
    per_step = (1 - ratios) @ (units.mean * units.weight)
    return torch.cat([ratios.log() * units.weight, per_step[..., None]], -1)


def orderless(ratios: torch.Tensor, span: float, units: Units) -> torch.Tensor:
    """A chain's ratios, with which units fire smoothed over `span` states, but not how much."""
    kernel, usual = _kernel(ratios.shape[1], span, ratios.device), units.mean * units.weight
    blurred = kernel / kernel.sum(1, keepdim=True) @ ratios
    lift, precision = blurred - 1, usual / blurred
    envelope = ((ratios - 1) * lift * precision).sum(2) / (lift**2 * precision + 1e-9).sum(2)
    blurred = (1 + lift * envelope[..., None].clamp(min=0)).maximum(blurred / 10)
    return blurred * (ratios @ usual / (blurred @ usual))[..., None]


def _kernel(size: int, bandwidth: float, device: torch.device) -> torch.Tensor:
    states = torch.arange(size, dtype=torch.float32, device=device) / bandwidth
    return (-0.5 * (states[:, None] - states).square_().clamp_(max=60)).exp_()
