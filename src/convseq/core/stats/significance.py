"""Test a template on data that it was not fitted to."""

from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from scipy.signal import oaconvolve
from scipy.special import logsumexp

from convseq.core.kernel.timeline import power_of_two
from convseq.core.model.background import Activity
from convseq.core.model.pursue import NATURAL, Pace, candidates, nearby, scan
from convseq.core.model.templates import Template, gaussian

_GROUPS = 8
_TURNS = np.arange(32) / 32
_BETS = np.array([0.3, 1.0])  # powers of the likelihood; the cautious one limits a bad guess's cost


def log_evidence(activity: Activity, template: Template, event_rate: float) -> float:
    """The log of an e-value against the null that the members fire independently.

    The members are taken a group at a time. Earlier groups say where events are likely, which
    predicts when the next group fires. Each of its trains is then compared, block by block, with
    every rotation of itself. Under the null no rotation is special, so each ratio has mean 1,
    and so has their product. By Markov's inequality, one over the product is a p-value.
    """
    excerpt, background = activity.excerpt, activity.background
    stride = power_of_two(template.typical_jitter)
    half = int(template.reach / stride) + 1
    offsets, n_cells = np.arange(-half, half + 1) * stride, excerpt.length // stride + 1
    extent, n_blocks = int(template.duration / stride) | 1, len(activity.blocks())
    score, gains, members = np.zeros(n_cells), [], template.members_in_order()
    for group in range(min(_GROUPS, len(members))):
        units = np.sort(members[group::_GROUPS])
        spikes = np.flatnonzero(np.isin(excerpt.unit, units))
        row = np.searchsorted(units, excerpt.unit[spikes])
        lag, rate, mass = (
            template.lag[units, None],
            background.rate[units, None],
            background.mass[units],
        )
        widths = np.hypot(template.jitter[units, None], 0.1 * lag)
        bumps = template.size[units, None] * gaussian(offsets - lag, widths)
        weight = mass[row] * activity.unexplained(spikes)
        if group:
            odds = event_rate * stride * np.exp(np.minimum(score, 15))
            likely = odds / (
                1 + np.maximum(extent * uniform_filter1d(odds, extent, mode="constant"), odds)
            )
            predicted = np.maximum(oaconvolve(likely[None], bumps, axes=1)[:, half:-half], 0) / rate
            tested = activity.deaf_to(units)
            times = tested.rotated(spikes, _TURNS)
            times[:, 0] = excerpt.time[spikes]
            fit = weight[:, None] * np.log1p(
                predicted[row[:, None], times // stride] / tested.gain_at(times)
            )
            trains, train = np.unique(
                row * n_blocks + activity.block_of(spikes), return_inverse=True
            )
            bets = _BETS[:, None, None] * np.stack([np.bincount(train, turn) for turn in fit.T], 1)
            ratios = np.exp(bets[:, :, 0] - logsumexp(bets, 2)) * len(_TURNS)
            gains += np.bincount(
                trains // n_blocks, np.log(ratios.mean(0) + 1e-300), len(units)
            ).tolist()
        counts = np.bincount(
            row * n_cells + excerpt.time[spikes] // stride, weight, len(units) * n_cells
        )
        filters = np.log1p(bumps / rate)[:, ::-1]
        score += oaconvolve(counts.reshape(len(units), -1), filters, axes=1)[:, half:-half].sum(0)
        score -= mass @ template.size[units]
    # Two coupled units, or one that was sorted twice, are not a sequence: the best is left out.
    return float(sum(gains) - max(*gains, 0))


def order_z(activity: Activity, template: Template, device: torch.device) -> float:
    """How much better than chance the members keep their order within events, in SDs.

    Spikes that helped to place an event would favour the template's order, so half of the
    members place the events and the other half are tested. A handful of members are too few for
    that, and place the events together with no regard to order.
    """
    members = template.members_in_order()
    if len(members) >= 8:
        halves = (members[::2], members[1::2])
        trials = [(template.restricted(a), b, NATURAL) for a, b in (halves, halves[::-1])]
    else:
        width = np.hypot(template.lag[members].std(), template.typical_jitter)
        blind = replace(template, lag=0 * template.lag, jitter=np.full_like(template.lag, width))
        trials = [(blind, members, Pace((1.0,)))]
    scores = []
    for locator, tested, pace in trials:
        events = candidates(activity, locator, pace, scan(activity, locator, pace, device))
        events = events[events.score > 2]
        reach = np.quantile(np.abs(template.lag[members]), 0.9) + template.typical_jitter
        event, spike, offset = nearby(activity, events, reach, template.restricted(tested).member)
        n_units, weight = len(template.lag), activity.unexplained(spike)
        keys, cell = np.unique(event * n_units + activity.excerpt.unit[spike], return_inverse=True)
        times = np.bincount(cell, weight * offset / events.stretch[event]) / np.bincount(
            cell, weight
        )
        ranks = np.argsort(np.argsort(np.where(template.member, template.lag, np.inf)))
        scores.append(_correlation_z(keys // n_units, times, ranks[keys % n_units]))
    return float(np.mean(scores))


def _correlation_z(group: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """The summed within-group covariance, over its exact SD under permutation within groups."""
    sizes = np.maximum(np.bincount(group), 1)
    first, second = (x - (np.bincount(group, x) / sizes)[group] for x in (first, second))
    variance = (
        np.bincount(group, first**2) * np.bincount(group, second**2) / np.maximum(sizes - 1, 1)
    )
    return float(first @ second / np.sqrt(variance.sum() + 1e-12))
