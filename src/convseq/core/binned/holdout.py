"""Which time a model is fitted to, and which is kept back to test it."""

import numpy as np

from convseq.core.binned import ranges as timeline
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Events
from convseq.data.intervals import contains

MIN_WINDOWS = 12  # a shorter recording leaves too little on either side of a test
SAMPLED_EVENTS = (
    100  # events of a rare chain that are fitted even where they lie outside the sample
)
_BLOCKS = 60  # that are dealt to the thirds
_SAMPLE_STEPS = 28_000  # of a longer recording, an even sample of so many steps is fitted
_SAMPLE_WINDOWS = 25  # in each block of an even sample
_MOST_CELLS = 1e8  # steps times units in a sample, which bounds its memory


def n_windows(lengths: np.ndarray, width: int) -> float:
    """In epochs of these lengths in bins. One that gaps left shorter counts as a window."""
    return float(np.maximum(lengths / width, 1).sum())


def can_test(recording: timeline.Recording, width: int) -> bool:
    return n_windows(np.diff(recording.epochs), width) >= MIN_WINDOWS


def dealt(count: int, hands: int) -> np.ndarray:
    """A hand for each of `count` blocks. Each round is shuffled, lest it lock to the trials."""
    return np.random.default_rng(0).random((count // hands + 1, hands)).argsort(1).ravel()[:count]


def thirds(recording: timeline.Recording, width: int) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Three ways to part the time into ranges to train on and a third to hold out, if it can be.

    The deal is the same for every seed, so that there is no seed to pick a p-value by.
    """
    n_bins, epochs = recording.n_bins, recording.epochs
    if not can_test(recording, width):
        return [(epochs, None)]
    # Blocks hold several windows where the recording allows, so that few events are cut.
    size = max(n_bins / _BLOCKS, np.clip(n_bins / MIN_WINDOWS, 2 * width, 6 * width))
    blocks = timeline.split(epochs, size)
    held = [dealt(len(blocks), 3) == third for third in range(3)]
    return [
        (timeline.joined(blocks[~own], epochs), timeline.joined(blocks[own], epochs))
        for own in held
    ]


def sample(binned: BinnedSpikes, ranges: np.ndarray, share: float = 1) -> np.ndarray:
    """The ranges, or an even sample of them if they hold more than a `share` of what is fitted."""
    room = min(share * _SAMPLE_STEPS, _MOST_CELLS / binned.recording.n_units) * binned.step
    if (total := np.diff(ranges).sum()) <= room:
        return ranges
    blocks = timeline.split(ranges, _SAMPLE_WINDOWS * binned.width)
    count = max(int(len(blocks) * room / total), 1)
    chosen = ((np.arange(count) + 0.5) * len(blocks) / count).astype(int)
    return timeline.joined(blocks[chosen], ranges)


def is_rare(events: Events, even: np.ndarray) -> bool:
    """Whether a sample holds too few of these events to stand for them."""
    return bool(contains(even, events.middles).sum() < SAMPLED_EVENTS / 4)


def with_events(
    binned: BinnedSpikes, even: np.ndarray, ranges: np.ndarray, found: list[Events]
) -> np.ndarray:
    """An even sample of the ranges, and their parts around some events, which may be rare."""
    spans = np.concatenate([even[:0], *(events.entry_times[:, [0, -1]] for events in found)])
    spans = spans[contains(ranges, spans.mean(1))]
    both = np.r_[even, timeline.around(ranges, spans, binned.width // 2)]
    return timeline.joined(both[np.argsort(both[:, 0], kind="stable")], ranges)
