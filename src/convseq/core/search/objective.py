"""The objective: the cross-validated log-likelihood L, less a price for complexity.

Moves are proposed with their gain in L and their price, and `accept` decides. Nats here are
tempered, as the model's own are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from convseq.core.binned.ranges import ragged_range
from convseq.core.hmm.em import Fit, em
from convseq.core.hmm.inference import log_likelihood_of
from convseq.core.hmm.model import ChainStatistics, Model, statistics_along
from convseq.core.runtime.devices import indices

_SLACK = 3  # steps around an event whose likelihood counts with it


class Move(NamedTuple):
    """Replace the chains with the indices `old` by chains whose events have `new` entry times.

    `gain` is the change in L, and `price` that in the price. Both are 0 where a rule alone decides.
    `cut_short` says of each new chain whether a window bounds it; by default, if an old one was.
    """

    old: tuple[int, ...]
    new: list[np.ndarray]
    gain: float = 0.0
    price: float = 0.0
    cut_short: list[bool] | None = None


def accept(fit: Fit, moves: list[Move], iterations: int = 1) -> Fit:
    """EM after the moves that gain their price, the first on each chain; or else the same fit."""
    accepted, changed = [], set[int]()
    for move in moves:
        if move.gain >= move.price and changed.isdisjoint(move.old):
            accepted.append(move)
            changed.update(move.old)
    return em(after(fit, accepted), fit.counts, iterations) if accepted else fit


def after(fit: Fit, moves: list[Move]) -> Model:
    """The model with these moves made. The new chains come last, in the order of their moves."""
    model, gone = fit.model, {k for move in moves for k in move.old}
    former = [k for k in range(len(model.chains)) if k not in gone]
    chains, n_events = [model.chains[k] for k in former], [0] * len(former)
    for old, new, _, _, cut_short in moves:
        parents = [model.chains[k] for k in old]
        p_value = min((p.p_value for p in parents if p.p_value is not None), default=None)
        inherited = [any(parent.cut_short for parent in parents)] * len(new)
        same = len(old) == len(new) == 1  # such a chain keeps its transitions
        for times, cut in zip(new, cut_short or inherited, strict=True):
            counts = statistics_along(fit.counts, times)
            along = parents[0].moves if same else np.zeros(3)
            chains.append(ChainStatistics(counts, along, None, p_value, cut))
            former.append(old[0] if same else -1)
            n_events.append(len(times))
    return replace(model, chains=tuple(chains), links=model.links.with_chains(former, n_events))


def log_likelihood_ratio(
    fit: Fit, spans: np.ndarray, chains: list[int], rivals: list[int]
) -> np.ndarray:
    """For each span of steps, that of the model with only some chains against only their rivals.

    Both have the background.
    """
    if not len(spans):
        return np.empty(0)
    start, stop = fit.counts.within_ranges(spans + np.array([-_SLACK, _SLACK])).T
    emission = fit.counts.times(fit.parameters.table, ragged_range(start, stop)[0])
    lengths = stop - start
    offsets = fit.parameters.transitions.offsets

    def with_only(kept: list[int]) -> np.ndarray:
        blocks = np.array([*kept, *range(len(fit.model.chains), len(offsets) - 1)])
        states = indices(ragged_range(offsets[blocks], offsets[blocks + 1])[0], emission.device)
        transitions = fit.model.only(kept).transitions()
        return log_likelihood_of(emission.index_select(1, states), transitions, lengths)

    ratio = with_only(chains) - with_only(rivals)
    return np.add.reduceat(ratio, lengths.cumsum() - lengths, dtype=float)


def loss_without(fit: Fit, k: int, chains: list[int]) -> np.ndarray:
    """For each of chain k's events, the log-likelihood that these chains lose without it."""
    return log_likelihood_ratio(fit, fit.path.spans[k], chains, [j for j in chains if j != k])


def background_log_likelihood(fit: Fit) -> np.ndarray:
    """Each step's, under the background states alone."""
    table = fit.parameters.table[..., sum(fit.model.sizes) :].contiguous()
    emission = fit.counts.times(table, slice(0, len(fit.counts)))
    transitions = fit.model.only([]).transitions()
    return log_likelihood_of(emission, transitions, np.diff(fit.counts.firsts))
