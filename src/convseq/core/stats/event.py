"""The claim that an event is more than chance: its score against the same search of surrogates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from convseq.core.binned.counts import Counts, counts_of
from convseq.core.binned.ranges import grouped, split
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.single_chain import chunks, passages
from convseq.core.runtime.threads import checkpoint
from convseq.core.stats.corrections import strict_q_values

_TAIL = 20  # scores that fix the exponential tail
_CAUTION = 1.2  # on the scale of that tail, which is about its standard error
_BLOCK_WINDOWS = 12  # trains turn within so many windows, which keeps slow changes of rate
_SURROGATE_STEPS = 1_000_000  # a long recording is its own replicate, and needs fewer surrogates


@dataclass(frozen=True)
class Chance:
    """Sorted scores of the candidates in surrogate data, which was `copies` recordings long."""

    scores: np.ndarray
    copies: float

    def expected(self, score: np.ndarray) -> np.ndarray:
        """Chance events per recording with at least this score.

        Beyond the few highest scores the count falls exponentially, and never faster than a
        log-likelihood ratio's own bound of one e-fold per nat.
        """
        counts = 1.0 + len(self.scores) - np.searchsorted(self.scores, score)
        tail = min(_TAIL, len(self.scores))
        knee = self.scores[-tail - 1] if tail < len(self.scores) else 0.0
        scale = max(
            float((self.scores[len(self.scores) - tail :] - knee).sum()) / max(tail, 1), 1.0
        )
        beyond = (tail + 1) * np.exp(-np.maximum(score - knee, 0) / (_CAUTION * scale))
        return np.where(score > knee, np.maximum(beyond, counts - 1), counts) / self.copies


def chance_of(binned: BinnedSpikes, chain: Chain, surrogates: int, seed: int) -> Chance:
    """Scores of passages when each member's train is rotated by itself."""
    recording, rng = binned.recording, np.random.default_rng([seed, *chain.units])
    copies = int(np.clip(_SURROGATE_STEPS * chain.step // recording.n_bins, 1, surrogates))
    terms, scores = chain.terms(binned), [np.empty(0)]
    for ranges, _ in chunks(recording.epochs, chain):
        counts = counts_of(binned, ranges, chain.units, chain.step)
        for rotated in rotations(counts, _BLOCK_WINDOWS * binned.width / chain.step, copies, rng):
            checkpoint()
            scores.append(passages(rotated, terms)[1])
    return Chance(np.sort(np.concatenate(scores)), copies)


def rotations(
    counts: Counts, block: float, copies: int, rng: np.random.Generator
) -> Iterator[Counts]:
    """Surrogates in which each column is rotated by itself within blocks of so many steps."""
    starts, stops = split(np.c_[counts.firsts[:-1], counts.firsts[1:]], block).astype(np.int32).T
    steps, width = np.arange(len(counts), dtype=np.int32), len(counts.mean) + 1
    steps = steps.repeat(np.diff(counts.starts))
    blocks = np.arange(len(starts)).repeat(counts.starts[stops] - counts.starts[starts])
    end = stops[blocks]
    size = (stops - starts)[blocks]
    train = blocks * width + counts.columns
    for _ in range(copies):
        shifts = rng.integers((stops - starts)[:, None], size=(len(starts), width), dtype=np.int32)
        moved = steps + shifts.take(train)
        order, rows = grouped(moved - size * (moved >= end), len(counts))
        columns, values = counts.columns.take(order), counts.values.take(order)
        yield replace(counts, starts=rows, columns=columns, values=values)


def threshold(scores: np.ndarray, null: Chance, alpha: float) -> float:
    """The lowest score to report, or infinity."""
    return float(scores[strict_q_values(null.expected(scores)) <= alpha].min(initial=np.inf))
