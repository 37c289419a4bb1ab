"""A burst's evidence for a steady sweep along a sequence, and its test against a broken order.

A sweep is a straight line in time and place. Each spike multiplies a line's odds by how much
likelier its unit fires at the line's place than anywhere. Off the sequence's ends that is 1.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from convseq.core.runtime.compiled import compiled, inner
from convseq.core.runtime.threads import checkpoint

PLACES = 32  # along a sequence; the lines of one pace lie a place apart
FINE = 4  # parts of a place, in which fields are read
_HOPS = 8  # in a sweep at the typical pace; a stay begins and ends at a hop, and is no longer
_REACH = 1  # places to either side, within which any cell's field belongs to a stay
_STAY_ODDS = 5.0  # prior odds of a stay against no pattern
_MOST_DRAWS = 10_000  # fewer leave it to the seed which bursts pass a false discovery rate
_ROUND, _CLEAR = 1000, 1e-5  # after each so many draws, a p-value this low ends the test
_POOL = 100_003  # random numbers that all bursts share; a prime, so that no draw comes again
_BATCH = 4  # bursts that are tested in one call, which Ctrl-C cannot interrupt
_HUGE = 1e300
_TIE = 1e-9  # nats


class Bursts(NamedTuple):
    """The spikes of bursts, unit by unit. A train is one unit's spikes in one burst.

    Burst b lasts ``lengths[b]`` bins and has the trains from ``firsts[b]`` to ``firsts[b + 1]``.
    Train t is of ``units[t]``, and has the `times` from ``starts[t]`` to ``starts[t + 1]``, in bins
    into its burst.
    """

    lengths: np.ndarray
    firsts: np.ndarray
    units: np.ndarray
    starts: np.ndarray
    times: np.ndarray


class Sweeps(NamedTuple):
    """For each burst: its score and its odds of a sweep in nats, its best pace, and its p-value.

    `leaning` is the chance that a sweep would run forward, less that of the reverse.
    """

    score: np.ndarray
    nats: np.ndarray
    pace: np.ndarray
    p_value: np.ndarray
    leaning: np.ndarray


def sweeps(
    bursts: Bursts,
    odds: np.ndarray,
    paces: np.ndarray,
    enough: int,
    rng: np.random.Generator,
    share: float = 0,
) -> Sweeps:
    """Score bursts, and break each one's order until `enough` draws have scored as well.

    `odds` is (units, PLACES x FINE), and `paces` are in places per bin. With `enough` at 0 nothing
    is drawn, and the p-values are 1. No burst's result depends on the others. The work is this
    `share` of its job's stage.
    """
    # Each part of a place gets a row, so that one spike's odds for all lines lie side by side.
    both = np.stack([odds, maximum_filter1d(odds, 2 * _REACH * FINE + 1)])
    by_part = both.reshape(-1, PLACES, FINE).transpose(0, 2, 1)[:, ::-1].reshape(2, 1, -1)
    # A cell's spikes come in clusters, so n of them count as the root of n.
    counts = np.diff(bursts.starts)
    distinct, kinds = np.unique(counts, return_inverse=True)
    table = (by_part ** (distinct[:, None] ** -0.5)).reshape(2, -1)
    centres = np.add.reduceat(bursts.times, bursts.starts[:-1]) / counts
    hop = PLACES / np.exp(np.log(np.abs(paces)).mean()) / _HOPS
    found = np.ones((5, len(bursts.lengths)))
    rows, pool = kinds * len(odds), rng.random(_POOL if enough else 1)
    for first in range(0, count := len(bursts.lengths), size := _BATCH if enough else 100 * _BATCH):
        last = min(first + size, count)
        _test(first, last, *bursts, centres, rows, *table, paces, hop, PLACES, enough, pool, found)
        checkpoint(share * (last - first) / count)
    return Sweeps(found[0], found[1], found[2].astype(np.int64), found[3], found[4])


@partial(compiled, allocates=True)
def _test(
    first_burst: int,
    last_burst: int,
    lengths: np.ndarray,
    firsts: np.ndarray,
    units: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray,
    centres: np.ndarray,
    rows: np.ndarray,
    odds: np.ndarray,
    stay_odds: np.ndarray,
    paces: np.ndarray,
    hop: float,
    places: int,
    enough: int,
    pool: np.ndarray,
    found: np.ndarray,
) -> None:
    """Besag and Clifford's sequential test. Trains trade their mean times and fields in turn.

    Either alone passes too many of some real bursts, where fast units have flat fields and
    central times. Draw 0 is the burst as it is.

    The score is the log Bayes factor of a sweep against either no pattern or a stay at one place.
    Cells of one place that fire amid stray spikes would otherwise beat their shuffles.
    """
    means, edges = np.empty(len(paces)), np.zeros(len(paces) + 1, np.int64)
    for burst in range(first_burst, last_burst):
        length, first, last = lengths[burst], firsts[burst], firsts[burst + 1]
        for pace in range(len(paces)):
            edges[pace + 1] = edges[pace] + places + int(abs(paces[pace]) * length) + 1
        lines, hops = np.empty(edges[-1]), np.empty((int(length / hop) + 1) * places)
        stays, moved = np.empty(len(hops)), np.empty(starts[last] - starts[first])
        fields, dealt = np.zeros(len(moved), np.int64), np.zeros(last - first, np.int64)
        score, beaten, highest, total, squares = 0.0, 0, -np.inf, 0.0, 0.0
        for draw in range(_MOST_DRAWS + 1):
            for n in range(len(dealt)):
                other = int(pool[(draw * len(dealt) + n) % len(pool)] * (n + 1)) if draw else n
                dealt[n] = dealt[other]
                dealt[other] = first + n
            for train in range(first, last):
                partner = dealt[train - first]
                timed, placed = (train, partner) if draw % 2 else (partner, train)
                shift = centres[timed] - centres[train]
                for spike in range(starts[train], starts[train + 1]):
                    moved[spike - starts[first]] = min(max(times[spike] + shift, 0), length)
                    fields[spike - starts[first]] = (rows[train] + units[placed]) * FINE * places
            nats = _swept(moved, fields, odds, length, paces, places, edges, lines, means)
            drawn = nats - _stayed(moved, fields, stay_odds, hop, places, hops, stays)
            if draw:
                beaten += drawn >= score - _TIE
                highest, total, squares = max(highest, drawn), total + drawn, squares + drawn**2
            else:
                score = found[0, burst] = drawn
                found[1, burst], found[2, burst] = nats, means.argmax()
                found[4, burst] = _leaning(paces, means)
            if beaten == enough:
                found[3, burst] = beaten / draw if draw else 1
                break
            if draw and not draw % _ROUND:
                found[3, burst] = (beaten + 1) / (draw + 1)
                if not beaten:  # as an exponential tail, which is heavier than the true one
                    spread = max(squares / draw - (total / draw) ** 2, _TIE) ** 0.5
                    found[3, burst] *= max(np.exp((highest - score) / spread), 1 / _HUGE)
                if found[3, burst] < _CLEAR:
                    break


@inner
def _leaning(paces: np.ndarray, means: np.ndarray) -> float:
    signed, total = 0.0, 1 / _HUGE
    for pace in range(len(paces)):
        odds = min(means[pace], _HUGE)
        signed, total = signed + (odds if paces[pace] > 0 else -odds), total + odds
    return signed / total


@inner
def _swept(
    times: np.ndarray,
    fields: np.ndarray,
    odds: np.ndarray,
    length: float,
    paces: np.ndarray,
    places: int,
    edges: np.ndarray,
    lines: np.ndarray,
    means: np.ndarray,
) -> float:
    """The log of the mean odds of all lines. `means` is given those of each pace."""
    for cell in range(len(lines)):
        lines[cell] = 1
    for spike in range(len(times)):
        for pace in range(len(paces)):
            lag = paces[pace] * ((length if paces[pace] > 0 else 0) - times[spike])
            parts = np.uint64(max(lag, 0) * FINE)
            line = np.uint64(edges[pace]) + parts // np.uint64(FINE)
            field = np.uint64(fields[spike]) + parts % np.uint64(FINE) * np.uint64(places)
            for place in range(np.uint64(places)):  # unsigned indices need no check for wrapping
                lines[line + place] *= odds[field + place]
    mean = 0.0
    for pace in range(len(paces)):
        total = 0.0
        for slot in range(np.uint64(edges[pace]), np.uint64(edges[pace + 1])):
            total += lines[slot]
        means[pace] = total / (edges[pace + 1] - edges[pace])
        mean += means[pace] / len(paces)
    return float(np.log(min(max(mean, 1 / _HUGE), _HUGE)))


@inner
def _stayed(
    times: np.ndarray,
    fields: np.ndarray,
    odds: np.ndarray,
    hop: float,
    places: int,
    hops: np.ndarray,
    stays: np.ndarray,
) -> float:
    """The log of the mean odds of a score's null: no pattern, or a brief stay at one place."""
    for cell in range(len(hops)):
        hops[cell] = stays[cell] = 1
    for spike in range(len(times)):
        first, field = np.uint64(int(times[spike] / hop) * places), np.uint64(fields[spike])
        for place in range(np.uint64(places)):
            hops[first + place] *= odds[field + place]
    total, count = 0.0, 0
    for later in range(0, min(_HOPS * places, len(hops)), places):
        for start in range(np.uint64(len(hops) - later)):
            stays[start] *= hops[start + np.uint64(later)]
            total += stays[start]
        count += len(hops) - later
    return float(np.log((1 + _STAY_ODDS * min(total / count, _HUGE)) / (1 + _STAY_ODDS)))
