"""What spiking looks like without sequences: unit rates, bursts and a shared gain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from convseq.core.kernel.timeline import Excerpt, power_of_two, split

# Time scales of the shared gain, in windows. The fast ones could absorb a sequence, so they are
# read from the units that belong to none.
_SLOW_SCALES = (8.0, 3.0)
_SCALES = (*_SLOW_SCALES, 1.0, 1 / 3, 1 / 10)
GAIN_REACH = sum(_SCALES)


@dataclass(frozen=True)
class Background:
    """Unit n fires at ``rate[n] * gain(t)`` per bin, and each spike counts as ``mass[n]``.

    The gain is read from the units' spikes, weighted by `votes` (one row per time scale), and
    is expected to have the given `variances` around 1.
    """

    width: int
    rate: np.ndarray
    mass: np.ndarray
    votes: np.ndarray
    voting_rate: np.ndarray
    variances: np.ndarray

    @property
    def pool(self) -> int:
        return power_of_two(self.width / 24)


@dataclass(frozen=True)
class Activity:
    """An excerpt under a background.

    `gain` is in bins of ``background.pool``, and zero in the padding. `known` is the intensity
    that events found earlier give to each spike.
    """

    excerpt: Excerpt
    background: Background
    gain: np.ndarray
    known: np.ndarray

    def gain_at(self, times: np.ndarray) -> np.ndarray:
        index = times.astype(np.int64) // self.background.pool
        return self.gain[np.clip(index, 0, len(self.gain) - 1)]

    def baseline(self, spikes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The background intensity at these spikes."""
        rate = self.background.rate[self.excerpt.unit[spikes]]
        return rate * self.gain[self.excerpt.time[spikes] // self.background.pool]

    def unexplained(self, spikes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The share of each of these spikes that known events leave to the background."""
        baseline = self.baseline(spikes)
        return baseline / (baseline + self.known[spikes])

    def knowing(self, intensity: np.ndarray) -> "Activity":
        return replace(self, known=intensity)

    def deaf_to(self, units: np.ndarray) -> "Activity":
        """The same activity, with a gain that these units' spikes have no say in."""
        votes = self.background.votes.copy()
        votes[:, units] = 0
        return replace(self, gain=_gain(self.excerpt, replace(self.background, votes=votes))[0])

    def keeping(self, spikes: np.ndarray) -> "Activity":
        return replace(self, excerpt=self.excerpt.keeping(spikes), known=self.known[spikes])

    def rotated(self, spikes: np.ndarray, turns: np.ndarray) -> np.ndarray:
        """Times of `spikes` after moving them round their blocks by `turns`, (S, D) or (D,).

        The clock runs at the speed of the gain, so a moved train keeps its bursts and still
        follows drift and population states.
        """
        pool = self.background.pool
        clock = np.r_[0, (self.gain * self.excerpt.observed(pool)).cumsum()]
        edges = np.arange(len(clock)) * pool
        times, blocks = self.excerpt.time[spikes], self.blocks()
        own = blocks[self.block_of(spikes)]
        start, stop = np.interp(own, edges, clock).T[:, :, None]
        phase = (np.interp(times + 0.5, edges, clock)[:, None] - start) / (stop - start)
        moved = np.interp(start + (phase + turns) % 1 * (stop - start), clock, edges)
        return np.clip(moved.astype(np.int64), own[:, :1], own[:, 1:] - 1)

    def blocks(self) -> np.ndarray:
        return split(self.excerpt.pieces, 6 * self.background.width)

    def block_of(self, spikes: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.blocks()[:, 0], self.excerpt.time[spikes], side="right") - 1


def spike_mass(excerpt: Excerpt, width: int) -> np.ndarray:
    """One over each unit's Fano factor in fifths of a window, so that a burst counts once."""
    size = max(width // 5, 2)
    n_cells = excerpt.length // size + 2
    keys, counts = np.unique(excerpt.unit * n_cells + excerpt.time // size, return_counts=True)
    units = keys // n_cells
    # Products with the cell two along give the mean that slow drift would predict.
    later = np.minimum(np.searchsorted(keys, keys + 2), len(keys) - 1)
    products = counts * (counts - counts[later] * (keys[later] == keys + 2))
    total = np.bincount(units, counts, excerpt.n_units)
    return (total + 1) / (np.maximum(np.bincount(units, products, excerpt.n_units), total) + 1)


def fit_activity(
    excerpt: Excerpt,
    width: int,
    mass: np.ndarray,
    outsiders: np.ndarray | bool,
    unexplained: np.ndarray | None = None,
) -> Activity:
    """Estimate the background from the `unexplained` share of each spike.

    The fast part of the gain is read from the `outsiders`: some units, all (True) or none.
    """
    n_units = excerpt.n_units
    total = np.bincount(excerpt.unit, minlength=n_units)
    overall = total / excerpt.n_observed
    # A few fast cells must not speak for the population, and saturated ones cannot follow it.
    typical = 3 * np.median((overall * mass)[total > 0]) if total.any() else 1.0
    vote = mass * np.minimum(1, typical / np.maximum(overall * mass, 1e-12)) * (1 - overall)
    votes = np.array([vote if scale in _SLOW_SCALES else vote * outsiders for scale in _SCALES])
    background = Background(width, overall, mass, votes, overall, np.empty(0))
    gain, variances = _gain(excerpt, background)
    left = total if unexplained is None else np.bincount(excerpt.unit, unexplained, n_units)
    # The floor bounds what one spike of a cell that is silent between events can prove.
    rate = (np.maximum(left, 0.1 * total) + 0.5) / (gain @ excerpt.observed(background.pool))
    background = replace(background, rate=rate, variances=variances)
    return Activity(excerpt, background, gain, np.zeros(len(excerpt.unit)))


def under(background: Background, excerpt: Excerpt) -> Activity:
    """Another excerpt under a fitted background. Its gain depends only on nearby spikes."""
    gain, _ = _gain(excerpt, background)
    return Activity(excerpt, background, gain, np.zeros(len(excerpt.unit)))


def _gain(excerpt: Excerpt, background: Background) -> tuple[np.ndarray, np.ndarray]:
    """A product of factors from slow to fast, each shrunk to 1 as far as its evidence is thin."""
    pool = background.pool
    observed = excerpt.observed(pool)
    gain, variances = (observed > 0).astype(float), []
    half = np.argsort(np.argsort(background.voting_rate, kind="stable")) % 2
    cells = excerpt.time // pool * 2 + half[excerpt.unit]
    for level, scale in enumerate(_SCALES):
        vote = background.votes[level]
        if level in (0, len(_SLOW_SCALES)):
            counts = np.bincount(cells, vote[excerpt.unit], 2 * len(gain)).reshape(-1, 2).T
        rates = np.bincount(half, vote * background.voting_rate, 2)
        size = int(scale * background.width / pool) | 1
        if len(background.variances):
            variance = background.variances[level]
        else:
            variance = _shared_variance(counts, rates[:, None] * gain * observed, size)
        variances.append(variance)
        if variance > 0 and rates.sum() > 0:
            noise = (vote**2 / background.mass) @ background.voting_rate / rates.sum()
            prior = noise / variance
            seen = _smooth(counts.sum(0), size)
            gain *= (seen + prior) / (_smooth(rates.sum() * gain * observed, size) + prior)
    return np.where(observed > 0, np.maximum(gain, 0.02), 0), np.array(variances)


def _shared_variance(counts: np.ndarray, expected: np.ndarray, size: int) -> float:
    """The gain's variance, from how two halves of the units covary; 0 unless that is clear."""
    starts = np.arange(0, counts.shape[1], size)
    counts, expected = np.add.reduceat(counts, starts, 1), np.add.reduceat(expected, starts, 1)
    products = (counts - expected).prod(0)
    if not products.sum() > 2.5 * np.sqrt(products @ products) + 1e-9:
        return 0.0
    return float(products.sum() / expected.prod(0).sum())


def _smooth(values: np.ndarray, size: int) -> np.ndarray:
    """Sums under a triangle of height 1."""
    once = uniform_filter1d(values, size, mode="constant")
    return np.maximum(size * uniform_filter1d(once, size, mode="constant"), 0)
