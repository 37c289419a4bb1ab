"""All chains and the background as one hidden Markov model, fitted by cross-validated EM.

Each fold of time is read with rates from the other folds. So every pass gives a held-out
likelihood, and a chain that lives on its own noise starves.
"""

from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch.nn.functional import embedding_bag

from convseq.core.kernel.timeline import ragged_range
from convseq.core.model import rates, recursions
from convseq.core.model.counts import FOLDS, Counts
from convseq.core.model.states import BURST_STEPS, first_states

LEAST_EVENTS = 3
_MOST_EVIDENCE = (
    3.0  # nats per step, on average; richer data are tempered, since units are not independent
)
_SLOW = 3.0  # steps over which background states are smoothed, so that they cannot mimic a chain
_LEAST_STAY = 0.8  # the chance that a background state lasts another step
_USUAL_MOVES = (4.0, 12.0, 4.0)  # made-up stays, advances and skips that every chain starts with
_USUAL_LINKS = (1.5, 3.5)  # the same for links, to all chains and to all background states
_WHOLE = 0.6  # of its chain, which a passage must cover to be an event
_BROAD = 6.0  # states; rates that are smoothed this much no longer tell where an event has got to
_LASTING = 0.9  # the share of a chain's average rates that is left out of its shape
_PRIOR_TIME = 0.1  # of the time, at the mean rates, that is added to the time outside events
_LEAST_WEIGHT = 0.05
_LEAST_LOG = -25.0  # relative to a step's best state; it keeps products within float32
_RIVAL_PASSES = 8  # of EM, for the model with no chains
_SLACK = 3  # steps around an event that are read with it


@dataclass(eq=False)
class Strand:
    """A chain while it is being fitted.

    `totals` are the spikes and time in its states, by fold, unless its (states, units) `rates` are
    fixed. `spans` and `knots` are its events in the last pass, in steps.
    """

    totals: np.ndarray
    knots: np.ndarray
    p_value: float = np.nan
    goes_on: bool = False  # in another chain, to which it is too long to be joined
    rates: np.ndarray | None = None
    spans: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))
    moves: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def __len__(self) -> int:
        return self.totals.shape[1]


class _Graph(NamedTuple):
    offsets: np.ndarray
    moves: np.ndarray
    hub: np.ndarray
    start: np.ndarray


