"""A sequence as a Poisson model: each member's rate has a bump of its own in every event."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

MIN_MEMBERS = 3
MIN_JITTER = 0.5  # bins


def gaussian(offset: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """The normal density."""
    return np.exp(-0.5 * np.minimum((offset / width) ** 2, 200)) / (np.sqrt(2 * np.pi) * width)


def bulk_span(lag: np.ndarray, weight: np.ndarray) -> float:
    """The range that lags would have if all were as evenly spread as the middle 70% by weight."""
    order = np.argsort(lag)
    weight = weight[order] + 1e-9
    early, late = np.interp([0.15, 0.85], (weight.cumsum() - weight / 2) / weight.sum(), lag[order])
    return float(late - early) / 0.7


@dataclass(frozen=True)
class Template:
    """Per unit: the `lag` from the middle and the `jitter`, in bins, and spikes per event (`size`).

    `participation` is the share of events in which the unit fires. Only members enter the model.
    `placed` marks the members, and other units with some evidence of a bump.
    """

    lag: np.ndarray
    jitter: np.ndarray
    size: np.ndarray
    participation: np.ndarray
    member: np.ndarray
    placed: np.ndarray

    @property
    def n_members(self) -> int:
        return int(self.member.sum())

    @cached_property
    def typical_jitter(self) -> float:
        return float(np.median(self.jitter[self.member]))

    @cached_property
    def duration(self) -> float:
        """From the first member's lag to the last's; two jitters if they fire all at once."""
        return max(float(np.ptp(self.lag[self.member])), 2 * self.typical_jitter)

    @cached_property
    def bulk(self) -> float:
        """The duration without thin ends, over which one event may run into the next."""
        span = bulk_span(self.lag[self.member], self.participation[self.member])
        return float(np.clip(span, 2 * self.typical_jitter, self.duration))

    @property
    def is_synchronous(self) -> bool:
        """Whether the members' lags differ by less than their jitter."""
        return bool(self.lag[self.member].std() < 0.7 * self.typical_jitter)

    @cached_property
    def reach(self) -> float:
        """How far from the middle the bumps extend."""
        return float((np.abs(self.lag) + 3 * self.jitter)[self.member].max())

    def intensity(self, unit: np.ndarray, offset: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """Expected spikes per bin, `offset` bins after the middle of an event of strength 1."""
        jitter = np.maximum(self.jitter[unit] * np.abs(stretch), MIN_JITTER)
        return (self.size * self.member)[unit] * gaussian(offset - self.lag[unit] * stretch, jitter)

    def restricted(self, units: np.ndarray) -> "Template":
        """The same template with only these units as members."""
        member = np.zeros_like(self.member)
        member[units] = True
        return replace(self, member=member)

    def members_in_order(self) -> np.ndarray:
        members = np.flatnonzero(self.member)
        return members[np.argsort(self.lag[members], kind="stable")]


@dataclass(frozen=True)
class Events:
    """Occurrences of templates. `stretch` is 1 / speed, and `score` a log-likelihood ratio."""

    sequence: np.ndarray
    centre: np.ndarray
    stretch: np.ndarray
    strength: np.ndarray
    score: np.ndarray

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, rows: np.ndarray) -> "Events":
        return Events(*(getattr(self, field.name)[rows] for field in fields(self)))

    def of(self, sequence: int) -> "Events":
        return self[self.sequence == sequence]

    @staticmethod
    def at(centres: np.ndarray) -> "Events":
        """Typical events at these times."""
        ones = np.ones(len(centres))
        return Events(np.zeros(len(centres), np.int64), centres.astype(float), ones, ones, 0 * ones)

    @staticmethod
    def join(parts: list["Events"]) -> "Events":
        parts = [Events.at(np.empty(0)), *parts]
        names = [field.name for field in fields(Events)]
        return Events(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def containment(first: Template, second: Template) -> float:
    """The share of the smaller template's units that the other has too, in any order."""
    # Two fits of one sequence differ in their weak members. Two branches differ in strong ones.
    shares = (
        np.average(
            (other.member | (other.participation > 0.4 * own.participation))[own.member],
            weights=own.participation[own.member] ** 2 + 1e-9,
        )
        for own, other in ((first, second), (second, first))
    )
    return float(max(shares))


def similarity(first: Template, second: Template) -> float:
    """The share of the smaller template that the other repeats: same units, same order.

    Speed does not matter, so a sequence played faster is the same sequence.
    """
    shared = first.member & second.member
    if shared.sum() < MIN_MEMBERS:
        return 0.0
    contained = containment(first, second)
    # Order only counts as far as the shared units' lags stand out from their jitter.
    clarity = [t.lag[shared].std() / np.median(t.jitter[shared]) for t in (first, second)]
    if max(clarity) < 0.7:
        return contained
    ranks = [np.argsort(np.argsort(t.lag[shared])) for t in (first, second)]
    agreement = np.corrcoef(ranks[0], ranks[1])[0, 1]
    return float(contained * np.clip(agreement / 0.6, 0, 1))
