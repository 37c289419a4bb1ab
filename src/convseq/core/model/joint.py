"""All chains and the background as one hidden Markov model, fitted by cross-validated EM.

Each fold of time is read with rates from the other folds. So every pass gives a held-out
likelihood, and a chain that lives on its own noise starves.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch.nn.functional import embedding_bag

from convseq.core.model import rates, recursions
from convseq.core.model.chain import Events
from convseq.core.model.counts import FOLDS, Counts
from convseq.core.model.recursions import LEAST_SHARE
from convseq.core.model.scene import LEAST_WEIGHT
from convseq.core.model.states import BURST_STEPS, first_states
from convseq.core.model.transitions import Graph, Transitions

LEAST_EVENTS = 3
_MOST_EVIDENCE = 3.0  # nats per step; richer data are tempered, since units are not independent
_SLOW = 3.0  # steps over which background states are smoothed, so that they cannot mimic a chain
_WHOLE = 0.6  # of its chain, which a passage must cover to be an event
_PRIOR_TIME = 0.1  # of the time, at the mean rates, that is added to the time outside events
_RIVAL_PASSES = 8  # of EM, for the model with no chains
_LEAST_LOG = -25.0  # relative to a step's best state; it keeps products within float32


@dataclass(eq=False)
class Strand:
    """A chain while it is being fitted.

    `totals` are the spikes and time in its states, by fold, unless its (states, units) `rates` are
    fixed. `spans` and `knots` are its events in the last pass, in steps. It is `cut_short` if it
    would be much better without the limit that a given window sets. Until it is `admitted` by its
    test, or by that of a chain that it came from, it is only a proposal.
    """

    totals: np.ndarray
    knots: np.ndarray
    admitted: bool = False
    p_value: float = np.nan
    cut_short: bool = False
    rates: np.ndarray | None = None
    spans: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))
    moves: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def __len__(self) -> int:
        return self.totals.shape[1]

    def made_from(self, *parents: "Strand") -> "Strand":
        """This strand, with the test of the chains that it came from."""
        p_value = min(parent.p_value for parent in parents)
        return replace(self, admitted=any(own.admitted for own in parents), p_value=p_value)


class Joint:
    """The model, and what its last pass over `counts` found.

    After a pass, `evidence` is each step's held-out log-likelihood ratio against the mean rates,
    `holder` the index of the strand that holds it (or their number), and `place` its state there.
    `likely` is each state's likelihood in each step, as a share of the best, whose log is `best`.
    """

    def __init__(self, counts: Counts, weight: np.ndarray) -> None:
        """Start with the background alone."""
        self._slow = _SLOW
        self.counts, self.temper, self.strands = counts, 1.0, list[Strand]()
        self.units = rates.Units(self.tensor(counts.mean), self.tensor(weight))
        self._start_background()
        self.fit(2)
        self.reweigh()
        self.fit()

    def _start_background(self) -> None:
        self._states = first_states(self.counts, self.units)
        self._transitions = Transitions.among(self._states.shape[1])

    def without_order(self) -> "Joint":
        """A rival with no chains, whose states may be as brief as any and come in any order."""
        rival = copy(self)
        rival.strands, rival._slow = [], 0.1
        rival._start_background()
        rival.fit(_RIVAL_PASSES, rebase=False)
        return rival

    def tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self.counts.device)

    def strand_at(self, knots: np.ndarray, *parents: Strand) -> Strand:
        """A chain with these events, which may come from other chains."""
        cut_short = any(parent.cut_short for parent in parents)
        strand = Strand(self.counts.totals_along(knots), knots, cut_short=cut_short)
        return strand.made_from(*parents) if parents else strand

    def set_strands(self, strands: list[Strand]) -> None:
        old = {strand: index for index, strand in enumerate(self.strands)}
        former, sizes = [old.get(s, -1) for s in strands], [len(s.knots) for s in strands]
        self.strands, self._transitions = (
            list(strands),
            self._transitions.with_chains(former, sizes),
        )

    def exchange(self, changes: Mapping[Any, list[Strand]]) -> bool:
        """Put new strands in place of those at each tuple of indices. Returns whether any were."""
        if not changes:
            return False
        gone = {k for indices in changes for k in indices}
        kept = [strand for k, strand in enumerate(self.strands) if k not in gone]
        self.set_strands(kept + [strand for own in changes.values() for strand in own])
        return True

    def add_strands(self, starts: list[np.ndarray]) -> None:
        """Start chains at these knots. The background gives up that time, or it might keep it."""
        for knots in starts:
            self._resting[self.counts.cells(knots)[0]] = 0
        self._estimate_states()
        self.set_strands(self.strands + [self.strand_at(knots) for knots in starts])

    def add_state(self, totals: np.ndarray) -> None:
        self._states = np.concatenate([self._states, totals], axis=1)
        self._transitions = self._transitions.with_another_state()

    def held_out(self, *totals: np.ndarray) -> list[torch.Tensor]:
        """Chains' ratios to the mean rates, for each fold from the totals of the others."""
        return rates.of_chains([rates.others(self.tensor(own)) for own in totals], self.units)

    def graph(self, chains: np.ndarray | list[int]) -> Graph:
        """The transitions among some of the chains and all background states."""
        own = [self.strands[k] for k in chains]
        sizes, taken = [len(strand) for strand in own], [strand.moves for strand in own]
        return self._transitions.graph(np.array(chains, int), sizes, taken)

    def fit(self, passes: int = 1, *, rebase: bool = True) -> None:
        """Read the counts, and take the new totals and transitions from that reading."""
        for _ in range(passes):
            if rebase:
                self._rebase()
            self._resting, taken, links = self.read()
            chained = self.offsets[len(self.strands)]
            steps, states = self._cells.T
            totals = self.counts.totals(steps, states, self._shares, chained + 1)
            for strand, first, last in zip(
                self.strands, self.offsets, self.offsets[1:], strict=False
            ):
                strand.totals, strand.moves = (
                    totals[:, first:last],
                    taken[:, first : last - 2].sum(1),
                )
            self._transitions = Transitions.counted(links, taken[0, chained:], self._resting.sum(0))
            self._estimate_states()

    def _estimate_states(self) -> None:
        shares = gaussian_filter1d(self._resting, self._slow, axis=0)
        steps, states = np.nonzero(shares > LEAST_SHARE)
        self._states = self.counts.totals(steps, states, shares[steps, states], shares.shape[1])

    def _rebase(self) -> None:
        """Measure all rates against those outside events, which no sequence raises."""
        totals, prior = self._states.sum((0, 1)), _PRIOR_TIME * len(self.counts)
        usual = (totals[:-1] + prior * self.counts.mean) / (totals[-1] + prior)
        self.units = self.units._replace(mean=self.tensor(usual))

    def read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find all events. Returns the background's posterior, and the moves and links taken."""
        free = iter(self.held_out(*(own.totals for own in self.strands if own.rates is None)))
        parts = [
            next(free)
            if own.rates is None
            else (self.tensor(own.rates) / self.units.mean).expand(FOLDS, -1, -1)
            for own in self.strands
        ]
        parts.append(rates.state_ratios(rates.others(self.tensor(self._states)), self.units))
        self.ratios = torch.cat(parts, 1)
        return self._decode(self.units)

    def snapshot(self) -> "Joint":
        """A copy that later passes and moves leave as it is."""
        other = copy(self)
        other.strands = list(map(copy, self.strands))
        return other

    def hearing(self, units: np.ndarray, counts: Counts) -> "Joint":
        """The same model, after a pass over some counts in which only the units of a mask count."""
        other = self.snapshot()
        other.counts = counts
        other._decode(self.units._replace(weight=self.units.weight * self.tensor(units)))
        return other

    def events(self, k: int, epochs: np.ndarray, score: np.ndarray | None = None) -> Events:
        """Strand k's events in the last pass, in bins."""
        knots = self.strands[k].knots
        return self.counts.events_at(
            knots, np.zeros(len(knots)) if score is None else score, epochs
        )

    def _decode(self, units: rates.Units) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.likely = np.empty((0, 0), np.float32)  # the largest array; the old one goes first
        logs = self.counts.times(self.temper * rates.table_of(self.ratios, units).mT)
        best = logs.amax(1, keepdim=True)
        self.likely = logs.sub_(best).clamp_(min=_LEAST_LOG).exp_().cpu().numpy()
        self.best = best[:, 0].cpu().numpy()

        self.offsets, moves, hub, start = self.graph(np.arange(len(self.strands)))
        model = (self.likely, self.counts.opens, self.offsets, moves, hub)
        posterior = np.empty_like(self.likely)
        scale = recursions.forward(*model, start, posterior)
        taken, links = recursions.backward(*model, scale, posterior)
        self.evidence = np.log(scale) + self.best
        self.holder, self.place, self._cells, self._shares = recursions.claims(
            posterior, self.offsets, len(self.strands)
        )
        self._note_events()
        return posterior[:, self.offsets[len(self.strands)] :].copy(), taken, links

    def _note_events(self) -> None:
        lengths = np.array([*map(len, self.strands), np.inf])[self.holder]
        back = np.diff(self.place) < -lengths[1:] / 3  # a chain may follow itself
        opens = np.flatnonzero(self.counts.opens | np.r_[True, back | (np.diff(self.holder) != 0)])
        spans = np.c_[opens, np.r_[opens[1:], len(lengths)]]
        covered = np.maximum.reduceat(self.place, opens) - self.place[opens] + 1
        whole = np.minimum(covered, 3 * np.diff(spans)[:, 0]) >= _WHOLE * lengths[opens]
        for k, strand in enumerate(self.strands):
            strand.spans = spans[whole & (self.holder[opens] == k)]
            strand.knots = np.full((len(strand.spans), len(strand) + 1), np.nan)
            recursions.fill_knots(self.place, strand.spans, strand.knots)

    def reweigh(self) -> None:
        """Weigh each unit by one over the Fano factor of what the last pass left unexplained."""
        counts, size = self.counts, self.offsets[-1]
        seen = counts.pooled(BURST_STEPS)
        steps, states = np.nonzero(self._resting > LEAST_SHARE)
        cells = np.r_[self._cells, np.c_[steps, size - self._resting.shape[1] + states]]
        shares = np.r_[self._shares, self._resting[steps, states]]
        order = np.argsort(cells[:, 0], kind="stable")
        (steps, states), shares = cells[order].T, shares[order]
        shares = shares / np.bincount(steps, shares)[steps]
        rows = torch.as_tensor(counts.fold[steps] * size + states, device=counts.device)
        starts = np.searchsorted(steps, BURST_STEPS * np.arange(len(seen) + 1))
        ratios = embedding_bag(
            rows,
            self.ratios.flatten(0, 1),
            torch.as_tensor(starts, device=counts.device),
            mode="sum",
            per_sample_weights=self.tensor(shares),
        )
        expected = ratios[:-1] * self.units.mean
        noise = (seen - expected).square_().sum(0)
        weight = ((seen.sum(0) + 1) / (noise + 1)).clamp_(LEAST_WEIGHT, 1)
        self.units = self.units._replace(weight=weight)
        self.temper = min(1.0, self.temper * _MOST_EVIDENCE / max(self.evidence.mean(), 1e-9))
