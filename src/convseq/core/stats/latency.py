"""Each unit's main field in a typical event, and a chain with its place in time."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import TRAIL, Chain, Template
from convseq.core.hmm.events import Events
from convseq.core.stats.histograms import histograms

_CELLS_PER_STATE = 2
_WIDTHS = (0.5, 1.0, 2.0, 4.0)  # in states
_PRIOR_SPIKES = 6  # pseudocounts for the first estimate of a field, when it is refined
_GROUPS = 24  # of events, each with one vote on a median, lest one burst decide it
_ROUNDS = 4
_LEAST_JITTER = 0.5  # bins
_SHARP = 0.06  # of the chain; a field no wider than this is sharp enough to mark an end
_BLUNT = 3.0  # times the usual jitter; a wider field, such as a reward cell's, marks no end
_REACH = 2.5  # jitters within which a spike counts as part of a field
_SHARES = np.linspace(0.02, 1, 50)[:, None]  # the participations that are tried
_MEANS = np.geomspace(1e-3, 30, 200)  # m, at which m / (1 - exp(-m)) = extra is solved
_MOST_NATS = 600.0  # that a double can hold


class Fields(NamedTuple):
    """Per unit, in bins from the chain's start: the mean and SD of its main field.

    `size` is its spikes above the background, and `participation` the share of events with any.
    """

    centre: np.ndarray
    jitter: np.ndarray
    size: np.ndarray
    participation: np.ndarray


def fields_of(binned: BinnedSpikes, chain: Chain, events: Events, member: np.ndarray) -> Fields:
    """Each unit's field is weighed over all places and widths, and then adjusted to its spikes."""
    units, cell = np.arange(binned.recording.n_units), max(chain.step / _CELLS_PER_STATE, 1)
    margin = np.ceil(TRAIL * chain.length / cell) * cell
    edges = np.arange(-margin, chain.length + margin + cell / 2, cell)
    data = histograms(binned, units, events, chain.axis, edges, _GROUPS)
    counts, exposure, places = (
        data.counts.sum(0),
        data.exposure.sum(0) + 1e-9,
        edges[:-1] + cell / 2,
    )
    base = binned.rate[:, None] * cell
    centre, jitter = _posterior_means(
        counts, exposure, base, binned.weight[:, None], places, chain.step, member
    )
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
    size = np.maximum((rates - base).sum(1), field[:, inside].sum(1))
    # Activity that peaks outside the chain belongs to what comes before or after. Such a unit,
    # like one that is no member, has no field, and is placed by the median of its spikes.
    within = data.counts[:, :, inside]
    votes = (within / np.maximum(within.sum(2, keepdims=True), 1)).sum(0) + 1e-6
    shares = votes.cumsum(1) / votes.sum(1, keepdims=True)
    placed = member & (centre > 0) & (centre < chain.length)
    centre = np.where(placed, centre, cell * ((shares < 0.5).sum(1) + 0.5))
    return Fields(
        centre, jitter, size, _participation(binned, chain, events, member, centre, jitter)
    )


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
        seen, scale = (
            np.maximum(counts @ kernel, expected),
            exposure @ kernel / (exposure @ kernel**2),
        )
        fit = weight * scale * (seen * np.log(seen / expected) - seen + expected)
        totals[index], means[index] = (
            logsumexp(fit, 1, keepdims=True),
            softmax(fit, 1) @ places[:, None],
        )
    prior = np.zeros((len(widths), 1, 1))
    for _ in range(_ROUNDS):
        chances = softmax(totals + prior, 0)
        prior = np.log(chances[:, member].mean(1, keepdims=True) + 1e-3)
    return (chances * means).sum(0), (chances * widths[:, None, None]).sum(0)


def _participation(
    binned: BinnedSpikes,
    chain: Chain,
    events: Events,
    member: np.ndarray,
    centre: np.ndarray,
    jitter: np.ndarray,
) -> np.ndarray:
    """For each unit, the share of events in which its field holds spikes beyond the background."""
    recording, reach = binned.recording, np.maximum(_REACH * jitter, 1)
    opens, closes = (
        np.clip(events.times(centre + side * reach, chain.axis), *events.bounds.T[:, :, None])
        for side in (-1, 1)
    )
    shares = np.zeros(len(centre))
    for unit in np.union1d(chain.units, np.flatnonzero(member)):
        train, edges = recording.train(unit), np.rint([opens[:, unit], closes[:, unit]])
        first, last = train.searchsorted(edges.astype(train.dtype))
        counts = last - first
        slots = np.maximum((edges[1] - edges[0]) / binned.dead_time, counts)
        outside = max(recording.n_bins / binned.dead_time - slots.sum(), 1)
        background = np.clip((len(train) - counts.sum() + 1) / outside, 1e-12, 0.999)
        shares[unit] = _mixture_share(counts[slots > 0], slots[slots > 0], background)
    return shares


def _mixture_share(counts: np.ndarray, slots: np.ndarray, background: float) -> float:
    """The likeliest share p of events that have at least one spike beyond the background.

    A slot holds a spike with probability `background`. In those events, m more spikes on average
    fall into its empty slots. For each p, m makes the mean count right.
    """
    if not len(counts) or (surplus := (counts - background * slots).mean()) <= 0:
        return 0.0
    extra = np.maximum(surplus / _SHARES, 1.001)
    m = extra - np.interp(extra, _MEANS / -np.expm1(-_MEANS), _MEANS / np.expm1(_MEANS))
    q = np.minimum(m / ((1 - background) * np.maximum(slots, 1)), 0.999)  # that fills a slot
    # The ratio of the two binomial likelihoods, with the case of no further spike taken out.
    none, growth = slots * np.log1p(-q), counts * np.log1p(q / (background * (1 - q)))
    ratio = np.exp(np.minimum(growth + none, _MOST_NATS)) * np.expm1(-growth) / np.expm1(none)
    return float(_SHARES[np.log(1 - _SHARES + _SHARES * ratio + 1e-300).sum(1).argmax(), 0])


def template_of(
    binned: BinnedSpikes, chain: Chain, fields: Fields, members: np.ndarray
) -> Template:
    """From the first member's field to the last's; two jitters if they fire all at once."""
    usual = np.median(fields.jitter[members])
    sharp = fields.jitter <= max(_BLUNT * usual, _SHARP * chain.length)
    first, last = np.quantile(fields.centre[members & sharp], [0, 1])
    duration = max(last - first, 2 * usual)
    return Template(chain, binned.width, float(first + last - duration) / 2, float(duration))
