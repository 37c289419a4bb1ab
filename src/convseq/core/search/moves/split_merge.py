"""Split a chain whose events are of two kinds, and merge two whose events are of one.

Two chains often predict real events a little better than one, since no two runs are the same.
What marks two routes is that the gain is large, or that the held-out likelihood sorts their events
into two heaps with a gap between; and that they are not simply the early and the late ones.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.hmm.alignment import stretched
from convseq.core.hmm.background import BURST_STEPS
from convseq.core.hmm.em import LEAST_EVENTS, ChainStatistics, Model
from convseq.core.runtime.compiled import compiled
from convseq.core.search import objective as measures

_RELATED = 0.3  # the likeness below which two chains are never merged
_ALIKE = 0.55  # above this, two chains that each have their time are one that drifted
_DISTINCT = 1.1  # times the log of their events; the separation at which two chains stand
_LEAST_GAINS = (-0.08, 0.14)  # nats per step that two chains need, from alike to identical
_RICH = 2.3  # nats per step; chains that earn more also lose more by having half the events each
_GAIN_WORTH = 6.0  # SDs of separation, for each nat per step that two chains gain over one
_OTHER_PACE = 1.7  # times as slow; the model tells such chains apart by their pace alone
_WORTH_A_SPLIT = 3.4  # the separation at which a split is tried; a bell cut in half gives 2.7
_MIXED = 0.8  # of the alternations that chance would give; fewer suggest drift
_TRIAL_PASSES = 3
_DRIFT_PARTS = 6  # a change that takes this part of the events is drift
_MOST_EVENTS = 300  # that are compared with each other


class _Pair(NamedTuple):
    """Two chains' cosine, their matching states, and what each match adds to the cosine."""

    likeness: float
    commoner: int
    other: int
    path: np.ndarray
    matches: np.ndarray


class _Earnings(NamedTuple):
    """Held-out nats per step: of one chain for two sets of events, and what a chain each adds."""

    together: float
    gain: float


def separation(values: np.ndarray, kind: np.ndarray) -> float:
    """How far apart two kinds of events lie, in SDs. It is less for a kind that is rare."""
    share, count = kind.mean(), len(kind)
    between = share * (1 - share) * max(values[kind].mean() - values[~kind].mean(), 0) ** 2
    within = (values.var() - between) * count / (count - 2)
    return float(2 * np.sqrt(between / max(within, 1e-12)))


def mixing(kind: np.ndarray) -> float:
    """1 if two kinds of events, in time order, alternate freely; near 0 if each has its time."""
    by_chance = 2 * len(kind) * kind.mean() * (1 - kind.mean())
    return float(min(np.diff(kind).sum() / by_chance / _MIXED, 1))


def split(model: Model) -> bool:
    """Cut each chain's events where they differ most, refit, and keep the cuts that hold."""
    trial, halves = model.snapshot(), {}
    for k, strand in enumerate(model.strands):
        count = len(strand.entry_times)
        entry_times = strand.entry_times[
            np.linspace(0, count - 1, min(count, _MOST_EVENTS)).astype(int)
        ]
        if count > 2 * LEAST_EVENTS + 1 and (kind := _two_kinds(model, entry_times)) is not None:
            halves[k] = [model.strand_at(entry_times[own], strand) for own in (kind, ~kind)]
    if halves:
        trial.exchange({(k,): own for k, own in halves.items()})
        trial.fit(_TRIAL_PASSES)
    held = {
        (k,): own
        for k, own in halves.items()
        if min(len(half.entry_times) for half in own) >= LEAST_EVENTS
        and _are_distinct(trial, own, _earnings(trial, own[0].entry_times, own[1].entry_times))
    }
    return model.exchange(held)


