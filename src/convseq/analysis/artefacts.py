"""What recording and sorting add to spikes, and would pass for a sequence if it were left in."""

import hashlib
from dataclasses import replace

import numpy as np

from convseq.core.binned.recording import Recording
from convseq.data.spikes import Spikes, frame_of, in_frames, origin_of, resolution_of, with_notes
from convseq.errors import listing

_SAMPLE_SPIKES = 300_000
_TWICE = 1e-3  # seconds within which two clusters' spikes may be one waveform, found twice
_FLANK = 5e-3  # seconds within which two real cells keep about the same rate of coincidence
_SHARED = 0.1  # of the smaller cluster's spikes; real pairs share far fewer so closely
_PEAK = 5  # times the flank's rate of coincidence
_LEAST_SPIKES = 10
_INTERVALS_PER_UNIT = 200
_LEAST_INTERVALS = 50
_ON_GRID = 0.9  # the mean cosine of the intervals' phases on a grid that they keep to
_GRID_STEPS = 30  # intervals of up to so many steps are tried, before the step is known exactly
_SHORTEST_INTERVAL = 6  # steps, at most; events in traces cannot follow one another directly
_FRAME_ERROR = 0.75  # frames; planes lie up to half of one from the middle of a scan
_RISE_ERROR = 1.5  # times the SD over cells of the time that a rise takes


def timing_errors(spikes: Spikes) -> np.ndarray:
    """For each unit, the seconds by which the measurement may make all its spikes early or late."""
    if (frame := frame_of(spikes)) is None:  # a sorter may time each waveform by another part of it
        return np.full(spikes.n_units, max(_TWICE, resolution_of(spikes)) / 2)
    # Where a transient fills a run of frames, a brighter cell has a longer run and a later mean.
    n_frames = np.ptp(spikes.epochs) / frame + 1
    delay = frame * np.array([_frames_into_run(train / frame, n_frames) for train in spikes.times])
    common = _FRAME_ERROR * frame + _RISE_ERROR * origin_of(spikes).get("rise_spread", 0.0)
    errors: np.ndarray = max(common, _TWICE / 2) + np.abs(delay - np.median(delay))
    return errors


def _frames_into_run(frames: np.ndarray, n_frames: float) -> float:
    """How far a filled frame lies from the start of its run on average, beyond chance."""
    if not len(filled := frames[np.diff(frames, prepend=-np.inf) > 0.5]):
        return 0.0
    starts = np.maximum.accumulate(
        np.where(np.diff(filled, prepend=-np.inf) > 1.5, filled, -np.inf)
    )
    return max(float((filled - starts).mean()) - len(filled) / max(n_frames - len(filled), 1), 0)


