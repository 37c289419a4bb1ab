"""Split a chain whose events are of two kinds, and merge two whose events are of one.

Two chains often predict real events far better than one, since no two runs are the same and cells
drift. So the price of a second chain is set by a rule. It is low if the likelihood ratio sorts the
events into two clusters with a gap between, and high if those are simply the early and late ones.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.hmm.alignment import occupancy
from convseq.core.hmm.background import BURST_STEPS
from convseq.core.hmm.em import Fit, em
from convseq.core.hmm.events import LEAST_EVENTS
from convseq.core.hmm.model import statistics_along
from convseq.core.search.objective import Move, after, log_likelihood_ratio
from convseq.core.search.order_gain import gains_of
from convseq.core.search.similarity import similar_pairs

_RELATED = 0.3  # the cosine below which two chains are never merged
_ALIKE = 0.55  # above this, two chains that each have their time are one that drifted
_DISTINCT = 1.1  # times the log of their events; the separation at which two chains stand
_LEAST_GAINS = (-0.08, 0.14)  # nats per step that two chains need, from alike to identical
_RICH = 2.3  # nats per step; chains that gain more also lose more by having half the events each
_SDS_PER_NAT = 6.0  # of separation, for each nat per step that two chains gain over one
_OTHER_PACE = 1.7  # times as slow; the model tells such chains apart by their pace alone
_WORTH_A_SPLIT = 3.4  # the separation at which a split is tried; a Gaussian cut in half gives 2.7
_MIXED = 0.8  # of the alternations that chance would give; fewer suggest drift
_SPLIT_ITERATIONS = 3
_DRIFT_PARTS = 6  # a change that takes this part of the events is drift
_MOST_EVENTS = 300  # that are compared with each other


def splits(fit: Fit) -> list[Move]:
    """Cluster each chain's events in two, and measure the gain after a refit."""
    moves = []
    for k, times in enumerate(fit.path.entry_times):
        times = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_EVENTS)).astype(int)]
        if len(times) > 2 * LEAST_EVENTS + 1 and (kind := _two_clusters(fit, times)) is not None:
            moves.append(Move((k,), [times[kind], times[~kind]]))
    if not moves:
        return []
    refit, kept = em(after(fit, moves), fit.counts, _SPLIT_ITERATIONS), []
    first = len(refit.model.chains) - 2 * len(moves)
    for move, a in zip(moves, range(first, first + 2 * len(moves), 2), strict=True):
        halves = refit.path.entry_times[a : a + 2]
        if min(map(len, halves)) >= LEAST_EVENTS:
            kept.append(Move(move.old, halves, *_two_against_one(refit, a, a + 1, halves[1])))
    return kept


def _two_clusters(fit: Fit, entry_times: np.ndarray) -> np.ndarray | None:
    """A mask of the events, by spectral clustering of their residuals; None if there is no gap."""
    counts, (count, size) = fit.counts, np.subtract(entry_times.shape, (0, 1))
    step, state, share, event = occupancy(entry_times, len(counts))
    parts = max(size // BURST_STEPS, 1)
    totals = counts.sums(step, event * parts + state * parts // size, share, count * parts)
    totals = totals.reshape(count, parts, -1)
    seen, time = totals[..., :-1] * fit.model.baseline.weight, totals[..., -1:]
    # Anscombe's transform gives Poisson counts about the same variance whatever their mean.
    residual = np.sqrt(seen + 0.375) - np.sqrt(time * seen.sum(0) / (time.sum(0) + 1e-6) + 0.375)
    residual = residual.reshape(count, -1)
    # Slow drift would otherwise be the main difference between events.
    residual -= gaussian_filter1d(np.eye(count, dtype=np.float32), count / _DRIFT_PARTS) @ residual
    residual /= np.linalg.norm(residual, axis=1, keepdims=True) + 1e-9
    # With no diagonal, each event is placed by its cosines with the others alone.
    cosines = residual @ residual.T * (1 - np.eye(count))
    best, found, sizes = _WORTH_A_SPLIT, None, np.arange(1, count)
    for along in np.linalg.eigh(cosines)[1][:, -2:].T:
        ranked = np.sort(along)
        between = (ranked - ranked.mean()).cumsum()[:-1] ** 2 / (sizes * sizes[::-1])
        kind = along > ranked[between.argmax()]  # Otsu's threshold
        if LEAST_EVENTS < kind.sum() < count - LEAST_EVENTS and (
            (apart := _separation(along, kind)) > best
        ):
            best, found = apart, kind
    return found


def merges(fit: Fit) -> list[Move]:
    """One chain for two that are alike. Each is tried with the one that it is most like."""
    times, moves = fit.path.entry_times, []
    tried: set[int] = set()
    for pair in similar_pairs(fit, _RELATED):
        a, b = pair.commoner, pair.other
        if not tried >= {a, b}:
            tried, warped = tried | {a, b}, pair.warped(times[b], fit.model.sizes[a])
            gain, price = _two_against_one(fit, a, b, warped, pair.cosine, pair.pace_ratio())
            moves.append(Move((a, b), [np.concatenate([times[a], warped])], -gain, -price))
    return moves


def _two_against_one(
    fit: Fit, a: int, b: int, warped: np.ndarray, cosine: float = _ALIKE, pace_ratio: float = 1
) -> tuple[float, float]:
    """The gain and the price of keeping chains a and b apart.

    `warped` are b's events on a's states. The gain is in the held-out likelihood
    along the events' present paths. More is asked of many events, whose rates are known well
    enough to show any difference. Early against late events, or two paces, count for less the
    more alike the chains are.
    """
    of_a, of_b = (
        statistics_along(fit.counts, times) for times in (fit.path.entry_times[a], warped)
    )
    steps = (of_a + of_b)[..., -1].sum()
    *apart, together = (g.whole().sum() / steps for g in gains_of(fit, [of_a, of_b, of_a + of_b]))
    gain, (if_alike, if_identical) = sum(apart) - together, _LEAST_GAINS
    least = np.interp(cosine, [_ALIKE, 1], [if_alike * max(together / _RICH, 1), if_identical])
    if gain < least:  # the rest could only raise the price
        return gain * steps, least * steps
    spans = np.concatenate([fit.path.spans[a], fit.path.spans[b]])
    order = np.argsort(spans[:, 0])
    preference = log_likelihood_ratio(fit, spans[order], [a], [b])
    kind = order < len(fit.path.spans[a])
    mixed = _mixing(kind)
    counted = np.interp(cosine, [_RELATED, _ALIKE], [1, 0 if pace_ratio > _OTHER_PACE else mixed])
    needed = _DISTINCT * np.log(min(len(kind), _MOST_EVENTS)) * min(cosine / _ALIKE, 1)
    shortfall = needed - counted * _separation(preference, kind)
    return gain * steps, max(least, shortfall / (mixed * _SDS_PER_NAT)) * steps


def _separation(values: np.ndarray, kind: np.ndarray) -> float:
    """How far apart two kinds of events lie, in SDs. It is less for a kind that is rare."""
    share, count = kind.mean(), len(kind)
    between = share * (1 - share) * max(values[kind].mean() - values[~kind].mean(), 0) ** 2
    within = (values.var() - between) * count / (count - 2)
    return float(2 * np.sqrt(between / max(within, 1e-12)))


def _mixing(kind: np.ndarray) -> float:
    """1 if two kinds of events, in time order, alternate freely; near 0 if each has its time."""
    by_chance = 2 * len(kind) * kind.mean() * (1 - kind.mean())
    return float(min(np.diff(kind).sum() / by_chance / _MIXED, 1))
