"""How far apart two kinds of a chain's events lie, by which units fire in a stretch of it.

Each event is judged by rates from the other events. Its spikes in all are taken as given, so a
strong and a weak run, or a fast and a slow one, are of one kind.
"""

from typing import NamedTuple

import numpy as np

from convseq.core.binned.ranges import best_run, evenly
from convseq.core.hmm.alignment import interpolated, occupancy
from convseq.core.hmm.background import BURST_STEPS
from convseq.core.hmm.em import Fit
from convseq.core.hmm.events import COMPARABLE

MOST_COMPARED = 300  # events that are compared with each other
_STRETCH = 3  # parts in a row, in which routes may differ
_MOST_PARTS = 21  # a longer chain keeps time, as a song does, and is compared as a whole
_OWN_RATIO = 3.0  # times its rate in the other kind; such a unit is one kind's own
_OWN_WEIGHT = 1.6  # for the share of the information that such units hold
_FEW_NATS = 2.0  # added to the information, so that a share of next to none counts for little
_MIXED = 0.5  # of the rarer kind; fewer misplaced events suggest drift


class Parts(NamedTuple):
    """(parts, events, units) weighted `spikes`, and the (parts, events, 1) `steps` that they took.

    The parts lie between `edges`, in states. `stretches` are the runs of parts to compare.
    """

    spikes: np.ndarray
    steps: np.ndarray
    edges: np.ndarray
    stretches: list[slice]


def some_of(entry_times: np.ndarray) -> np.ndarray:
    """As many events as are compared, evenly spread."""
    return entry_times.take(evenly(len(entry_times), MOST_COMPARED), 0)


def parts_of(fit: Fit, entry_times: np.ndarray, margin: int = 0) -> Parts:
    """The events in parts of a few states, with a `margin` of further parts at each end.

    The margins leave out the events of chains that are as common, which cannot be branches.
    """
    counts, n_events, size = fit.counts, len(entry_times), entry_times.shape[1] - 1
    beyond = BURST_STEPS * np.arange(1, margin + 1)
    within = np.linspace(0, size, max(size // BURST_STEPS, 1) + 1)
    edges = np.r_[-beyond[::-1], within, size + beyond]
    cells = occupancy(counts.within_ranges(interpolated(entry_times, edges)), len(counts))
    n_parts, groups = len(edges) - 1, cells.states * n_events + cells.events
    inside = (cells.states >= margin) & (cells.states < n_parts - margin)
    rarer = np.array([*map(len, fit.path.spans), 0]) < COMPARABLE * n_events
    free = inside | rarer[fit.path.chain[cells.steps]]
    totals = counts.sums(cells.steps, groups, cells.shares * free, n_parts * n_events)
    totals = totals.reshape(n_parts, n_events, -1)
    count = n_parts // 2 if _STRETCH < n_parts <= _MOST_PARTS else 0
    firsts = np.linspace(0, n_parts - _STRETCH, count).round().astype(int).tolist()
    stretches = [slice(margin, n_parts - margin), *(slice(n, n + _STRETCH) for n in firsts)]
    return Parts(totals[..., :-1] * fit.model.baseline.weight, totals[..., -1:], edges, stretches)


class Contrast(NamedTuple):
    """(parts, events) nats, for a mask of the events that are of the first `kind`.

    `ratio` is the log-likelihood ratio of the first kind against the second. `own` is what the
    units of an event's own kind give against the other, and `information` what all units give
    against the baseline.
    """

    kind: np.ndarray
    ratio: np.ndarray
    own: np.ndarray
    information: np.ndarray

    def own_share(self, stretch: slice = slice(None)) -> float:
        """The share of the information that a kind's own units hold; the lesser of the two."""
        own, information = self.own[stretch].sum(0), self.information[stretch].sum(0)
        kinds = self.kind, ~self.kind
        return float(
            min(own[k].mean() / (max(information[k].mean(), 0) + _FEW_NATS) for k in kinds)
        )

    def separation(self, stretch: slice = slice(None)) -> float:
        """The gap between the kinds' ratios in SDs, times a weight.

        Any chain has a few odd events, so a rare kind counts for less. A fork counts for more:
        there each kind has units of its own.
        """
        ratio, kinds = self.ratio[stretch].sum(0), (self.kind, ~self.kind)
        variance = sum(ratio[kind].var() * kind.sum() for kind in kinds) / (len(ratio) - 2)
        gap = max(ratio[kinds[0]].mean() - ratio[kinds[1]].mean(), 0) / np.sqrt(variance + 1e-12)
        share = max(self.own_share(stretch), 0)
        return float(gap * (2 * self.kind.std() + _OWN_WEIGHT * share))

    def reassigned(self) -> np.ndarray:
        """The kinds, if each event goes to the one whose mean ratio is nearer to its own."""
        ratio = self.ratio.sum(0)
        answer: np.ndarray = 2 * ratio > ratio[self.kind].mean() + ratio[~self.kind].mean()
        return answer


def contrast(fit: Fit, spikes: np.ndarray, kind: np.ndarray) -> Contrast:
    """For (parts, events, units) spikes, with each event left out in turn.

    A unit's rate in each kind has a gamma prior around its rate in both.
    """
    baseline, first = fit.model.baseline.weighted_rate + 1e-9, kind[:, None]
    exposure = spikes.sum(2, keepdims=True) / baseline.sum()

    def of_the_others(values: np.ndarray) -> list[np.ndarray]:
        return [own.sum(1, keepdims=True) - own for own in (values * first, values * ~first)]

    def log_ratio(rate: np.ndarray, against: np.ndarray) -> np.ndarray:
        answer: np.ndarray = spikes * np.log(rate / against) - exposure * (rate - against)
        return answer

    seen, exposed = of_the_others(spikes), of_the_others(exposure)
    both = (sum(seen) + 0.5) / (sum(exposed) + 0.5 / baseline)
    a, b = ((y + 1) / (e + 1 / both) for y, e in zip(seen, exposed, strict=True))
    its, other = np.where(first, a, b), np.where(first, b, a)
    terms = log_ratio(its, other)
    own = (terms * (its > _OWN_RATIO * other)).sum(2)
    return Contrast(
        kind, terms.sum(2) * np.where(kind, 1, -1), own, log_ratio(its, baseline).sum(2)
    )


def mixing(kind: np.ndarray) -> float:
    """Near 0 if one of two kinds of events, in time order, fills one period, as under drift.

    It is 1 if that misplaces many events: the kinds alternate, singly or in blocks.
    """
    misplaced = []
    for own in kind, ~kind:
        votes = np.where(own, 1, -1)
        misplaced.append(own.sum() - votes[slice(*best_run(votes))].sum())
    return float(min((min(misplaced) + 0.5) / (_MIXED * min(kind.sum(), (~kind).sum())), 1))
