"""One chain against the mean rates, and the score of an event.

This small model finds a chain's matches in a recording of any length, and in its surrogates. It
follows nearly the Viterbi path, so that chance passages score about as high as they can.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from convseq.core.binned.counts import Counts, counts_of
from convseq.core.binned.ranges import around, ragged_range
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import UNIT_CAP, Chain
from convseq.core.hmm.decoding import Path, decode
from convseq.core.hmm.emissions import Terms
from convseq.core.hmm.events import Events
from convseq.core.hmm.inference import infer
from convseq.core.hmm.transitions import Transitions
from convseq.core.runtime.devices import floats
from convseq.core.runtime.threads import checkpoint

LEAST_SCORE = 2.0  # nats; weaker passages are not even candidates
_SHARPENING = 5.0  # the power of all probabilities, which leaves little but the Viterbi path
_MOVE_COSTS = np.array([1.2, 0.0, 1.2, 3.6])  # nats, to move 0, 1, 2 or more states in a step
_CHUNK_STEPS = 40_000
_OVERLAP = 8  # chain lengths that chunks share, which only a very long halt outlasts
_SHORTLIST = 3  # busy stretches that are decoded for each event wanted


def chunks(ranges: np.ndarray, chain: Chain) -> Iterator[tuple[np.ndarray, tuple[float, float]]]:
    """Ranges to decode at once, and the span of bins whose events belong to them."""
    size, margin = _CHUNK_STEPS * chain.step, _OVERLAP * chain.length
    total = np.diff(ranges)[:, 0].cumsum()
    cuts = np.arange(size, total.max(initial=0) - size // 2, size)
    owner = np.searchsorted(total, cuts, side="right")
    for first, last in pairwise([-np.inf, *(ranges[owner, 1] - (total[owner] - cuts)), np.inf]):
        checkpoint()
        starts, stops = ranges[(ranges[:, 1] > first) & (ranges[:, 0] < last)].T
        # Steps keep to the grid that their range began with.
        skipped = np.maximum(first - margin - starts, 0) // chain.step * chain.step
        chunk = np.stack([starts + skipped, np.minimum(stops, last + margin)], 1)
        yield chunk.astype(np.int64), (first, last)


def find_events(
    binned: BinnedSpikes,
    chain: Chain,
    ranges: np.ndarray,
    least: float = LEAST_SCORE,
    most: int | None = None,
) -> Events:
    """The passages within the ranges that score at least `least`; or up to `most` of the best."""
    terms, parts = chain.terms(binned), []
    searched = ranges if most is None else _busiest(binned, chain, ranges, _SHORTLIST * most)
    for chunk, (first, last) in chunks(searched, chain):
        counts = counts_of(binned, chunk, chain.units, chain.step)
        path, score = passages(counts, terms)
        events = Events.from_steps(counts, path.entry_times[0], ranges, score)
        parts.append(events[(score >= least) & (events.middles >= first) & (events.middles < last)])
    return Events.join(parts).best(most)


def _busiest(binned: BinnedSpikes, chain: Chain, ranges: np.ndarray, count: int) -> np.ndarray:
    """The parts of the ranges around the `count` stretches in which the members fire most."""
    step, reach = max(chain.length // 2, 1), 3 * chain.length // 2
    if np.diff(ranges).sum() < 4 * reach * count:
        return ranges
    counts = counts_of(binned, ranges, chain.units, step)
    busy = np.convolve(counts.weighted_sum(chain.nats_per_spike(binned)), [0.5, 1, 0.5], "same")
    peaks = np.flatnonzero((busy >= np.roll(busy, 1)) & (busy > np.roll(busy, -1)))
    peaks = peaks[np.argsort(-busy[peaks], kind="stable")[:count]]
    owner = counts.range_of(peaks)
    centres = counts.ranges[owner, 0] + (peaks - counts.firsts[owner] + 0.5) * step
    return around(ranges, np.c_[centres, centres], reach)


def passages(counts: Counts, terms: Terms) -> tuple[Path, np.ndarray]:
    """The path through the counts of a chain's members, and the scores of its events."""
    n_states, none = len(terms.per_spike), np.empty(0, int)
    if not len(counts):
        return Path(none, none, [none.reshape(0, 2)], [np.empty((0, n_states + 1))]), np.empty(0)
    table = np.zeros((1, len(counts.mean) + 1, n_states + 1))  # the last state is the background
    table[0, :-1, :-1] = terms.per_spike.T
    table[0, -1, :-1] = np.minimum(terms.per_step.sum(1), 0)  # silence is never evidence
    emission = partial(counts.times, floats(_SHARPENING * table, counts.device))
    posterior = infer(emission, _sharpened_transitions(n_states), 1, counts.firsts, counts.device)
    path = decode(posterior, [n_states], counts.firsts)
    return path, scores(counts, path.state, path.spans[0], terms)


@lru_cache(maxsize=64)
def _sharpened_transitions(n_states: int) -> Transitions:
    """Of the chain and one background state. They are the score's costs, and do not sum to 1."""
    states, enter = np.arange(n_states + 1), np.exp(-_SHARPENING * LEAST_SCORE)
    along = np.exp(-_SHARPENING * _MOVE_COSTS[:3, None]) * (states >= np.arange(3)[:, None])
    along[:, -1] = 1, 0, 0
    initial = np.append(enter * (states[:-1] < max(n_states // 2, 1)), 1)  # an edge may cut it off
    parts = (np.array(part, np.float32) for part in (along, [[enter, 1], [enter, 0]], initial))
    return Transitions(np.array([0, n_states, n_states + 1]), *parts)


def scores(counts: Counts, state: np.ndarray, spans: np.ndarray, terms: Terms) -> np.ndarray:
    """Each span's log-likelihood ratio along a path, with each unit's part capped.

    Changes of pace have a cost, which shrinks in proportion as the rest is capped.
    """
    (steps, event), (n_states, n_units) = ragged_range(*spans.T), terms.per_spike.shape
    states = np.rint(state[steps]).astype(np.int64)
    starts, entries = counts.entries_of(steps)
    step, unit = np.arange(len(steps)).repeat(np.diff(starts)), counts.columns[entries]
    per_spike = np.hstack([terms.per_spike, np.zeros((n_states, 1))])
    nats = counts.values[entries] * per_spike[states[step], unit]
    by_spikes = np.bincount(event[step] * (n_units + 1) + unit, nats, len(spans) * (n_units + 1))
    dwell = np.bincount(event * n_states + states, minlength=len(spans) * n_states)
    by_unit = dwell.reshape(-1, n_states) @ terms.per_step
    by_unit += by_spikes.reshape(-1, n_units + 1)[:, :-1]
    whole, capped = by_unit.sum(1), by_unit.clip(-UNIT_CAP, UNIT_CAP).sum(1)
    costs = _MOVE_COSTS.take(states[1:] - states[:-1], mode="clip") * (event[1:] == event[:-1])
    cost = np.bincount(event[1:], costs, len(spans))
    answer: np.ndarray = capped * (1 - cost / np.maximum(whole, cost + LEAST_SCORE))
    return answer


def clear_score(binned: BinnedSpikes, chain: Chain) -> float:
    """The log of the number of places where an event could lie. A clear event scores more."""
    return float(np.log(binned.recording.n_bins / chain.length))


def clear_events(binned: BinnedSpikes, chain: Chain, most: int | None = None) -> Events:
    return find_events(binned, chain, binned.recording.epochs, clear_score(binned, chain), most)
