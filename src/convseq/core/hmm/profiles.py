"""Each unit's profile along a chain, from its spikes in the chain's states.

A unit keeps its mean rate, or has any smooth profile, or has one field. Each account is weighed by
how well it predicts the unit's spikes, and by how many of the units bear it out.

Each lane is a unit. An account's row of `lifts` has its ratio less one in each state, then its fit
or its chance, and then its odds. `near` is the time around each state, for each width.
"""

from typing import Any

import numpy as np

from convseq.core.runtime.compiled import compiled, inner
from convseq.core.runtime.lanes import exp, larger, log, spread, tiled, total

_WIDTHS = (0.7, 1.6, 3.6)  # in states; the SDs of field that a unit may have
_HEIGHTS = (1.5, 5.0, 20.0)  # of a single field, in mean rates
_ROUNDS = 4  # in which the units settle how common each account is
_PRIOR_SPIKES = 0.5  # at the mean rate, which are added to every smoothed count
_REACH = 4.0  # SDs, beyond which a field is taken for nothing
ACCOUNTS = 6  # the mean rate; a profile of each width; and a field of each but the narrowest
_LEAST_LOG = -30.0

# Three curves at each lag: all widths' kernels, and then the log ratios in fields of each height.
_MIDDLE = int(_REACH * _WIDTHS[-1])
_KERNELS = np.exp(-0.5 * (np.arange(-_MIDDLE, _MIDDLE + 1)[:, None] / _WIDTHS) ** 2)
CURVES = np.array(
    [_KERNELS, *(np.log1p(np.outer(own, _HEIGHTS)) for own in _KERNELS.T[1:])], np.float32
)


@inner
def _sums(curves: np.ndarray, values: Any, centre: int) -> Any:
    """The values around a centre, summed under each of three curves."""
    first = second = third = spread(0)
    reach = len(curves) // 2
    for state in range(max(centre - reach, 0), min(centre + reach + 1, len(values))):
        own, value = curves[np.uint64(reach + state - centre)], values[np.uint64(state)]
        first += value * own[0]
        second += value * own[1]
        third += value * own[2]
    return first, second, third


@inner
def _profiles(curves: np.ndarray, seen: Any, time: Any, near: Any, usual: Any, lifts: Any) -> None:
    """Fills in the lifts of each width, and their fit: how well the other spikes predict each."""
    for width in range(3):
        lifts[width, len(seen)] = spread(0)
    for state in range(len(seen)):
        sums = _sums(curves, seen, state)
        for width in range(3):
            count = sums[width] + _PRIOR_SPIKES
            inverse = 1 / (near[width, state] * usual + _PRIOR_SPIKES)
            lift = lifts[width, state] = count * inverse - 1
            without_own = log(larger(count - 1, _PRIOR_SPIKES) * inverse)
            lifts[width, len(seen)] += without_own * seen[state] - lift * usual * time[state]


@inner
def _field(
    curves: np.ndarray, width: int, seen: Any, near: Any, usual: Any, fits: Any, lift: Any
) -> None:
    """The same for one field of a width, which may have any place and height."""
    stride, reach, size = int(_WIDTHS[width] + 0.5), int(_REACH * _WIDTHS[width]), len(seen)
    best, summed, count = spread(-np.inf), spread(0), 0
    for centre in range(0, size, stride):
        sums = _sums(curves[width][_MIDDLE - reach : _MIDDLE + reach + 1], seen, centre)
        for height in range(3):
            fits[height, centre] = sums[height] - near[centre] * usual * _HEIGHTS[height]
            best, count = larger(best, fits[height, centre]), count + 1
    for state in range(size):
        lift[state] = spread(0)
    for centre in range(0, size, stride):
        peak = spread(0)
        for height in range(3):
            odds = exp(larger(fits[height, centre] - best, _LEAST_LOG))
            summed, peak = summed + odds, peak + odds * _HEIGHTS[height]
        for state in range(max(centre - reach, 0), min(centre + reach + 1, size)):
            lift[np.uint64(state)] += peak * curves[0, np.uint64(_MIDDLE + state - centre), width]
    lift[size], inverse = best + log(summed / count), 1 / summed
    for state in range(size):
        lift[state] *= inverse


@inner
def _weigh(lifts: Any, size: int, real: Any, shares: Any) -> None:
    """Turn each account's fit into its posterior chance, with a prior that the units settle."""
    for tile in range(len(lifts)):
        best = lifts[tile, 0, size] = spread(0)
        for account in range(ACCOUNTS):
            best = larger(best, lifts[tile, account, size])
        for account in range(ACCOUNTS):
            lifts[tile, account, size + 1] = exp(
                larger(lifts[tile, account, size] - best, _LEAST_LOG)
            )
    for turn in range(_ROUNDS + 1):
        for account in range(ACCOUNTS):
            common = spread(0)
            for tile in range(len(lifts) if turn else 0):
                common += lifts[tile, account, size] * real[tile]
            shares[account] = spread(total(common) + 1e-3)
        for tile in range(len(lifts)):
            summed = spread(0)
            for account in range(ACCOUNTS):
                summed += lifts[tile, account, size + 1] * shares[account]
            for account in range(ACCOUNTS):
                lifts[tile, account, size] = (
                    lifts[tile, account, size + 1] * shares[account] / summed
                )


@compiled
def fill_ratios(
    curves: np.ndarray, spikes: np.ndarray, steps: np.ndarray, offsets: np.ndarray,
    units: np.ndarray, work: np.ndarray, chances: np.ndarray,
) -> None:  # fmt: skip
    """Turn (folds, states, units) weighted `spikes` into ratios to the mean rates.

    `steps` is the time in each state, and chain k has the states from ``offsets[k]`` on. `units`
    has their weighted mean rates, and one over their number. `chances` are those that a unit
    takes part, in the last chain and fold.
    """
    counts, (usual, real), room = tiled(spikes), (tiled(units[0]), tiled(units[1])), tiled(work)
    lifts, near, fits = room[1:], room[0][:3], room[0][3:]
    for chain in range(len(offsets) - 1):
        first, size = offsets[chain], offsets[chain + 1] - offsets[chain]
        seen = lifts[0, 0][:size]
        for fold in range(len(counts)):
            own, time = counts[fold][first:], steps[fold][first : first + size]
            for state in range(size):
                seen[state] = spread(time[state])
            for state in range(size):
                near[0, state], near[1, state], near[2, state] = _sums(curves[0], seen, state)
            for tile in range(len(lifts)):
                for state in range(size):
                    seen[state] = own[state, tile]
                _profiles(curves[0], seen, time, near, usual[tile], lifts[tile][1:])
                for width in range(1, 3):
                    _field(
                        curves, width, seen, near[width], usual[tile], fits, lifts[tile, 3 + width]
                    )
            _weigh(lifts, size, real, fits[0])
            for tile in range(len(lifts)):
                tiled(chances)[tile] = 1 - lifts[tile, 0, size]
                for state in range(size):
                    ratio = spread(1)
                    for account in range(1, ACCOUNTS):
                        ratio += lifts[tile, account, state] * lifts[tile, account, size]
                    own[state, tile] = ratio
