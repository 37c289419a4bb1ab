"""Each unit's latency and jitter: the mean and SD of its main field in a typical event."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import TRAIL, Chain, Template
from convseq.core.hmm.events import Events
from convseq.core.stats.histograms import histograms
from convseq.core.stats.participation import participation

_CELLS_PER_STATE = 2
_WIDTHS = (0.5, 1.0, 2.0, 4.0)  # in states
_PRIOR_SPIKES = 6  # pseudocounts for the first estimate of a field, when it is refined
_GROUPS = 24  # of events, each with one vote on a median, lest one burst decide it
_ROUNDS = 4
_RESAMPLES = 20  # of those groups, for the standard error
_LEAST_JITTER = 0.5  # bins
_SHARP = 0.06  # of the chain; a field no wider than this is sharp enough to mark an end
_BLUNT = 3.0  # times the usual jitter; a wider field, such as a reward cell's, marks no end


class Fields(NamedTuple):
    """Per unit, in bins from the chain's start: the mean and SD of its main field.

    `size` is its spikes above the background, and `participation` the share of events with any.
    `error` is the standard error of the mean.
    """

    centre: np.ndarray
    jitter: np.ndarray
    size: np.ndarray
    participation: np.ndarray
    error: np.ndarray


def fields_of(binned: BinnedSpikes, chain: Chain, events: Events, member: np.ndarray) -> Fields:
    """Each unit's field is weighed over all places and widths, and then adjusted to its spikes."""
    units, cell = np.arange(binned.recording.n_units), max(chain.step / _CELLS_PER_STATE, 1)
    margin = np.ceil(TRAIL * chain.length / cell) * cell
    edges = np.arange(-margin, chain.length + margin + cell / 2, cell)
    data = histograms(binned, units, events, chain.axis, edges, _GROUPS)
    counts, exposure = data.counts.sum(0), data.exposure.sum(0) + 1e-9
    base, weight = binned.rate[:, None] * cell, binned.weight[:, None]
    places = edges[:-1] + cell / 2
    centre, jitter, size = _main_fields(counts, exposure, base, weight, places, chain, member)

    # Row 0 is the estimate, and the others are of bootstrap samples of the groups.
    draws = _bootstrap_draws(len(events))
    resampled = np.tensordot(draws, data.counts[:, member], 1)
    resampled *= (exposure / (draws @ data.exposure + 1e-9))[:, None]
    rows = np.tile(np.flatnonzero(member), _RESAMPLES)
    of_rows = resampled.reshape(len(rows), len(places)), exposure, base[rows], weight[rows]
    centres = np.tile(centre, (_RESAMPLES + 1, 1))
    centres[1:, member] = _main_fields(*of_rows, places, chain, member[rows])[0].reshape(
        _RESAMPLES, -1
    )
    # Activity that peaks outside the chain belongs to what comes before or after. Such a unit,
    # like one that is no member, has no field, and is placed by the median of its spikes.
    medians = cell * _medians(data.counts[:, :, (places > 0) & (places < chain.length)], draws)
    centres = np.where(member & (centres > 0) & (centres < chain.length), centres, medians)
    shares = participation(binned, chain, events, member, centres[0], jitter)
    return Fields(centres[0], jitter, size, shares, centres[1:].std(0, ddof=1))


def _bootstrap_draws(n_events: int) -> np.ndarray:
    """(resamples, groups): how often each is drawn. Few events leave the last groups empty."""
    n_groups = min(n_events, _GROUPS)
    draws = np.random.default_rng(0).multinomial(n_groups, [1 / n_groups] * n_groups, _RESAMPLES)
    return np.pad(draws, ((0, 0), (0, _GROUPS - n_groups))).astype(np.float32)


