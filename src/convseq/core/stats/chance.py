"""How often chance gives an event of each score, and the p- and q-values that follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from convseq.core.model.background import Activity
from convseq.core.model.pursue import (
    NATURAL,
    Pace,
    candidates,
    expected_mass,
    link,
    nearby,
    pursue,
    scan,
)
from convseq.core.model.templates import MIN_JITTER, Events, Template, gaussian

_TAIL = 20  # scores that fix the exponential tail
_FIRST_SURROGATES = 5
_BEYOND_DOUBT = 0.01  # a q-value


@dataclass(frozen=True)
class Chance:
    """Sorted scores of the candidates in shuffled data, which was `copies` recordings long."""

    scores: np.ndarray
    copies: float

    def expected(self, score: np.ndarray) -> np.ndarray:
        """Chance events per recording with at least this score.

        Beyond the few highest scores the count falls exponentially, and never faster than a
        log-likelihood ratio's own bound of one e-fold per nat.
        """
        counts = 1.0 + len(self.scores) - np.searchsorted(self.scores, score)
        if len(self.scores) <= _TAIL:
            return counts / self.copies
        knee = self.scores[-_TAIL - 1]
        scale = max(float(np.mean(self.scores[-_TAIL:] - knee)), 1.0)
        tail = (_TAIL + 1) * np.exp(-np.maximum(score - knee, 0) / scale)
        return np.where(score > knee, np.maximum(tail, counts - 1), counts) / self.copies


class Tested(NamedTuple):
    """One sequence's candidate events, their null, and how many would fit in the recording."""

    events: Events
    null: Chance
    slots: float


def burst_score(activity: Activity, template: Template, events: Events) -> np.ndarray:
    """Each event's log-likelihood ratio as a burst: its members with one shared time course."""
    event, spike, offset = nearby(activity, events, template.reach, template.member)
    unit, expected = activity.excerpt.unit[spike], expected_mass(activity, template)
    size, mass, other = (
        template.size[unit],
        activity.background.mass[unit],
        activity.baseline(spike),
    )

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(event, values, len(events))

    widest = np.hypot(template.lag[template.member].std(), template.typical_jitter)
    width, shift, strength = widest * np.abs(events.stretch), np.zeros(len(events)), events.strength
    for _ in range(5):
        bump = strength[event] * size * gaussian(offset - shift[event], width[event])
        share = mass * bump / (bump + other)
        count = total(share) + 1e-9
        shift, strength = total(share * offset) / count, count / expected
        spread = total(share * (offset - shift[event]) ** 2) / count
        width = np.maximum(
            np.sqrt(spread),
            np.maximum(template.typical_jitter * np.abs(events.stretch), MIN_JITTER),
        )
    bump = strength[event] * size * gaussian(offset - shift[event], width[event])
    return np.maximum(total(mass * np.log1p(bump / other)) - strength * expected, 0)


def null_scores(
    activity: Activity,
    template: Template,
    pace: Pace,
    count: int,
    rng: np.random.Generator,
    device: torch.device,
) -> np.ndarray:
    """Sorted scores in `count` surrogates of an activity that holds only the members' spikes."""

    def draw(shuffle: Callable[..., np.ndarray], data: Activity, times: int) -> np.ndarray:
        return np.sort(
            np.concatenate([shuffle(data, template, pace, rng, device) for _ in range(times)])
        )

    if pace != NATURAL:
        return draw(_permuted_scores, activity, count)
    # Spikes of events that are already beyond doubt are not background, and stay out of the null.
    events = pursue(activity, [template], pace, device)
    first = Chance(draw(_rotated_scores, activity, _FIRST_SURROGATES), _FIRST_SURROGATES)
    links = link(
        activity, [template], events[_q_values(first.expected(events.score)) <= _BEYOND_DOUBT]
    )
    left = activity.knowing(
        np.bincount(links.spike, links.intensity, len(activity.known))
    ).unexplained()
    return draw(_rotated_scores, activity.keeping(rng.random(len(left)) < left), count)


def _rotated_scores(
    activity: Activity,
    template: Template,
    pace: Pace,
    rng: np.random.Generator,
    device: torch.device,
) -> np.ndarray:
    """Candidates' scores after rotating each train within every block."""
    excerpt, spikes = activity.excerpt, np.arange(len(activity.known))
    row = (template.member.cumsum() - 1)[excerpt.unit]
    turns = rng.random((template.n_members, len(activity.blocks())))[row, activity.block_of(spikes)]
    times = activity.rotated(spikes, turns[:, None])[:, 0]
    order = np.argsort(times, kind="stable")
    shuffled = replace(
        activity, excerpt=replace(excerpt, unit=excerpt.unit[order], time=times[order])
    )
    return candidates(shuffled, template, pace, scan(shuffled, template, pace, device), _TAIL).score


def _permuted_scores(
    activity: Activity,
    template: Template,
    pace: Pace,
    rng: np.random.Generator,
    device: torch.device,
) -> np.ndarray:
    """Candidates' scores over a burst, on the real spikes, after the members trade places."""
    source = np.arange(len(template.lag))
    source[template.member] = rng.permutation(source[template.member])
    shuffled = replace(template, lag=template.lag[source], jitter=template.jitter[source])
    events = candidates(activity, shuffled, pace, scan(activity, shuffled, pace, device), _TAIL)
    return events.score - burst_score(activity, shuffled, events)


def p_and_q(tests: list[Tested]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each sequence's p- and q-values. The rate of false events is held in each, and over all."""
    if not tests:
        return []
    expected = [np.maximum(test.null.expected(test.events.score), 1e-290) for test in tests]
    p_values = [
        np.minimum(count / test.slots, 1) for count, test in zip(expected, tests, strict=True)
    ]
    pooled = _q_values(np.concatenate(p_values) * sum(test.slots for test in tests))
    overall = np.split(pooled, np.cumsum([len(p) for p in p_values])[:-1])
    return [
        (p, np.maximum(_q_values(count), q))
        for p, count, q in zip(p_values, expected, overall, strict=True)
    ]


def worth_reporting(test: Tested, q_values: np.ndarray, alpha: float) -> np.ndarray:
    """The events that pass at `alpha`, short of a tail that is mostly chance.

    Many clear events would let a few plainly false ones in at the same overall rate. So the list
    ends where each further event brings more than 4 alpha of a false one with it.
    """
    order = np.argsort(-test.events.score, kind="stable")
    merit = np.arange(1, len(order) + 1) - test.null.expected(test.events.score[order]) / (
        4 * alpha
    )
    return (q_values <= alpha) & (np.argsort(order) < np.argmax(np.r_[0, merit]))


def _q_values(expected: np.ndarray) -> np.ndarray:
    """Benjamini-Hochberg: chance events expected at each event's level, over those seen."""
    order = np.argsort(expected, kind="stable")
    ratios = expected[order] / np.arange(1, len(order) + 1)
    values = np.empty(len(order))
    values[order] = np.minimum(np.minimum.accumulate(ratios[::-1])[::-1], 1)
    return values
