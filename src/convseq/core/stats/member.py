"""The claim that a unit belongs to a sequence."""

from dataclasses import replace

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import TRAIL, Chain
from convseq.core.hmm.emissions import Baseline, poisson_terms
from convseq.core.hmm.events import Events
from convseq.core.stats.corrections import strict_q_values
from convseq.core.stats.cross_fitting import CrossFit
from convseq.core.stats.histograms import histograms
from convseq.core.stats.rotation import rotated_scores

GROUPS = 4  # of units; each is tested on events that the others place
_WIDTHS = (0.07, 0.22)  # of a field, as a share of the chain
_SPACING = 1.3  # widths between neighbouring fields
_TILTS = (0.25, 0.5, 1.0, 2.0, 4.0)  # at which the saddlepoint is sought
_HOPELESS = 2.0  # SDs; a unit whose best field shows less is not tried


def member_q_values(binned: BinnedSpikes, chain: Chain, cross_fits: list[CrossFit]) -> np.ndarray:
    """Every unit's false discovery rate, from a cross-fit for each group of units."""
    p_values = np.ones(binned.recording.n_units)
    for events, held_out in cross_fits:
        p_values[held_out] = _p_values(binned, np.flatnonzero(held_out), chain, events)
    return strict_q_values(len(p_values) * p_values)


def _p_values(binned: BinnedSpikes, units: np.ndarray, chain: Chain, events: Events) -> np.ndarray:
    """The best of fields of many places and widths, each of which has its share of the level."""
    margin = round(TRAIL * chain.n_states)
    edges = np.arange(-margin, chain.n_states + margin + 1.0) * chain.step
    shapes, shares = _fields((edges[:-1] + chain.step / 2) / chain.length)
    base, weight = binned.rate[units, None] * chain.step, binned.weight[units, None]
    data = histograms(binned, units, events, chain.axis, edges, 1)
    events = replace(events, entry_times=events.times(edges, chain.axis))
    # Each field has one spike's worth of evidence: (fields, units, states).
    per_spike = poisson_terms(
        1 + shapes[:, None] / (weight * base), Baseline(base, weight)
    ).per_spike
    expected = base * data.exposure[0]
    surplus = (per_spike * (data.counts[0] - expected)).sum(2)
    z = (surplus / np.sqrt((per_spike**2 * expected).sum(2) + 1e-12)).T
    hopeful, p_values = np.flatnonzero(z.max(1) > _HOPELESS), np.ones(len(units))
    # Each width's most promising place is tried. The others count as p = 1.
    for share in np.unique(shares):
        best = np.where(shares == share, z[hopeful], -np.inf).argmax(1)
        tail = _tail(rotated_scores(binned, units[hopeful], per_spike[best, hopeful], events))
        p_values[hopeful] = np.minimum(p_values[hopeful], tail / share)
    return p_values


def _tail(scores: np.ndarray) -> np.ndarray:
    """The chance that a random rotation for each event sums to as much as the real trains do.

    This is the saddlepoint approximation, and never more than Chernoff's bound.
    """
    gaps = scores - scores.max(2, keepdims=True)
    squares, even = gaps**2, np.full(scores.shape[2], 1 / scores.shape[2], np.float32)
    exponent, factor = np.zeros(len(scores)), np.ones(len(scores))
    for tilt in _TILTS:
        odds = np.exp(np.maximum(tilt * gaps, -60))
        mean, first, second = odds @ even, (odds * gaps) @ even, (odds * squares) @ even
        bound = (tilt * gaps[:, :, 0] - np.log(mean)).sum(1, dtype=np.float64)
        spread = tilt * np.sqrt(
            2 * np.pi * np.maximum(second / mean - (first / mean) ** 2, 0).sum(1)
        )
        exponent, factor = np.maximum(bound, exponent), np.where(bound > exponent, spread, factor)
    answer: np.ndarray = np.exp(-np.minimum(exponent, 690)) / np.maximum(factor, 1)
    return answer


def _fields(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(fields, places) shapes that each sum to one spike, and each one's share of the level.

    They peak within the chain, which runs from place 0 to 1.
    """
    shapes, shares = [], []
    for width in _WIDTHS:
        count = round(1 / width / _SPACING)
        for centre in (np.arange(count) + 0.5) / count:
            shape = np.exp(-0.5 * ((places - centre) / width) ** 2) + 1e-12
            shapes.append(shape / shape.sum())
            shares.append(1 / (count * len(_WIDTHS)))
    return np.array(shapes), np.array(shares)
