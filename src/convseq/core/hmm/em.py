"""All chains and the background as one hidden Markov model, fitted by cross-validated EM.

Each fold of time is read with rates from the other folds. So every pass gives a held-out
likelihood, and a chain that lives on its own noise starves.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from convseq.core.binned.counts import FOLDS, Counts
from convseq.core.binned.spikes import LEAST_WEIGHT
from convseq.core.hmm import emissions as rates
from convseq.core.hmm.background import BURST_STEPS, first_states
from convseq.core.hmm.chain import Events
from convseq.core.hmm.decoding import events_of, holders
from convseq.core.hmm.inference import Posterior, read
from convseq.core.hmm.recursions import LEAST_SHARE
from convseq.core.hmm.transitions import Transitions
from convseq.core.runtime.lanes import room
from convseq.core.runtime.threads import checkpoint

LEAST_EVENTS = 3
_MOST_EVIDENCE = 3.0  # nats per step; richer data are tempered, since units are not independent
_SLOW = 3.0  # steps over which background states are smoothed, so that they cannot mimic a chain
_PRIOR_TIME = 0.1  # of the time, at the mean rates, that is added to the time outside events
_RIVAL_PASSES = 8  # of EM, for the model with no chains
_BELL = np.exp(-0.5 * (np.arange(3 * _SLOW + 1, dtype=np.float32) / _SLOW) ** 2)
_NEVER = -1e4  # the log-likelihood of the states that pad a table


@dataclass(eq=False)
class ChainStatistics:
    """A chain while it is being fitted.

    `totals` are the spikes and time in its states, by fold, unless all strands have fixed
    (states, units) `rates`. `spans` and `entry_times` are its events in the last pass,
    in steps. It is
    `cut_short` if it would be much better without the limit that a given window sets. Until it is
    `admitted` by its test, or by that of a chain that it came from, it is only a proposal.
    """

    totals: np.ndarray
    entry_times: np.ndarray
    admitted: bool = False
    p_value: float = np.nan
    cut_short: bool = False
    rates: np.ndarray | None = None
    spans: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))
    moves: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def __len__(self) -> int:
        return self.totals.shape[1]

    def made_from(self, *parents: "ChainStatistics") -> "ChainStatistics":
        """This strand, with the test of the chains that it came from."""
        p_value = min(parent.p_value for parent in parents)
        return replace(self, admitted=any(own.admitted for own in parents), p_value=p_value)


class Model:
    """The model, and what its last pass over `counts` found.

    After a pass, `evidence` is each step's held-out log-likelihood ratio against the mean rates,
    `holder` the index of the strand that holds it (or their number), and `place` its state there.
    ChainStatistics k has the states from ``offsets[k]`` on, in the `ratios` and in the
    `likelihood`.
    """

    def __init__(self, counts: Counts, weight: np.ndarray) -> None:
        """Start with the background alone."""
        self._smoothing = _BELL / (2 * _BELL.sum() - 1)
        self.counts, self.temper, self.strands = counts, 1.0, list[ChainStatistics]()
        self.units = rates.Units(counts.mean, weight.astype(np.float32))
        self._start_background()
        self.fit(2)
        self.reweigh()
        self.fit()

    def _start_background(self) -> None:
        self._states = first_states(self.counts, self.units)
        self._set_transitions(Transitions.among(self._states.shape[1]))

    def without_order(self) -> "Model":
        """A rival with no chains, whose states may be as brief as any and come in any order."""
        rival = copy(self)
        rival.strands, rival._smoothing = [], _BELL[:1]
        rival._start_background()
        rival.fit(_RIVAL_PASSES, rebase=False)
        return rival

    def strand_at(self, entry_times: np.ndarray, *parents: ChainStatistics) -> ChainStatistics:
        """A chain with these events, which may come from other chains."""
        cut_short = any(parent.cut_short for parent in parents)
        strand = ChainStatistics(
            self.counts.totals_along(entry_times), entry_times, cut_short=cut_short
        )
        return strand.made_from(*parents) if parents else strand

    def set_strands(self, strands: list[ChainStatistics]) -> None:
        old = {strand: index for index, strand in enumerate(self.strands)}
        former, sizes = [old.get(s, -1) for s in strands], [len(s.entry_times) for s in strands]
        self.strands = list(strands)
        self._set_transitions(self._transitions.with_chains(former, sizes))

    def exchange(self, changes: Mapping[Any, list[ChainStatistics]]) -> bool:
        """Put new strands in place of those at each tuple of indices. Returns whether any were."""
        if not changes:
            return False
        gone = {k for indices in changes for k in indices}
        kept = [strand for k, strand in enumerate(self.strands) if k not in gone]
        self.set_strands(kept + [strand for own in changes.values() for strand in own])
        return True

    def add_strands(self, starts: list[np.ndarray]) -> None:
        """Start chains at these entry_times. The background gives up that time, or it
        might keep it."""
        for entry_times in starts:
            self._last.resting[self.counts.cells(entry_times)[0]] = 0
        self._estimate_states()
        self.set_strands(self.strands + [self.strand_at(entry_times) for entry_times in starts])

    def add_state(self, totals: np.ndarray) -> None:
        self._states = np.concatenate([self._states, totals], axis=1)
        self._set_transitions(self._transitions.with_another_state())

    def held_out(self, *totals: np.ndarray) -> np.ndarray:
        """Chains' ratios to the mean rates, end to end, each fold's from the other folds."""
        sizes = [own.shape[1] for own in totals]
        return rates.of_chains(rates.others(np.concatenate(totals, 1)), sizes, self.units)[0]

    def _set_transitions(self, transitions: Transitions) -> None:
        sizes, taken = list(map(len, self.strands)), [strand.moves for strand in self.strands]
        self._transitions, self.moves = transitions, transitions.moves(sizes, taken)

    def fit(self, passes: int = 1, *, rebase: bool = True) -> None:
        """Read the counts, and take the new totals and transitions from that reading."""
        for _ in range(passes):
            if rebase:
                self._rebase()
            self._estimate_ratios()
            self._decode(self.units)
            last, edges = self._last, self.offsets[: len(self.strands) + 1].tolist()
            totals = self.counts.totals(*last.claims, edges[-1])
            for strand, first, end in zip(self.strands, edges, edges[1:], strict=False):
                strand.totals, strand.moves = (
                    totals[:, first:end],
                    last.taken[:, first : end - 2].sum(1),
                )
            stayed = last.taken[0, edges[-1] : self.offsets[-1]]
            time = np.ones(len(self.counts), np.float32) @ last.resting
            self._set_transitions(Transitions.counted(last.links, stayed, time[: len(stayed)]))
            self._estimate_states()
        self._find_events()

    def _estimate_states(self) -> None:
        totals = self.counts.smoothed_totals(self._last.resting, self._smoothing, LEAST_SHARE)
        self._states = totals[:, : self._states.shape[1]].copy()

    def _rebase(self) -> None:
        """Measure all rates against those outside events, which no sequence raises."""
        totals, prior = self._states.sum((0, 1)), _PRIOR_TIME * len(self.counts)
        usual = (totals[:-1] + prior * self.counts.mean) / (totals[-1] + prior)
        self.units = self.units._replace(mean=usual.astype(np.float32))

    def read(self) -> None:
        """Find all events, with the rates that the totals give."""
        self._estimate_ratios()
        self._decode(self.units)
        self._find_events()

    def _estimate_ratios(self) -> None:
        checkpoint()
        if self.strands and self.strands[0].rates is None:
            parts = [self.held_out(*(own.totals for own in self.strands))]
        else:
            parts = [np.tile(own.rates / self.units.mean, (FOLDS, 1, 1)) for own in self.strands]
        parts.append(rates.state_ratios(rates.others(self._states), self.units))
        self.ratios = np.concatenate(parts, 1, dtype=np.float32)

    def snapshot(self) -> "Model":
        """A copy that later passes and moves leave as it is."""
        other = copy(self)
        other.strands = list(map(copy, self.strands))
        return other

    def decoded_from(self, units: np.ndarray, counts: Counts) -> "Model":
        """The same model, after a pass over some counts in which only the units of a mask count."""
        other = self.snapshot()
        other.counts = counts
        other._decode(self.units._replace(weight=self.units.weight * units))
        other._find_events()
        return other

    def events(self, k: int, epochs: np.ndarray, score: np.ndarray | None = None) -> Events:
        """ChainStatistics k's events in the last pass, in bins."""
        entry_times = self.strands[k].entry_times
        return self.counts.events_at(
            entry_times, np.zeros(len(entry_times)) if score is None else score, epochs
        )

    def _decode(self, units: rates.Units) -> None:
        (folds, size, n_units), n_chains = self.ratios.shape, len(self.strands)
        tables = room(folds, n_units + 1, size)
        tables[..., :size] = rates.table_of(self.ratios, units).transpose(0, 2, 1)
        tables[:, -1, size:] = _NEVER
        tables *= self.temper
        self.likelihood, moves = self.counts.likelihood(tables), self.moves
        self._last: Posterior = read(self.likelihood, moves.graph(np.arange(n_chains)), n_chains)
        self.evidence, self.offsets = self._last.evidence, moves.offsets

    def _find_events(self) -> None:
        edges = self.offsets[: len(self.strands) + 1]
        self.holder, self.place = holders(self._last, edges)
        found = events_of(self.holder, self.place, self.counts.opens, edges)
        for strand, (spans, entry_times) in zip(self.strands, found, strict=True):
            strand.spans, strand.entry_times = spans, entry_times

    def reweigh(self) -> None:
        """Weigh each unit by one over the Fano factor of what the last pass left
        residual_spikes."""
        counts, size, resting = self.counts, self.offsets[-1], self._last.resting
        seen, cells = counts.pooled(BURST_STEPS), np.flatnonzero(resting > LEAST_SHARE)
        steps, states = np.divmod(cells, resting.shape[1])
        background = steps, states + self.offsets[len(self.strands)], resting.ravel()[cells]
        steps, states, shares = map(np.concatenate, zip(self._last.claims, background, strict=True))
        shares /= np.bincount(steps, shares)[steps]
        places = steps // BURST_STEPS, counts.fold[steps] * size + states
        pooling = csr_array((shares, places), (len(seen) + 1, FOLDS * size))
        ratios = pooling @ self.ratios.reshape(FOLDS * size, -1)
        noise = np.square(seen - ratios[:-1] * self.units.mean).sum(0)
        weight = np.clip((seen.sum(0) + 1) / (noise + 1), LEAST_WEIGHT, 1)
        self.units = self.units._replace(weight=weight)
        self.temper = min(
            1.0, self.temper * _MOST_EVIDENCE / max(float(self.evidence.mean()), 1e-9)
        )