def _medians(counts: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(1 + draws, units) cells, from (groups, units, cells) spikes and (draws, groups) weights.

    A unit with no spike could be anywhere: in the middle at first, and evenly spread in the draws.
    """
    votes = counts / np.maximum(counts.sum(2, keepdims=True), 1)
    shares = (np.tensordot(np.r_[np.ones_like(draws[:1]), draws], votes, 1) + 1e-6).cumsum(2)
    anywhere = np.r_[0.5, (np.arange(len(draws)) + 0.5) / len(draws)][:, None]
    total = shares[..., -1]
    half = total * np.where(total > 0.01, 0.5, anywhere)
    answer: np.ndarray = (shares < half[..., None]).sum(2) + 0.5
    return answer


def _main_fields(
    counts: np.ndarray,
    exposure: np.ndarray,
    base: np.ndarray,
    weight: np.ndarray,
    places: np.ndarray,
    chain: Chain,
    member: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, jitter and size of the field in each row of counts."""
    cell = places[1] - places[0]
    centre, jitter = _posterior_means(counts, exposure, base, weight, places, chain.step, member)
    start = centre
    for _ in range(_ROUNDS):
        shape = np.exp(-0.5 * np.minimum(((places - centre) / jitter) ** 2, 100))
        height = ((counts - base * exposure) * shape).sum(1) / ((shape**2 + 1e-12) @ exposure)
        field = np.maximum(height[:, None], 0) * shape
        caused = counts * field / (field + base)
        total = caused.sum(1, keepdims=True) + _PRIOR_SPIKES
        centre = (caused @ places[:, None] + _PRIOR_SPIKES * start) / total
        spread = (caused * (places - centre) ** 2).sum(1, keepdims=True) + _PRIOR_SPIKES * jitter**2
        jitter = np.maximum(np.sqrt(spread / total), max(_LEAST_JITTER, cell / 2))
    inside, centre, jitter = (places > 0) & (places < chain.length), centre[:, 0], jitter[:, 0]
    rates = (counts / exposure)[:, inside]
    return centre, jitter, np.maximum((rates - base).sum(1), field[:, inside].sum(1))


def _posterior_means(
    counts: np.ndarray,
    exposure: np.ndarray,
    base: np.ndarray,
    weight: np.ndarray,
    places: np.ndarray,
    step: int,
    member: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means of each unit's centre and width, with a prior on widths from the members.

    So a unit with little to show is drawn to the middle, and one with two fields to the better.
    """
    widths = np.multiply(_WIDTHS, step)
    totals, means = np.empty((2, len(widths), len(counts), 1))
    for index, width in enumerate(widths):
        kernel = np.exp(-0.5 * ((places[:, None] - places) / width) ** 2)
        # The Poisson likelihood ratio of the smoothed count, scaled to that count's variance.
        expected = base * (exposure @ kernel)
        seen = np.maximum(counts @ kernel, expected)
        scale = exposure @ kernel / (exposure @ kernel**2)
        fit = weight * scale * (seen * np.log(seen / expected) - seen + expected)
        totals[index] = logsumexp(fit, 1, keepdims=True)
        means[index] = softmax(fit, 1) @ places[:, None]
    prior = np.zeros((len(widths), 1, 1))
    for _ in range(_ROUNDS):
        chances = softmax(totals + prior, 0)
        prior = np.log(chances[:, member].mean(1, keepdims=True) + 1e-3)
    return (chances * means).sum(0), (chances * widths[:, None, None]).sum(0)


def template_of(
    binned: BinnedSpikes, chain: Chain, events: Events, fields: Fields, members: np.ndarray
) -> Template:
    """From the first member's field to the last's; two jitters if they fire all at once.

    If most events begin as the one before ends, the sequence is a cycle, and lasts its period.
    """
    (start, stop), epoch = events.spans.T, events.bounds[:, 0]
    gaps = np.where(epoch[1:] == epoch[:-1], start[1:] - stop[:-1], np.inf)
    if (follows := gaps <= chain.step).sum() > len(events) / 2:
        gap = float(np.median(gaps[follows]))  # below 0 if the chain's ends overlap
        return Template(chain, binned.width, -gap / 2, chain.length + gap)
    usual = np.median(fields.jitter[members])
    sharp = fields.jitter <= max(_BLUNT * usual, _SHARP * chain.length)
    first, last = np.quantile(fields.centre[members & sharp], [0, 1])
    duration = max(last - first, 2 * usual)
    return Template(chain, binned.width, float(first + last - duration) / 2, float(duration))
