"""A sequence as a chain of states, and its events as passages along that chain."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.alignment import stretched
from convseq.core.hmm.paths import UNIT_CAP

MIN_MEMBERS = 3
TRAIL = 0.3  # of a chain beyond each end, where the outermost bumps trail off
# Counts are negative binomial with this shape. A spike's worth and the cost of a missing one then
# level off, as they should for real cells, whose rates vary from event to event.
SHAPE = 2.0
_DEEPEST = 0.5  # the share of its background that a unit can be taken to lose
_CLEAR = 0.4  # of the second best score; weaker passages are more often chance than not
_MATTERS = 3  # times less evidence, at most, that a unit gives another chain if it matters there
_KIN = 0.2  # of a chain's evidence, which it shares with a chain that it competes with


class Evidence(NamedTuple):
    """(members, states) log-likelihood ratios in nats: of each spike, and of each step."""

    per_spike: np.ndarray
    per_step: np.ndarray

    @property
    def of_silence(self) -> np.ndarray:
        """For each state, the worth of a step with no spike. That is never evidence for it."""
        answer: np.ndarray = np.minimum(self.per_step.sum(0), 0)
        return answer


def evidence(excess: np.ndarray, base: np.ndarray, weight: np.ndarray) -> Evidence:
    """For counts with a mean of `base + excess` and not `base`, both per step."""
    excess = np.maximum(excess, -_DEEPEST * base)
    damping = np.log1p(weight * excess / (SHAPE + weight * base))
    return Evidence(weight * (np.log1p(excess / base) - damping), -SHAPE * damping)


@dataclass(frozen=True)
class Chain:
    """In state s, which typically lasts `step` bins, ``units[m]`` fires ``excess[m, s]`` more.

    That is negative where the unit falls below its mean rate.
    """

    units: np.ndarray
    excess: np.ndarray
    step: int

    @property
    def n_states(self) -> int:
        return self.excess.shape[1]

    @property
    def length(self) -> int:
        """Bins in a typical event."""
        return self.n_states * self.step

    @property
    def axis(self) -> np.ndarray:
        """When a typical event enters each state, and its end, in bins from its start."""
        return np.arange(self.n_states + 1.0) * self.step

    @property
    def bumps(self) -> np.ndarray:
        """The excess without its dips."""
        return np.maximum(self.excess, 0)

    def only(self, rows: np.ndarray) -> "Chain":
        return replace(self, units=self.units[rows], excess=self.excess[rows])

    def among(self, units: np.ndarray) -> "Chain":
        """With only the members that are in a mask of all units."""
        return self.only(units[self.units])

    def evidence(self, binned: BinnedSpikes) -> Evidence:
        units = self.units[:, None]
        return evidence(self.excess, binned.rate[units] * self.step, binned.weight[units])

    def spike_worth(self, binned: BinnedSpikes) -> np.ndarray:
        """The nats that a spike in each member's bumps typically earns."""
        earned = (self.evidence(binned).per_spike * self.bumps).sum(1)
        answer: np.ndarray = earned / (self.bumps.sum(1) + 1e-12)
        return answer

    def worth(self, binned: BinnedSpikes) -> np.ndarray:
        """(members, states) nats that a typical event's bumps earn, each member's capped."""
        units = self.units[:, None]
        base = binned.rate[units] * self.step
        table = evidence(self.bumps, base, binned.weight[units])
        worth = np.maximum(table.per_spike * (self.bumps + base) + table.per_step, 1e-12)
        answer: np.ndarray = worth * np.minimum(UNIT_CAP / worth.sum(1, keepdims=True), 1)
        return answer


def resampled(excess: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each row's sum between each two edges, which are in states from its start."""
    total = np.c_[np.zeros(len(excess)), excess.cumsum(1)]
    edges = np.clip(edges, 0, excess.shape[1])
    left = np.minimum(edges.astype(int), excess.shape[1] - 1)
    return np.diff(total[:, left] + (edges - left) * excess[:, left])


def overlaps(binned: BinnedSpikes, chains: list[Chain]) -> np.ndarray:
    """[a, b] is the share of chain a's evidence that comes from units that matter to b too."""
    worths = np.zeros((len(chains), binned.recording.n_units))
    for worth, chain in zip(worths, chains, strict=True):
        worth[chain.units] = chain.worth(binned).sum(1)
    shares = [np.minimum(worth, _MATTERS * worths).sum(1) / worth.sum() for worth in worths]
    return np.reshape(shares, (len(chains), len(chains)))


def kinship(shares: np.ndarray) -> np.ndarray:
    """Which chains compete for time, given their overlaps."""
    answer: np.ndarray = np.maximum(shares, shares.T) > _KIN
    return answer


@dataclass(frozen=True)
class Events:
    """Passages along one chain, in time order.

    ``entry_times[e, s]`` is the time in bins at which event e enters state s, and the
    last knot its end.
    `bounds` is the range of bins, usually an epoch, beyond which the event cannot be seen.
    `score` is a log-likelihood ratio in nats.
    """

    entry_times: np.ndarray
    bounds: np.ndarray
    score: np.ndarray

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, rows: np.ndarray | slice) -> "Events":
        return Events(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def middles(self) -> np.ndarray:
        return self.entry_times[:, self.entry_times.shape[1] // 2]

    @property
    def seen(self) -> np.ndarray:
        """The entry_times, cut to the bounds."""
        return np.ascontiguousarray(
            np.clip(self.entry_times, self.bounds[:, :1], self.bounds[:, 1:])
        )

    def clear(self) -> "Events":
        """Those that score about as well as the leading ones, the best of which may be a fluke."""
        return self[self.score >= _CLEAR * np.sort(self.score)[-2:].min(initial=np.inf)]

    def best(self, count: int | None) -> "Events":
        return self[np.sort(np.argsort(-self.score, kind="stable")[:count])]

    def spread(self, count: int) -> "Events":
        """At most `count`, evenly over the recording."""
        return self[np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)]

    def times(self, places: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """(events, places) times, where the entry_times lie at `axis`. Beyond it the pace is 1."""
        within = stretched(self.entry_times, np.interp(places, axis, np.arange(len(axis))))
        answer: np.ndarray = within + (places - np.clip(places, axis[0], axis[-1]))
        return answer

    @staticmethod
    def join(parts: "list[Events]") -> "Events":
        return Events(
            *(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Events))
        )
