"""Which time a model is fitted to, and which is held out: folds, test sets and samples."""

import numpy as np

from convseq.core.binned.ranges import around, joined, split
from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import BinnedSpikes
from convseq.data.intervals import contains

FOLDS = 5  # each is predicted by rates from the other four
MIN_WINDOWS = 12  # a shorter recording leaves too little on either side of a test
_FOLD_STEPS = 80  # in a row in one fold, so that what predicts an event is seldom part of it
_BLOCKS = 60  # that are dealt to the thirds
_SAMPLE_STEPS = 28_000  # of a longer recording, an even sample of so many steps is fitted
_SAMPLE_WINDOWS = 25  # in each block of an even sample
_MOST_CELLS = 1e8  # steps times units in a sample, which bounds its memory


def n_windows(lengths: np.ndarray, width: int) -> float:
    """In epochs of these lengths in bins. One that gaps left shorter counts as a window."""
    return float(np.maximum(lengths / width, 1).sum())


def can_test(recording: Recording, width: int) -> bool:
    return n_windows(np.diff(recording.epochs), width) >= MIN_WINDOWS


def _assigned(n_blocks: int, n_sets: int) -> np.ndarray:
    """A set for each block. Each run of `n_sets` blocks is shuffled, lest it lock to the trials.

    This is the same for every seed, so that there is no seed to pick a p-value by.
    """
    keys = np.random.default_rng(0).random((n_blocks // n_sets + 1, n_sets))
    return keys.argsort(1).ravel()[:n_blocks]


def folds_of(steps: np.ndarray, n_steps: int) -> np.ndarray:
    """The fold of each of some steps, in a recording of `n_steps`."""
    size = max(min(_FOLD_STEPS, n_steps // (8 * FOLDS)), 10)
    answer: np.ndarray = _assigned(n_steps // size + 1, FOLDS)[steps // size]
    return answer


def training_and_test_sets(binned: BinnedSpikes) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Three ways to hold out a third of the time. A short recording has no test set."""
    n_bins, epochs, width = binned.recording.n_bins, binned.recording.epochs, binned.width
    if not can_test(binned.recording, width):
        return [(epochs, None)]
    # Blocks hold several windows where the recording allows, so that few events are cut.
    size = max(n_bins / _BLOCKS, np.clip(n_bins / MIN_WINDOWS, 2 * width, 6 * width))
    blocks = split(epochs, size)
    tests = [_assigned(len(blocks), 3) == third for third in range(3)]
    return [(joined(blocks[~test], epochs), joined(blocks[test], epochs)) for test in tests]


def even_sample(binned: BinnedSpikes, ranges: np.ndarray, share: float = 1) -> np.ndarray:
    """The ranges themselves, unless they exceed a `share` of the most that is fitted."""
    room = min(share * _SAMPLE_STEPS, _MOST_CELLS / binned.recording.n_units) * binned.step
    if (total := np.diff(ranges).sum()) <= room:
        return ranges
    blocks = split(ranges, _SAMPLE_WINDOWS * binned.width)
    count = max(int(len(blocks) * room / total), 1)
    chosen = ((np.arange(count) + 0.5) * len(blocks) / count).astype(int)
    return joined(blocks[chosen], ranges)


def with_spans(
    sample: np.ndarray, ranges: np.ndarray, spans: list[np.ndarray], margin: int
) -> np.ndarray:
    """A sample of the ranges, and their parts around some spans, such as those of rare events."""
    every = np.concatenate([sample[:0], *spans])
    both = np.concatenate([sample, around(ranges, every[contains(ranges, every.mean(1))], margin)])
    return joined(both[np.argsort(both[:, 0], kind="stable")], ranges)