def _two_kinds(model: Model, entry_times: np.ndarray) -> np.ndarray | None:
    counts, count, size = model.counts, len(entry_times), entry_times.shape[1] - 1
    step, state, share, event = counts.cells(entry_times)
    parts = max(size // BURST_STEPS, 1)
    totals = counts.sums(step, event * parts + state * parts // size, share, count * parts)
    totals = totals.reshape(count, parts, -1)
    seen, time = totals[..., :-1] * model.units.weight, totals[..., -1:]
    # The square roots give Poisson counts about the same variance whatever their mean.
    residual = np.sqrt(seen + 0.375) - np.sqrt(time * seen.sum(0) / (time.sum(0) + 1e-6) + 0.375)
    residual = residual.reshape(count, -1)
    # Slow drift would otherwise be the main difference between events.
    residual -= gaussian_filter1d(np.eye(count, dtype=np.float32), count / _DRIFT_PARTS) @ residual
    residual /= np.linalg.norm(residual, axis=1, keepdims=True) + 1e-9
    # With no diagonal, each event is placed by its likeness to the others alone.
    likeness = residual @ residual.T * (1 - np.eye(count))
    best, found, sizes = _WORTH_A_SPLIT, None, np.arange(1, count)
    for along in np.linalg.eigh(likeness)[1][:, -2:].T:
        ranked = np.sort(along)
        between = (ranked - ranked.mean()).cumsum()[:-1] ** 2 / (sizes * sizes[::-1])
        kind = along > ranked[between.argmax()]
        if LEAST_EVENTS < kind.sum() < count - LEAST_EVENTS and (
            (apart := separation(along, kind)) > best
        ):
            best, found = apart, kind
    return found


def merge(model: Model) -> bool:
    """Make one chain of two that are alike. Each is tried with the one that it is most like."""
    strands, made = model.strands, {}
    free, tried = np.ones(len(strands), bool), np.zeros(len(strands), bool)
    for likeness, a, b, path, matches in _alike_pairs(model):
        if not (free[a] and free[b]) or (tried[a] and tried[b]):
            continue
        tried[[a, b]], pair = True, [strands[a], strands[b]]
        states = np.arange(len(strands[a]) + 1.0)
        beyond = states - np.clip(states, *(path[[0, -1], 0] + 0.5))
        aligned = stretched(strands[b].entry_times, np.interp(states, *(path.T + 0.5)) + beyond)
        earnings = _earnings(model, strands[a].entry_times, aligned)
        paces = _slower(path, matches) > _OTHER_PACE
        if not _are_distinct(model, pair, earnings, likeness, paces=paces):
            made[a, b] = [model.strand_at(np.r_[strands[a].entry_times, aligned], *pair)]
            free[[a, b]] = False
    return model.exchange(made)


def _earnings(model: Model, first: np.ndarray, second: np.ndarray) -> _Earnings:
    one, other = map(model.counts.totals_along, (first, second))
    totals = one, other, one + other
    gains = measures.gains(model, np.concatenate(totals, 1), model.held_out(*totals))
    gains = gains.reshape(3, -1).sum(1)
    steps = (one + other)[..., -1].sum()
    return _Earnings(gains[2] / steps, (gains[0] + gains[1] - gains[2]) / steps)


def _are_distinct(
    model: Model,
    pair: list[ChainStatistics],
    earnings: _Earnings,
    likeness: float = _ALIKE,
    *,
    paces: bool = False,
) -> bool:
    """More is asked of many events, whose rates are known well enough to show any difference.

    Early against late events, or two `paces`, count for less the more alike the chains are.
    """
    together, gain = earnings
    if_alike, if_identical = _LEAST_GAINS
    if gain < np.interp(likeness, [_ALIKE, 1], [if_alike * max(together / _RICH, 1), if_identical]):
        return False
    spans, (a, b) = np.r_[pair[0].spans, pair[1].spans], map(model.strands.index, pair)
    order = np.argsort(spans[:, 0])
    preference = measures.advantage(model, spans, [a], [b])[order]
    kind = order < len(pair[0].spans)
    mixed = mixing(kind)
    counted = np.interp(likeness, [_RELATED, _ALIKE], [1, 0 if paces else mixed])
    needed = _DISTINCT * np.log(min(len(kind), _MOST_EVENTS)) * min(likeness / _ALIKE, 1)
    return bool(counted * separation(preference, kind) + mixed * _GAIN_WORTH * gain >= needed)


def _alike_pairs(model: Model) -> list[_Pair]:
    """Most alike first."""
    blocks = [slice(*model.offsets[k : k + 2]) for k in range(len(model.strands))]
    if len(blocks) < 2:
        return []
    shapes = np.concatenate([measures.shape(model, k) for k in range(len(blocks))])
    products, pairs = shapes @ shapes.T, []
    sizes = np.array([len(strand.spans) for strand in model.strands], int)
    for a, b in combinations((k for k in np.argsort(-sizes, kind="stable") if sizes[k] > 1), 2):
        own = products[blocks[a], blocks[b]]
        # One may also be the other at quite another pace.
        for count in {own.shape[1], own.shape[0]}:
            states = ((np.arange(count) + 0.5) * own.shape[1] / count).astype(int)
            likeness, path = _warped(own.take(states, 1))
            if (likeness := likeness * np.sqrt(own.shape[1] / count)) > _RELATED:
                path = np.c_[path[::-1, 0], states[path[::-1, 1]]]
                pairs.append(_Pair(likeness, a, b, path, own[*path.T]))
    return sorted(pairs, key=lambda pair: -pair.likeness)


def _slower(path: np.ndarray, likeness: np.ndarray) -> float:
    """Judged by the states that are alike, since a chain may also be longer for a faint tail."""
    weights = np.maximum(likeness, 1e-9)
    spread = np.average((path - np.average(path, 0, weights)) ** 2, 0, weights) + 1 / 12
    return float(np.sqrt(spread.max() / spread.min()))


def _warped(products: np.ndarray) -> tuple[float, np.ndarray]:
    """The highest sum along a path from edge to edge, at half to twice the pace, and that path."""
    sums, way = np.zeros(np.add(products.shape, 2)), np.zeros(products.shape, np.int32)
    path = np.zeros((len(products), 2), np.int32)
    best, count = _warp(products, sums, way, path)
    return best, path[:count]


@compiled
def _warp(
    products: np.ndarray, sums: np.ndarray, way: np.ndarray, path: np.ndarray
) -> tuple[float, int]:
    rows, columns = products.shape
    best, row, column = -np.inf, 0, 0
    for i in range(rows):
        for j in range(columns):
            total = sums[i + 1, j + 1] + products[i, j]
            # A state that faces two counts a little under the root of two times, as in a cosine.
            wide = sums[i + 1, j] + 0.68 * (products[i, j] + products[i, j - 1])
            tall = sums[i, j + 1] + 0.68 * (products[i, j] + products[i - 1, j])
            if j > 0 and wide > total:
                total, way[i, j] = wide, 1
            if i > 0 and tall > total:
                total, way[i, j] = tall, 2
            sums[i + 2, j + 2] = total
            if (i == rows - 1 or j == columns - 1) and total > best:
                best, row, column = total, i, j
    count = 0
    while row >= 0 and column >= 0:
        path[count, 0], path[count, 1], came = row, column, way[row, column]
        row, column, count = row - 1 - (came == 2), column - 1 - (came == 1), count + 1
    return best, count
