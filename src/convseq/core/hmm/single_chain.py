"""One chain by itself against the mean rates: a quick scan of any length, for seeds and nulls."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch

from convseq.core.binned.products import project
from convseq.core.binned.ranges import around
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.binned.tally import Tally, tally
from convseq.core.hmm import paths
from convseq.core.hmm.chain import Chain, Events, Evidence
from convseq.core.hmm.paths import LEAST_SCORE
from convseq.core.runtime.lanes import room
from convseq.core.runtime.threads import checkpoint

_CHUNK_STEPS = 200_000  # about 60 MB of fits and scores
_OVERLAP = 8  # chain lengths that chunks share, which only a very long halt outlasts
_SHORTLIST = 3  # busy stretches that are decoded for each event wanted


def chunks(
    ranges: np.ndarray, chain: Chain, steps: int | None = None
) -> Iterator[tuple[np.ndarray, tuple[float, float]]]:
    """Ranges to decode at once, and the span of bins whose events belong to them."""
    size, margin = min(steps or _CHUNK_STEPS, _CHUNK_STEPS) * chain.step, _OVERLAP * chain.length
    total = np.diff(ranges)[:, 0].cumsum()
    cuts = np.arange(size, total.max(initial=0) - size // 2, size)
    owner = np.searchsorted(total, cuts, side="right")
    for first, last in pairwise(np.r_[-np.inf, ranges[owner, 1] - (total[owner] - cuts), np.inf]):
        checkpoint()
        own = ranges[(ranges[:, 1] > first) & (ranges[:, 0] < last)]
        # Steps keep to the grid that their range began with.
        skipped = np.maximum(first - margin - own[:, 0], 0) // chain.step * chain.step
        stops = np.minimum(own[:, 1], last + margin)
        yield np.c_[own[:, 0] + skipped, stops].astype(np.int64), (first, last)


def find_events(
    binned: BinnedSpikes,
    chain: Chain,
    ranges: np.ndarray,
    least: float = LEAST_SCORE,
    most: int | None = None,
) -> Events:
    """The passages within the ranges that score at least `least`; or up to `most` of the best."""
    table, parts = chain.evidence(binned), []
    searched = ranges if most is None else _busiest(binned, chain, ranges, _SHORTLIST * most)
    for own, (first, last) in chunks(searched, chain):
        counts = tally(binned.recording, chain.units, own, chain.step)
        spans, score, fit = passages(counts, table, binned.device)
        kept = np.flatnonzero(score >= least)
        kept = np.sort(kept[np.argsort(-score[kept], kind="stable")[:most]])
        spans, owner = spans[kept], counts.range_of(spans[kept, 0])
        limits = np.c_[counts.firsts[owner], counts.firsts[owner + 1]]
        steps = paths.expected_knots(fit, table.of_silence, spans, limits)
        entry_times = own[owner, :1] + (steps - limits[:, :1]) * chain.step
        bounds = ranges[np.searchsorted(ranges[:, 0], own[owner, 0], side="right") - 1]
        events = Events(entry_times, bounds, score[kept])
        parts.append(events[(events.middles >= first) & (events.middles < last)])
    return Events.join(parts).best(most)


def _busiest(binned: BinnedSpikes, chain: Chain, ranges: np.ndarray, count: int) -> np.ndarray:
    """The parts of the ranges around the `count` stretches in which the members fire most."""
    step, reach = max(chain.length // 2, 1), 3 * chain.length // 2
    if np.diff(ranges).sum() < 4 * reach * count:
        return ranges
    counts = tally(binned.recording, chain.units, ranges, step)
    worth = chain.spike_worth(binned)
    busy = np.convolve(project(counts, worth[:, None], binned.device)[:, 0], [0.5, 1, 0.5], "same")
    peaks = np.flatnonzero((busy >= np.roll(busy, 1)) & (busy > np.roll(busy, -1)))
    peaks = peaks[np.argsort(-busy[peaks], kind="stable")[:count]]
    owner = counts.range_of(peaks)
    centres = ranges[owner, 0] + (peaks - counts.firsts[owner] + 0.5) * step
    return around(ranges, np.c_[centres, centres], reach)


def passages(
    counts: Tally, table: Evidence, device: torch.device
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best passages' (n, 2) steps, their capped scores, and each step's fit to each state."""
    per_spike = room(*table.per_spike.shape)
    per_spike[:, : table.per_spike.shape[1]] = table.per_spike
    fit = project(counts, per_spike, device)
    spans, path = paths.best_paths(fit, table.of_silence, counts.firsts)
    return spans, paths.capped_scores(counts, path, spans, table), fit


def clear_score(binned: BinnedSpikes, chain: Chain) -> float:
    """The nats with which a passage pays for the search over the whole recording."""
    return float(np.log(binned.recording.n_bins / chain.length))


def clear_events(binned: BinnedSpikes, chain: Chain, most: int | None = None) -> Events:
    return find_events(binned, chain, binned.recording.epochs, clear_score(binned, chain), most)
