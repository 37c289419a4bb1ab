"""Events: passages along one chain, in the recording's bins."""

from dataclasses import dataclass, fields

import numpy as np

from convseq.core.binned.counts import Counts, counts_of
from convseq.core.binned.holdout import with_spans
from convseq.core.binned.ranges import evenly
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.alignment import interpolated
from convseq.data.intervals import contains

LEAST_EVENTS = 3  # of a sequence
COMPARABLE = 0.75  # of a chain's events; a chain with fewer is the rarer


@dataclass(frozen=True)
class Events:
    """In time order. ``entry_times[e, s]`` is when event e enters state s, and the last its end.

    `bounds` is the range of bins, usually an epoch, beyond which the event cannot be seen.
    `score` is a log-likelihood ratio in nats.
    """

    entry_times: np.ndarray
    bounds: np.ndarray
    score: np.ndarray

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, rows: np.ndarray | slice) -> "Events":
        return Events(self.entry_times[rows], self.bounds[rows], self.score[rows])

    @property
    def middles(self) -> np.ndarray:
        return self.entry_times[:, self.entry_times.shape[1] // 2]

    @property
    def spans(self) -> np.ndarray:
        return self.entry_times[:, [0, -1]]

    @property
    def seen(self) -> np.ndarray:
        """The entry times, cut to the bounds."""
        cut = np.clip(self.entry_times, self.bounds[:, :1], self.bounds[:, 1:])
        return np.ascontiguousarray(cut)

    def best(self, count: int | None) -> "Events":
        return self[np.sort(np.argsort(-self.score, kind="stable")[:count])]

    def spread(self, count: int) -> "Events":
        """At most `count`, evenly over the recording."""
        return self[evenly(len(self), count)]

    def times(self, places: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """(events, places) times, where the states begin at `axis`. Beyond it the pace is 1."""
        within = interpolated(self.entry_times, np.interp(places, axis, np.arange(len(axis))))
        answer: np.ndarray = within + (places - np.clip(places, axis[0], axis[-1]))
        return answer

    def in_steps(self, counts: Counts) -> np.ndarray:
        """The entry times, in the steps of some counts, of the events centred in their ranges."""
        events, ranges = self[contains(counts.ranges, self.middles)], counts.ranges
        owner = np.searchsorted(ranges[:, 0], events.middles, side="right")[:, None] - 1
        steps = counts.firsts[owner] + (events.entry_times - ranges[owner, 0]) / counts.step
        answer: np.ndarray = np.clip(steps, counts.firsts[owner], counts.firsts[owner + 1])
        return answer

    @staticmethod
    def from_steps(
        counts: Counts, entry_times: np.ndarray, epochs: np.ndarray, score: np.ndarray | None = None
    ) -> "Events":
        """The inverse. States that an event lacks go on at the typical pace."""
        seen, states = np.isfinite(entry_times), np.arange(entry_times.shape[1])
        nearest = np.clip(states, seen.argmax(1)[:, None], (seen * states).max(1)[:, None])
        steps = np.take_along_axis(entry_times, nearest, 1)
        owner = counts.range_of(steps.mean(1))
        origin, first = counts.ranges[owner, :1], counts.firsts[owner, None]
        bins = origin + (steps + states - nearest - first) * counts.step
        epoch = np.searchsorted(epochs[:, 0], origin[:, 0], side="right") - 1
        return Events(bins, epochs[epoch], np.zeros(len(bins)) if score is None else score)

    @staticmethod
    def join(parts: "list[Events]") -> "Events":
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Events))
        return Events(*map(np.concatenate, columns))


def counts_around(
    binned: BinnedSpikes, sample: np.ndarray, ranges: np.ndarray, events: list[Events]
) -> Counts:
    """Count a sample of the ranges, and their time around some events."""
    spans = [found.spans for found in events]
    return counts_of(binned, with_spans(sample, ranges, spans, binned.width // 2))
