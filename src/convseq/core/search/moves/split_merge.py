"""Split a chain whose events are of two kinds, merge two of one kind, and share what coincides.

Two chains need rates of their own only in the stretch where they differ, so their gain is mostly
that stretch's. They often gain much, since no two runs are the same and cells drift. So the price
of a second chain is set by a rule: it is low if their events are well separated and each kind has
units of its own, and high if those are simply the early and the late ones.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from convseq.core.binned.ranges import best_run
from convseq.core.hmm.em import Fit, em
from convseq.core.hmm.model import Model, statistics_along
from convseq.core.search.moves.boundaries import LEAST_STATES
from convseq.core.search.objective import Move, after
from convseq.core.search.order_gain import gains_of
from convseq.core.search.proposals.clusters import LEAST_OF_A_KIND, two_clusters
from convseq.core.search.separation import MOST_COMPARED, contrast, mixing, parts_of, some_of
from convseq.core.search.similarity import Pair, similar_pairs

_RELATED = 0.3  # the cosine below which two chains are never merged
_ALIKE = 0.55  # above this, two chains that each have their time are one that drifted
_DISTINCT = 1.25  # times the log of their events; the separation at which two chains stand
_FEW_EVENTS = 50  # fewer need no less, since clustering easily separates them by chance
_OWN_SHARES = (0.1, 0.2)  # of the information, in units of their own: from a variant to a fork
_LEAST_GAINS = (0.1, 0.0)  # nats per step that two chains then need
_SDS_PER_NAT = 4.0  # of separation, for each nat per step that two chains gain over one
_UNSHARED = 0.5  # of what the other states lose by having half the events; sharing spares the rest
_SPLIT_ITERATIONS = 2


def splits(fit: Fit, first: int = 0) -> list[Move]:
    """Cluster the events of each chain from the `first` on, and measure the gain after a refit."""
    by_chain = list(enumerate(fit.path.entry_times))[first:]
    moves = [Move((k,), halves) for k, times in by_chain if (halves := two_clusters(fit, times))]
    if not moves:
        return []
    refit, kept = em(after(fit, moves), fit.counts, _SPLIT_ITERATIONS), []
    new = refit.path.entry_times[-2 * len(moves) :]
    for move, a, b in zip(moves, new[::2], new[1::2], strict=True):
        if min(len(a), len(b)) >= LEAST_OF_A_KIND - 1:  # a short refit may still miss one
            kept.append(Move(move.old, [a, b], *_two_against_one(refit, a, b)))
    return kept


def merges(fit: Fit) -> list[Move]:
    """One chain for two that are alike. Each is tried with the one that it is most like."""
    times, moves = fit.path.entry_times, []
    tried: set[int] = set()
    for pair in similar_pairs(fit, _RELATED):
        a, b = pair.commoner, pair.other
        if not tried >= {a, b}:
            tried, warped = tried | {a, b}, pair.warped(times[b], fit.model.sizes[a])
            ours, theirs = map(fit.counts.within_ranges, pair.over_both(times[a], times[b]))
            gain, price = _two_against_one(fit, ours, theirs, pair.cosine)
            moves.append(Move((a, b), [np.concatenate([times[a], warped])], -gain, -price))
    return moves


def with_shared_rows(fit: Fit) -> Model:
    """Each chain shares rows of rates with the commoner one that it is most like.

    It does so in the stretch where that raises the held-out likelihood most. So a rare route learns
    its stem from a common one. With nothing to share or to give up, the model is the same object.
    """
    model, offsets = fit.model, fit.parameters.transitions.offsets
    rows = np.arange(sum(model.sizes))
    tied: set[int] = set()
    # The commonest come first, so that a row is passed on along the routes.
    for pair in sorted(_nearest_commoner(fit), key=lambda p: -len(fit.path.spans[p.commoner])):
        a, b = pair.commoner, pair.other
        warped = pair.warped(fit.path.entry_times[b], model.sizes[a])
        start, stop = best_run(-_gain_apart(fit, fit.path.entry_times[a], warped)[0])
        ours, theirs = pair.path.T
        match = np.rint(np.interp(np.arange(model.sizes[b]), theirs, ours, -1, -1)).astype(int)
        if len(states := np.flatnonzero((match >= start) & (match < stop))) >= LEAST_STATES:
            rows[offsets[b] + states] = rows[offsets[a] + match[states]]
            tied |= {a, b}
    if not tied and all(chain.rows is None for chain in model.chains):
        return model
    chains = (
        replace(chain, rows=rows[offsets[k] : offsets[k + 1]] if k in tied else None)
        for k, chain in enumerate(model.chains)
    )
    return replace(model, chains=tuple(chains))


def _nearest_commoner(fit: Fit) -> Iterator[Pair]:
    seen: set[int] = set()
    for pair in similar_pairs(fit, _RELATED):
        if pair.other not in seen:
            seen.add(pair.other)
            yield pair


def _gain_apart(fit: Fit, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
    """For two sets of entry times: what each state gains by a row for each, and their steps in all.

    The gain is in the held-out likelihood along the events' present paths.
    """
    of_a, of_b = (statistics_along(fit.counts, times) for times in (a, b))
    first, second, together = (g.whole() for g in gains_of(fit, [of_a, of_b, of_a + of_b]))
    return first + second - together, float((of_a + of_b)[..., -1].sum())


def _two_against_one(
    fit: Fit, a: np.ndarray, b: np.ndarray, cosine: float = _ALIKE
) -> tuple[float, float]:
    """The gain and the price of a chain for each of two sets of entry times.

    More is asked of many events, whose rates are known well enough to show any difference. Early
    against late events count for less the more alike the chains are.
    """
    by_state, steps = _gain_apart(fit, a, b)
    both = np.concatenate([a := some_of(a), some_of(b)])
    order = np.argsort(np.nanmean(both, 1))
    parts, kind = parts_of(fit, both[order]), order < len(a)
    kinds, mixed = contrast(fit, parts.spikes, kind), mixing(kind)
    separation = max(map(kinds.separation, parts.stretches))
    least = np.interp(max(map(kinds.own_share, parts.stretches)), _OWN_SHARES, _LEAST_GAINS)
    needed = (
        _DISTINCT * np.log(np.clip(len(kind), _FEW_EVENTS, MOST_COMPARED)) * min(cosine / _ALIKE, 1)
    )
    shortfall = needed - np.interp(cosine, [_RELATED, _ALIKE], [1, mixed]) * separation
    price = float(max(least, shortfall / (mixed * _SDS_PER_NAT))) * steps
    differing = by_state[slice(*best_run(by_state))].sum()
    return float(differing + _UNSHARED * (by_state.sum() - differing)), price
