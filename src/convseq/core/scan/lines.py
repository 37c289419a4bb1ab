"""A burst's evidence for a steady sweep along a sequence, and its test against a broken order.

A sweep is a straight line in time and place. Each spike multiplies a line's odds by how much
likelier its unit fires at the line's place than anywhere. Off the sequence's ends that is 1.
"""

from typing import NamedTuple

import numpy as np

from convseq.core.kernel.compiled import vectorised

PLACES = 32  # along a sequence; the lines of one pace lie a place apart
FINE = 4  # parts of a place, in which fields are read
_HOPS = 8  # in a sweep at the typical pace; a stay at one place begins and ends at a hop
_LONGEST_STAY = 5  # hops
_STAY_WEIGHT = 0.5  # 1 would also lose the short sweeps through wide fields
_MOST_DRAWS = 2000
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
    """For each burst: its score and its odds of a sweep in nats, its best pace, and its p-value."""

    score: np.ndarray
    nats: np.ndarray
    pace: np.ndarray
    p_value: np.ndarray


def sweeps(
    bursts: Bursts, odds: np.ndarray, paces: np.ndarray, enough: int, rng: np.random.Generator
) -> Sweeps:
    """Score bursts, and break each one's order until `enough` draws have scored as well.

    `odds` is (units, PLACES x FINE), and `paces` are in places per bin. With `enough` at 0 nothing
    is drawn, and the p-values are 1.
    """
    # Each part of a place gets a row, so that one spike's odds for all lines lie side by side.
    by_part = odds.reshape(-1, PLACES, FINE).transpose(0, 2, 1)[:, ::-1].ravel()
    # A cell's spikes come in clusters, so n of them count as the root of n.
    counts, kinds = np.unique(np.diff(bursts.starts), return_inverse=True)
    table = (by_part ** (counts[:, None] ** -0.5)).ravel()
    hop = PLACES / np.exp(np.log(np.abs(paces)).mean()) / _HOPS
    found = _tested(*bursts, kinds * len(odds), table, paces, hop, PLACES, enough, rng)
    return Sweeps(found[0], found[1], found[2].astype(np.int64), found[3])


@vectorised
def _tested(
    lengths: np.ndarray,
    firsts: np.ndarray,
    units: np.ndarray,
    starts: np.ndarray,
    all_times: np.ndarray,
    rows: np.ndarray,
    odds: np.ndarray,
    paces: np.ndarray,
    hop: float,
    places: int,
    enough: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Besag and Clifford's sequential test, against two nulls. The larger p-value counts.

    In one the trains trade their mean times, and in the other their fields. Each alone passes too
    many of some real bursts, since fast units have both flat fields and central times.
    """
    found, means, beaten = np.ones((4, len(lengths))), np.empty(len(paces)), np.zeros(2)
    for burst in range(len(lengths)):
        length, first, last = lengths[burst], firsts[burst], firsts[burst + 1]
        times, counts = all_times[starts[first] : starts[last]], np.diff(starts[first : last + 1])
        trains, own, row = (
            np.repeat(np.arange(last - first), counts),
            units[first:last],
            rows[first:last],
        )
        centres = np.bincount(trains, times) / counts
        fields = (row + own)[trains] * FINE * places
        edges = np.zeros(len(paces) + 1, np.int64)
        edges[1:] = np.cumsum((places + 1 + np.abs(paces) * length).astype(np.int64))
        lines, hops = np.empty(edges[-1]), np.empty((int(length / hop) + 1) * places)
        stays, moved, swapped = np.empty(len(hops)), times.copy(), fields.copy()

        nats = _swept(times, fields, odds, length, paces, places, edges, lines, means)
        score = nats - _stayed(times, fields, odds, hop, places, hops, stays)
        found[0, burst], found[1, burst], found[2, burst] = score, nats, means.argmax()
        dealt, draws, highest, total, squares = np.arange(last - first), 0, -np.inf, 0.0, 0.0
        beaten[:] = 0
        while beaten.max() < enough and draws < _MOST_DRAWS:
            for train in range(1, len(dealt)):
                other = int(rng.random() * (train + 1))
                dealt[train], dealt[other] = dealt[other], dealt[train]
            for spike, train in enumerate(trains):
                shift = centres[dealt[train]] - centres[train]
                moved[spike] = min(max(times[spike] + shift, 0), length)
                swapped[spike] = (row[train] + own[dealt[train]]) * FINE * places
            for null, (when, where) in enumerate(((moved, fields), (times, swapped))):
                drawn = _swept(when, where, odds, length, paces, places, edges, lines, means)
                drawn -= _stayed(when, where, odds, hop, places, hops, stays)
                beaten[null] += drawn >= score - _TIE
                highest, total, squares = max(highest, drawn), total + drawn, squares + drawn**2
            draws += 1
        most = beaten.max()
        if draws:
            found[3, burst] = most / draws if most == enough else (most + 1) / (draws + 1)
        if draws and not most:  # as an exponential tail, which is heavier than the true one
            spread = max(squares / (2 * draws) - (total / (2 * draws)) ** 2, _TIE) ** 0.5
            found[3, burst] *= max(np.exp((highest - score) / spread), 1 / _HUGE)
    return found


@vectorised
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


@vectorised
def _stayed(
    times: np.ndarray,
    fields: np.ndarray,
    odds: np.ndarray,
    hop: float,
    places: int,
    hops: np.ndarray,
    stays: np.ndarray,
) -> float:
    """What a score loses, in nats, because a brief stay at one place explains the burst too."""
    for cell in range(len(hops)):
        hops[cell] = stays[cell] = 1
    for spike in range(len(times)):
        first, field = np.uint64(int(times[spike] / hop) * places), np.uint64(fields[spike])
        for place in range(np.uint64(places)):
            hops[first + place] *= odds[field + place]
    total, count = 0.0, 0
    for later in range(0, min(_LONGEST_STAY * places, len(hops)), places):
        for start in range(np.uint64(len(hops) - later)):
            stays[start] *= hops[start + np.uint64(later)]
            total += stays[start]
        count += len(hops) - later
    return float(_STAY_WEIGHT * np.log(1 + min(total / count, _HUGE)))