def on_grid(spikes: Spikes, finest: float) -> Spikes:
    """Spikes whose times are rounded to a step of at least `finest` seconds, as data in frames.

    In shorter bins all units would fire at the same instants. Only each unit's own intervals are
    used, since imaging planes each have their own instants.
    """
    if frame_of(spikes) is not None:
        return spikes
    gaps = np.concatenate([np.diff(train[: _INTERVALS_PER_UNIT + 1]) for train in spikes.times])
    if len(gaps := gaps[gaps > finest / 2]) < _LEAST_INTERVALS:
        return spikes
    for step in np.median(gaps[gaps < 1.1 * gaps.min()]) / np.arange(1, _SHORTEST_INTERVAL + 1):
        short = np.sort(gaps)[: max((gaps < _GRID_STEPS * step).sum(), _LEAST_INTERVALS)]
        if step >= finest and np.cos(2 * np.pi * short / step).mean() > _ON_GRID:
            spans = np.concatenate(
                [(train - train[:1])[1 :: len(train) // 50 + 1] for train in spikes.times]
            )
            return in_frames(spikes, _exact(step, np.r_[gaps, spans]))
    return spikes


def _exact(step: float, gaps: np.ndarray) -> float:
    """Ever longer intervals fix the step ever more closely, as long as they keep to it."""
    reach = float(_GRID_STEPS)
    while True:
        own = gaps[gaps < reach * step]
        steps = np.rint(own / step)
        if steps.any() and np.cos(2 * np.pi * own / step).mean() > _ON_GRID:
            step = float(own @ steps / (steps @ steps))
        if len(own) == len(gaps):
            return float(f"{step:.10g}")
        reach *= 4


def without_double_counts(spikes: Spikes) -> Spikes:
    """Where one cell was sorted into several clusters, only the largest keeps the shared spikes."""
    if (frame_of(spikes) or 0) > 1.01 * _TWICE:
        return spikes
    times, pairs = list(spikes.times), _double_counted(spikes)
    for smaller, larger in pairs:
        own, other = times[smaller], spikes.times[larger]
        near = np.searchsorted(other, own + 1.01 * _TWICE) > np.searchsorted(
            other, own - 1.01 * _TWICE
        )
        times[smaller] = own[~near]
    if not pairs:
        return spikes
    names = (f"{spikes.unit_ids[small]} and {spikes.unit_ids[large]}" for small, large in pairs)
    note = (
        f"Units {listing(names)} share many spikes within {1000 * _TWICE:g} ms, as when one cell "
        "is "
        "sorted into several clusters. Each shared spike was counted once. Check the sorting."
    )
    return with_notes(replace(spikes, times=tuple(times)), [note])


def _double_counted(spikes: Spikes) -> list[tuple[int, int]]:
    """(smaller, larger) pairs whose correlogram has a tall, narrow peak at zero."""
    sample = sample_of(spikes)
    sizes, n_units = np.array([len(train) for train in sample]), len(sample)
    order = np.argsort(times := np.concatenate(sample), kind="stable")
    times, units = times[order], np.repeat(np.arange(n_units), sizes)[order]
    keys, first, apart = [np.empty(0, np.int64)], np.arange(len(times)), 1
    while len(first := first[first + apart < len(times)]):
        first = first[times[first + apart] - times[first] < _FLANK]
        one, other = units[first], units[first + apart]
        pair = np.minimum(one, other), np.maximum(one, other)
        close = times[first + apart] - times[first] <= 1.01 * _TWICE
        keys.append((2 * (pair[0] * n_units + pair[1]) + close)[pair[0] != pair[1]])
        apart += 1
    cells, counts = np.unique(np.concatenate(keys), return_counts=True)
    peaks = np.flatnonzero((cells % 2 == 1) & (counts >= _LEAST_SPIKES))
    flank = np.where(cells[peaks - 1] == cells[peaks] - 1, counts[peaks - 1], 0)
    chance, pairs = flank * _TWICE / (_FLANK - _TWICE), np.divmod(cells[peaks] // 2, n_units)
    twice = (counts[peaks] > _PEAK * chance) & (
        counts[peaks] > _SHARED * np.minimum(*sizes[[*pairs]])
    )
    found = [
        sorted(two, key=lambda u: (len(spikes.times[u]), -u))
        for two in np.c_[pairs][twice].tolist()
    ]
    # When most units coincide, that is a noise-free pattern, and not a slip in sorting.
    few = len({smaller for smaller, _ in found}) <= max(n_units // 4, 2)
    return [(smaller, larger) for smaller, larger in found] if few else []


def sample_of(spikes: Spikes) -> list[np.ndarray]:
    """All units' spikes in stretches spread over the recording."""
    edges = np.linspace(spikes.epochs[0, 0], spikes.epochs[-1, 1], 21)
    share = _SAMPLE_SPIKES / spikes.n_spikes
    if share >= 1:
        return list(spikes.times)
    spans = np.c_[edges[:-1], edges[:-1] + share * np.diff(edges)]
    return [np.concatenate(np.split(t, t.searchsorted(spans.ravel()))[1::2]) for t in spikes.times]


def without_copies(recording: Recording, unit_ids: np.ndarray) -> tuple[Recording, list[str]]:
    """Silence units whose bins are exactly another's."""
    first_with: dict[bytes, int] = {}
    copies = np.array(
        [
            _LEAST_SPIKES <= len(own := recording.train(unit)) < recording.n_bins / 2
            and first_with.setdefault(hashlib.blake2b(own.data).digest(), unit) != unit
            for unit in range(recording.n_units)
        ]
    )
    # Many equal trains are a noise-free pattern, and not a slip in curation.
    if not 0 < copies.sum() <= max(recording.n_units // 4, 1):
        return recording, []
    names = listing(unit_ids[copies])
    note = f"{copies.sum()} units are exact copies of others and were not used: {names}."
    return recording.keeping(np.repeat(~copies, np.diff(recording.offsets))), [note]
