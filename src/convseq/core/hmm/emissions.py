"""Each unit's rate in each state, as estimated without the fold that it is to predict.

Totals are (folds, states, units + 1): each unit's spikes, and last the steps spent in the state.
Rates are given as ratios to the unit's mean rate. All are float32.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from convseq.core.hmm import profiles as fields
from convseq.core.runtime.lanes import LANES, room


class Units(NamedTuple):
    """Each unit's mean count per step, and the weight of its evidence."""

    mean: np.ndarray
    weight: np.ndarray


def others(totals: np.ndarray) -> np.ndarray:
    """For each fold, the totals of the other folds."""
    answer: np.ndarray = totals.sum(0) - totals
    return answer


def of_chains(totals: np.ndarray, sizes: list[int], units: Units) -> tuple[np.ndarray, np.ndarray]:
    """The ratios along chains that lie end to end, and each unit's chance of a part in the last."""
    (folds, n_states, _), n_units = totals.shape, len(units.mean)
    ratios, about = room(folds, n_states, n_units), room(3, n_units)
    np.multiply(totals[..., :-1], units.weight, out=ratios[..., :n_units])
    about[0, :n_units], about[1, :n_units] = units.mean * units.weight, 1 / n_units
    longest = max(*sizes, fields.ACCOUNTS)
    work = room(about.shape[1] // LANES + 1, fields.ACCOUNTS, (longest + 2) * LANES)
    time, offsets = np.ascontiguousarray(totals[..., -1]), np.array([0, *sizes]).cumsum()
    fields.fill_ratios(fields.CURVES, ratios, time, offsets, about, work, about[2])
    return ratios[..., :n_units], about[2, :n_units]


def state_ratios(totals: np.ndarray, units: Units) -> np.ndarray:
    """Ratios in states that stand alone, each drawn to 1 by as much as chance would move it."""
    seen = totals[..., :-1] * units.weight + 1
    expected = totals[..., -1:] * (units.mean * units.weight) + 1
    ratios = seen / expected
    deviance = 2 * (seen * np.log(ratios) - seen + expected)
    answer: np.ndarray = 1 + (ratios - 1) * (1 - 1 / np.maximum(deviance, 1))
    return answer


def table_of(ratios: np.ndarray, units: Units) -> np.ndarray:
    """Poisson log-likelihood ratios to the mean rates: of each spike, and last of a step."""
    per_step = (1 - ratios) @ (units.mean * units.weight)
    return np.concatenate([np.log(ratios) * units.weight, per_step[..., None]], -1)


def orderless(ratios: np.ndarray, span: float, units: Units) -> np.ndarray:
    """A chain's ratios, with which units fire smoothed over `span` states, but not how much."""
    usual, blurred = units.mean * units.weight, _smoother(ratios.shape[1], span) @ ratios
    lift = blurred - 1
    weighed = lift / blurred
    envelope = ((ratios - 1) * weighed) @ usual / ((lift * weighed) @ usual + 1e-9 * len(usual))
    blurred = np.maximum(1 + lift * np.maximum(envelope[..., None], 0), blurred / 10)
    answer: np.ndarray = blurred * (ratios @ usual / (blurred @ usual))[..., None]
    return answer


@lru_cache(maxsize=64)
def _smoother(size: int, span: float) -> np.ndarray:
    states = np.arange(size, dtype=np.float32) / span
    kernel = np.exp(-0.5 * np.minimum((states[:, None] - states) ** 2, 60))
    answer: np.ndarray = kernel / kernel.sum(1, keepdims=True)
    return answer