class Joint:
    """The model, and what its last pass over `counts` found.

    After a pass, `evidence` is each step's held-out log-likelihood ratio against the mean rates,
    `holder` the index of the strand that holds it (or their number), and `place` its state there.
    """

    def __init__(self, counts: Counts, weight: np.ndarray) -> None:
        """Start with the background alone."""
        self.counts, self.temper, self.strands = counts, 1.0, list[Strand]()
        self.units = rates.Units(self.tensor(counts.mean), self.tensor(weight))
        self._start_background()
        self.fit(2)
        self.reweigh()
        self.fit(2)

    def _start_background(self) -> None:
        self.states = first_states(self.counts, self.units)
        size = self.states.shape[1]
        self._stay, self._links = np.full(size, _LEAST_STAY), np.zeros((size + 1, size))

    def tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self.counts.device)

    def strand_at(self, knots: np.ndarray, *parents: Strand) -> Strand:
        """A chain with these events. It inherits the test of the chains that it came from."""
        p_value = min((parent.p_value for parent in parents), default=np.nan)
        return Strand(self.counts.totals_along(knots), knots, p_value)

    def set_strands(self, strands: list[Strand]) -> None:
        """Those that stay keep their links. A new one may follow anything."""
        old = {strand: index for index, strand in enumerate(self.strands)}
        index = np.r_[[old.get(strand, -1) for strand in strands], len(old) : len(self._links) - 1]
        index = index.astype(int)
        links = np.pad(self._links, (0, 1))[np.r_[index, len(self._links) - 1]][:, index]
        leaving, fresh = links.sum(1) + 1, np.flatnonzero(index < 0)
        links[:, fresh] = np.outer(leaving / leaving.sum(), [len(strands[k].knots) for k in fresh])
        self.strands, self._links = list(strands), links

    def add_strands(self, starts: list[np.ndarray]) -> None:
        """Start chains at these knots. The background gives up that time, or it might keep it."""
        for knots in starts:
            self._resting[self.counts.cells(knots)[0]] = 0
        self._estimate_states(_SLOW)
        self.set_strands(self.strands + [self.strand_at(knots) for knots in starts])

    def add_state(self, totals: np.ndarray) -> None:
        self.states = np.concatenate([self.states, totals], axis=1)
        self._stay = np.r_[self._stay, _LEAST_STAY]
        self._links = np.insert(np.pad(self._links, ((0, 0), (0, 1))), -1, 0, axis=0)

    def held_out(self, totals: np.ndarray) -> torch.Tensor:
        return rates.chain_ratios(rates.others(self.tensor(totals)), self.units)[0]

    def gains(self, totals: np.ndarray, ratios: torch.Tensor) -> np.ndarray:
        """The nats that some ratios earn over the mean rates in each state, given its totals."""
        earned = (rates.table_of(ratios, self.units) * self.tensor(totals)).sum((0, 2))
        return self.temper * earned.cpu().numpy()

    def gain(self, knots: np.ndarray) -> float:
        """The held-out nats that one chain would earn along these events."""
        totals = self.counts.totals_along(knots)
        return float(self.gains(totals, self.held_out(totals)).sum())

    def shape(self, ratios: torch.Tensor) -> torch.Tensor:
        """A chain's (states, units) pattern, of norm 1, in which all cells are equally noisy."""
        mean, weight = self.units
        shape = (
            (ratios.mean(0) * mean).sqrt() - self.tensor(self.counts.mean).sqrt()
        ) * weight.sqrt()
        shape = shape - _LASTING * shape.mean(0)
        answer: torch.Tensor = shape / (shape.norm() + 1e-9)
        return answer

    def progress(self, totals: np.ndarray, span: float = _BROAD, *, who: bool = False) -> float:
        """The held-out nats that a chain loses if its order is smoothed over `span` states.

        With `who`, only the order of which units fire is smoothed, and not how many do.
        """
        ratios, usual = self.held_out(totals), self.units.mean * self.units.weight
        blurred = rates.blurred(ratios, span)
        if who:
            blurred *= (ratios @ usual / (blurred @ usual))[..., None]
        return float((self.gains(totals, ratios) - self.gains(totals, blurred)).sum())

    def fit(self, passes: int = 1) -> None:
        """Read the counts, and take the new totals and transitions from that reading."""
        for _ in range(passes):
            self._rebase()
            self._learn(_SLOW)

    def _learn(self, slow: float) -> None:
        posterior, taken, self._links = self.read()
        chained, counts = self.offsets[len(self.strands)], self.counts
        steps, states = self._cells.T
        totals = counts.totals(steps, states, self._shares, chained + 1)
        for k, strand in enumerate(self.strands):
            first, last = self.offsets[k : k + 2]
            strand.totals, strand.moves = totals[:, first:last], taken[:, first : last - 2].sum(1)
        self._resting = posterior[:, chained:].copy()
        stay = (taken[0, chained:] + 9) / (self._resting.sum(0) + 10)
        self._stay = np.clip(stay, _LEAST_STAY, 0.999)
        self._estimate_states(slow)

    def _estimate_states(self, slow: float) -> None:
        shares = gaussian_filter1d(self._resting, slow, axis=0) if slow else self._resting
        steps, states = np.nonzero(shares > 0.02)
        self.states = self.counts.totals(steps, states, shares[steps, states], len(self._stay))

    def orderless_evidence(self) -> np.ndarray:
        """Each step's evidence in a model of no chains, whose states may be as brief as any."""
        rival = copy(self)
        rival.strands = []
        rival._start_background()
        for _ in range(_RIVAL_PASSES):
            rival._learn(0)
        return rival.evidence

    def _rebase(self) -> None:
        """Measure all rates against those outside events, which no sequence raises."""
        totals, prior = self.states.sum((0, 1)), _PRIOR_TIME * len(self.counts)
        usual = (totals[:-1] + prior * self.counts.mean) / (totals[-1] + prior)
        self.units = self.units._replace(mean=self.tensor(usual))

    def read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find every chain's events. Returns the posterior, and the moves and links taken."""
        parts = [
            self.held_out(s.totals)
            if s.rates is None
            else (self.tensor(s.rates) / self.units.mean).expand(FOLDS, -1, -1)
            for s in self.strands
        ]
        parts.append(rates.state_ratios(rates.others(self.tensor(self.states)), self.units))
        self.ratios = torch.cat(parts, 1)
        logs = self.counts.times(self.temper * rates.table_of(self.ratios, self.units).mT)
        best = logs.amax(1, keepdim=True)
        self._likely = logs.sub_(best).clamp_(min=_LEAST_LOG).exp_().cpu().numpy()
        self._best = best[:, 0].cpu().numpy()

        self.offsets, moves, hub, start = self._graph(np.arange(len(self.strands)))
        model = (self._likely, self.counts.opens, self.offsets, moves, hub)
        posterior = np.empty_like(self._likely)
        scale = recursions.forward(*model, start, posterior)
        taken, links = recursions.backward(*model, scale, posterior)
        self.evidence = np.log(scale) + self._best
        self.holder, self.place, self._cells, self._shares = recursions.claims(
            posterior, self.offsets, len(self.strands)
        )
        self._note_events()
        return posterior, taken, links

    def _graph(self, chains: np.ndarray) -> _Graph:
        """The transitions among some of the chains and all background states."""
        count, n_states = len(chains), len(self._stay)
        offsets = np.r_[0, np.cumsum([len(self.strands[k]) for k in chains] + [1] * n_states)]
        moves, start = np.zeros((3, offsets[-1]), np.float32), np.zeros(offsets[-1], np.float32)
        for k, first, last in zip(chains, offsets, offsets[1:], strict=False):
            taken = self.strands[k].moves + _USUAL_MOVES
            for move in range(3):
                moves[move, first + move : last] = taken[move] / taken.sum()
            start[first : (first + last) // 2] = 0.1 / offsets[-1]  # an edge may cut off half
        moves[0, offsets[count] :] = self._stay

        blocks = np.r_[chains, len(self.strands) : len(self._links) - 1].astype(int)
        links = self._links[np.r_[blocks, -1]][:, blocks].astype(float)
        # The background has no arrow of time.
        links[count:-1, count:] = (links[count:-1, count:] + links[count:-1, count:].T) / 2
        links += np.repeat(np.divide(_USUAL_LINKS, [max(count, 1), n_states]), [count, n_states])
        links[count:-1, count:] *= 1 - np.eye(n_states)
        links /= links.sum(1, keepdims=True) + 1e-12
        start[offsets[:-1]] += links[-1]
        hub = links[:-1] * (1 - moves[0, offsets[1:] - 1, None])
        return _Graph(offsets, moves, hub.astype(np.float32), start)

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
        steps, states = np.nonzero(self._resting > 0.02)
        cells = np.r_[self._cells, np.c_[steps, size - len(self._stay) + states]]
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
        weight = ((seen.sum(0) + 1) / (noise + 1)).clamp_(_LEAST_WEIGHT, 1)
        self.units = self.units._replace(weight=weight)
        self.temper = min(1.0, self.temper * _MOST_EVIDENCE / max(self.evidence.mean(), 1e-9))

    def background_evidence(self) -> np.ndarray:
        """Each step's evidence under the background states alone."""
        graph = self._graph(np.empty(0, int))
        likely = np.ascontiguousarray(self._likely[:, -len(self._stay) :])
        return self._evidence(likely, self.counts.opens, graph) + self._best

    def worth(self, spans: np.ndarray, chains: np.ndarray | list[int]) -> np.ndarray:
        """The evidence in each span if there were only these chains and the background."""
        if not len(spans):
            return np.empty(0)
        chains = np.array(chains, int)
        wide = self.counts.within_ranges(spans + np.array([-_SLACK, _SLACK]))
        steps, span = ragged_range(*wide.T)
        columns = ragged_range(self.offsets[chains], self.offsets[chains + 1])[0]
        columns = np.r_[columns, self.offsets[len(self.strands)] : self.offsets[-1]]
        graph = self._graph(chains)
        anywhere = graph.start / 2 + np.float32(0.5 / len(columns))
        likely, opens = self._likely[steps].take(columns, 1), np.diff(span, prepend=-1) > 0
        evidence = self._evidence(likely, opens, graph._replace(start=anywhere))
        return np.bincount(span, evidence + self._best[steps])

    @staticmethod
    def _evidence(likely: np.ndarray, opens: np.ndarray, graph: _Graph) -> np.ndarray:
        answer: np.ndarray = np.log(
            recursions.forward(likely, opens, *graph, np.empty_like(likely))
        )
        return answer
