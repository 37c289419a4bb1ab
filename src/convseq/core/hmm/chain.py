"""A fitted sequence: the rates of its members along a chain of states."""

from dataclasses import dataclass, replace

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.emissions import Baseline, Terms, poisson_terms
from convseq.core.hmm.events import Events

MIN_MEMBERS = 3
TRAIL = 0.3  # of a chain beyond each end, where the outermost fields trail off
UNIT_CAP = 6.0  # nats; the most that one unit can say for or against one event
_LEAST_RATIO = 0.5  # in a score, so that a spike where a unit is quiet says little
_MATTERS = 3  # times less information, at most, that a unit has in another chain if it counts there
_RELATED = 0.2  # of a chain's information, which it shares with a chain that it competes with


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
    def fields(self) -> np.ndarray:
        """The excess without its dips."""
        return np.maximum(self.excess, 0)

    def among(self, units: np.ndarray) -> "Chain":
        """With only the members that are in a mask of all units."""
        return replace(
            self, units=self.units[units[self.units]], excess=self.excess[units[self.units]]
        )

    def over(self, units: np.ndarray) -> "Chain":
        """With a row for each of some sorted units, among which are its members."""
        excess = np.zeros((len(units), self.n_states))
        excess[units.searchsorted(self.units)] = self.excess
        return replace(self, units=units, excess=excess)

    def terms(self, binned: BinnedSpikes) -> Terms:
        """The (states, members) terms of its log-likelihood ratio against the mean rates."""
        baseline = Baseline(binned.rate[self.units] * self.step, binned.weight[self.units])
        return poisson_terms(np.maximum(1 + self.excess.T / baseline.rate, _LEAST_RATIO), baseline)

    def nats_per_spike(self, binned: BinnedSpikes) -> np.ndarray:
        """What a spike in each member's fields typically adds to the log-likelihood ratio."""
        total = (self.terms(binned).per_spike.T * self.fields).sum(1)
        answer: np.ndarray = total / (self.fields.sum(1) + 1e-12)
        return answer

    def information(self, binned: BinnedSpikes) -> np.ndarray:
        """(members, states) nats that the fields add in a typical event, each member's capped."""
        per_spike, per_step = replace(self, excess=self.fields).terms(binned)
        spikes = self.fields + binned.rate[self.units, None] * self.step
        nats = np.maximum(per_spike.T * spikes + per_step.T, 1e-12)
        answer: np.ndarray = nats * np.minimum(UNIT_CAP / nats.sum(1, keepdims=True), 1)
        return answer


@dataclass(frozen=True)
class Template:
    """A chain, and the window of `width` bins in which it was found.

    Phase runs from 0 at `onset` bins after the chain's start to 1 at `duration` bins later.
    A typical event passes along the chain at `pace` states in a step.
    """

    chain: Chain
    width: int
    onset: float
    duration: float
    pace: float = 1.0

    @property
    def length(self) -> float:
        """The bins in which a typical event passes the whole chain."""
        return self.chain.length / self.pace

    def times(self, events: Events, phases: np.ndarray) -> np.ndarray:
        """(events, phases): when each event passes each phase, in bins."""
        return events.times(self.onset + phases * self.duration, self.chain.axis)


def resampled(excess: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each row's sum between each two edges, which are in states from its start."""
    total = np.c_[np.zeros(len(excess)), excess.cumsum(1)]
    edges = np.clip(edges, 0, excess.shape[1])
    left = np.minimum(edges.astype(int), excess.shape[1] - 1)
    return np.diff(total[:, left] + (edges - left) * excess[:, left])


def overlaps(binned: BinnedSpikes, chains: list[Chain]) -> np.ndarray:
    """[a, b] is the share of chain a's information that comes from units that count in b too."""
    nats = np.zeros((len(chains), binned.recording.n_units))
    for row, chain in zip(nats, chains, strict=True):
        row[chain.units] = chain.information(binned).sum(1)
    shares = [np.minimum(row, _MATTERS * nats).sum(1) / row.sum() for row in nats]
    return np.reshape(shares, (len(chains), len(chains)))


def related(shares: np.ndarray) -> np.ndarray:
    """Which chains have enough units in common to compete for time, given their overlaps."""
    answer: np.ndarray = np.maximum(shares, shares.T) > _RELATED
    return answer
