"""Which bursts are scored for one fitted sequence, and its units' odds of each place."""

from dataclasses import dataclass, replace

import numpy as np

from convseq.core.binned.recording import Recording
from convseq.core.hmm.chain import Template, resampled
from convseq.core.replay.score import FINE, PLACES, Bursts
from convseq.core.replay.trajectory import passing_steps
from convseq.core.runtime.threads import checkpoint

_BATCH = 32  # bursts that are traced together
_LEAST_UNITS = 5  # fewer have too few orders for any to be rare
_STRAY = 0.7  # the share of a burst's spikes that are taken to belong to no sweep
_LEAST_NATS = 0.005  # that a unit's spike must say about the place, for the unit to be read
_USUAL_PACE, _MOST_PACE = 1.0, 4.0  # places per step of a path, at the typical and highest speed


def step_of(length: float, speeds: np.ndarray) -> float:
    """The time in which a path is traced, for a chain of this length, in the same unit."""
    typical, fastest = np.exp(np.log(np.abs(speeds)).mean()), np.abs(speeds).max()
    return float(length / PLACES * min(_USUAL_PACE / typical, _MOST_PACE / fastest))


@dataclass(frozen=True)
class ScoredBursts:
    """The bursts that have enough of a sequence's units, and what each unit's spikes say.

    `indices` are those bursts' indices among all, and `odds` is (units, places).
    """

    template: Template
    speeds: np.ndarray
    indices: np.ndarray
    bursts: Bursts
    odds: np.ndarray

    @property
    def n_active(self) -> np.ndarray:
        return np.diff(self.bursts.firsts)

    @property
    def strength(self) -> np.ndarray:
        """Each burst's spikes, relative to those of a typical event of the fit."""
        spikes = np.diff(self.bursts.starts[self.bursts.firsts])
        answer: np.ndarray = spikes * self.template.pace / self.template.chain.fields.sum()
        return answer

    def shuffled(self, rng: np.random.Generator) -> "ScoredBursts":
        """With the units' names permuted, alike in all bursts."""
        return replace(self, odds=rng.permutation(self.odds))

    @property
    def paces(self) -> np.ndarray:
        return self.speeds * PLACES / self.template.length

    def passing(self, bursts: np.ndarray, forward: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """(bursts, phases) bins into each at which its path passes; NaN where it does not."""
        template, lengths = self.template, self.bursts.lengths[bursts]
        step = max(step_of(template.length, self.speeds), 1)
        marks = (template.onset + phases * template.duration) * PLACES / template.chain.length - 0.5
        times = np.empty((len(bursts), len(phases)))
        for way in np.unique(forward):
            own = np.flatnonzero(forward == way)
            own = own[np.argsort(lengths[own])]  # a batch takes as long as its longest
            for batch in np.array_split(own, len(own) // _BATCH + 1):
                checkpoint()
                nats = [self._nats(burst, step) for burst in bursts[batch]]
                times[batch] = passing_steps(
                    nats, self.paces[(self.speeds > 0) == way] * step, marks
                )
        answer: np.ndarray = np.minimum(times * step, lengths[:, None])
        return answer

    def _nats(self, burst: int, step: float) -> np.ndarray:
        """(steps, places): what a burst's spikes say for each place."""
        lengths, firsts, units, starts, times = self.bursts
        edges = starts[firsts[burst] : firsts[burst + 1] + 1]
        logs = np.log(self.odds[units[firsts[burst] : firsts[burst + 1]]])
        per_spike = logs.reshape(-1, PLACES, FINE).mean(2) / np.sqrt(np.diff(edges))[:, None]
        nats = np.zeros((int(np.ceil(lengths[burst] / step)), PLACES))
        steps = (times[edges[0] : edges[-1]] / step).astype(np.int64)
        np.add.at(nats, steps, np.repeat(per_spike, np.diff(edges), axis=0))
        return nats


def scored_bursts(
    recording: Recording,
    n_spikes: np.ndarray,
    template: Template,
    speeds: np.ndarray,
    spans: np.ndarray,
) -> ScoredBursts:
    """Choose the units to read. `n_spikes` are each unit's in the whole source."""
    chain = template.chain
    fields = resampled(chain.excess, np.linspace(0, chain.n_states, PLACES * FINE + 1))
    fields -= np.minimum(fields.min(1, keepdims=True), 0)
    row, span, time = recording.spikes_within(chain.units, spans)
    odds = _odds(fields, n_spikes[chain.units] + 1.0)
    informative = (odds * np.log(odds)).mean(1) > _LEAST_NATS

    keys = span * len(fields) + row
    active = np.bincount(np.unique(keys[informative[row]]) // len(fields), minlength=len(spans))
    scored = np.flatnonzero(active >= min(_LEAST_UNITS, max(informative.sum(), 1)))
    kept = np.flatnonzero(informative[row] & np.isin(span, scored))
    kept = kept[np.argsort(keys[kept], kind="stable")]
    trains, starts = np.unique(keys[kept], return_index=True)
    lengths, firsts = np.diff(spans[scored])[:, 0], np.r_[0, active[scored].cumsum()]
    units, starts = (informative.cumsum() - 1)[trains % len(fields)], np.r_[starts, len(kept)]
    bursts = Bursts(lengths.astype(np.float64), firsts, units, starts, time[kept])
    return ScoredBursts(template, speeds, scored, bursts, odds[informative])


def _odds(fields: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """(units, places): how much likelier a unit's spike is at each place than on average.

    Stray spikes fall anywhere. Half go to the units as their fields do, and half as their spikes
    do, so a unit that fires much in all and little in the sequence says little.
    """
    fields = fields / (fields.mean(1).sum() + 1e-12)
    rates = (1 - _STRAY) * fields + _STRAY * (fields.mean(1) + spikes / spikes.sum())[:, None] / 2
    answer: np.ndarray = rates / rates.mean(1, keepdims=True)
    return answer
