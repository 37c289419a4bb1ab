"""Each unit's rate in each state, as estimated without the fold that it is to predict.

Totals are (folds, states, units + 1): each unit's spikes, and last the steps spent in the state.
Rates are given as ratios to the unit's mean rate.
"""

from typing import NamedTuple

import torch

_WIDTHS = (0.7, 1.6, 3.6)  # in states; the SDs of field that a unit may have
_HEIGHTS = (1.5, 5.0, 20.0)  # of a single field, in mean rates
_ROUNDS = 6  # in which the units settle how common each account is
_PRIOR_SPIKES = 0.5  # at the mean rate, which are added to every smoothed count


class Units(NamedTuple):
    """Each unit's mean count per step, and the weight of its evidence."""

    mean: torch.Tensor
    weight: torch.Tensor


def others(totals: torch.Tensor) -> torch.Tensor:
    """For each fold, the totals of the other folds."""
    return (totals.sum(0) - totals).clamp_(min=0)


def chain_ratios(totals: torch.Tensor, units: Units) -> tuple[torch.Tensor, torch.Tensor]:
    """Ratios along a chain, and the (folds, units) chance that a unit takes part in it.

    A unit keeps its mean rate, or has one field, or has any smooth profile. Each account is
    weighed by how well it predicts the unit's spikes, and by how many of the units bear it out.
    """
    time, usual = totals[..., -1:], units.mean * units.weight
    seen, size = totals[..., :-1] * units.weight, totals.shape[1]
    ratios, gains = [torch.ones_like(seen)], [torch.zeros_like(seen[:, :1])]
    for width in _WIDTHS:
        kernel = _kernel(size, width, totals.device)
        near, due = kernel @ seen + _PRIOR_SPIKES, kernel @ time * usual + _PRIOR_SPIKES
        without_own = ((near - 1).clamp_(min=_PRIOR_SPIKES) / due).log_()
        ratios.append(near / due)
        gains.append((seen * without_own - time * usual * (ratios[-1] - 1)).sum(1, keepdim=True))

        fields = torch.cat([height * kernel[:: round(width)] for height in _HEIGHTS])
        fits = fields.log1p() @ seen - fields @ time * usual
        best = fits.amax(1, keepdim=True)
        odds = (fits - best).clamp_(min=-30).exp_()
        total = odds.sum(1, keepdim=True)
        ratios.append(1 + fields.T @ odds / total)
        gains.append(best + (total / len(fields)).log())
    gain = torch.stack(gains)
    chances = (gain - gain.amax(0)).clamp_(min=-30).exp_()
    shares = torch.ones_like(chances[..., :1])
    for _ in range(_ROUNDS):
        shares = (chances * shares / (chances * shares).sum(0)).mean(3, keepdim=True) + 1e-3
    chances = chances * shares / (chances * shares).sum(0)
    return (torch.stack(ratios) * chances).sum(0), 1 - chances[0, :, 0]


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


def blurred(ratios: torch.Tensor, span: float) -> torch.Tensor:
    """A chain's ratios, smoothed over `span` states."""
    kernel = _kernel(ratios.shape[1], span, ratios.device)
    return kernel / kernel.sum(1, keepdim=True) @ ratios


def _kernel(size: int, bandwidth: float, device: torch.device) -> torch.Tensor:
    states = torch.arange(size, dtype=torch.float32, device=device) / bandwidth
    return (-0.5 * (states[:, None] - states).square_().clamp_(max=60)).exp_()
