"""Choose the sequences of one excerpt: add, split and merge while the likelihood pays for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import torch

from convseq.core.fit.discover import Discovery, discover
from convseq.core.fit.estimate import estimate
from convseq.core.kernel.timeline import Excerpt
from convseq.core.model.background import Activity, fit_activity, spike_mass
from convseq.core.model.pursue import EVENT_COST, NATURAL, Links, Pace, link, nearby, pursue
from convseq.core.model.templates import MIN_MEMBERS, Events, Template, similarity

_MEMBER_COST = 4.0  # nats; about what it takes to name a unit and its bump
_CHANCE_SCORE = EVENT_COST + 1.5  # a little above the mean score of the events that noise gives
SAME = 0.8  # the similarity from which two templates are one sequence

# Whether a template with so many events may join the others.
Gate = Callable[[Template, int, list[Template]], bool]


@dataclass(frozen=True)
class Model:
    """Templates, their events, and the intensity that those give to each spike."""

    templates: list[Template]
    events: Events
    links: Links
    claimed: np.ndarray

    def claimed_by(self, *sequences: int) -> np.ndarray:
        own = np.isin(self.events.sequence, sequences)[self.links.event]
        return np.bincount(self.links.spike[own], self.links.intensity[own], len(self.claimed))

    def share_near(self, sequence: int, other: int, distance: float) -> float:
        """The share of a sequence's events that lie within `distance` bins of the other's."""
        times, others = self.events.of(sequence).centre, self.events.of(other).centre
        if not len(times) or not len(others):
            return 0.0
        nearest = others[np.searchsorted((others[1:] + others[:-1]) / 2, times)]
        return float(np.mean(np.abs(times - nearest) < distance))

    def rivals_of(self, sequence: int, width: int) -> list[int]:
        """The sequences that this one shares spikes with.

        A weaker one that nearly always comes just before or after it is left out. It would
        take over the ends and push the stronger sequence off its core.
        """
        values = self.values
        return [
            other
            for other, value in enumerate(values)
            if other != sequence
            and (value > values[sequence] or self.share_near(other, sequence, 1.25 * width) < 0.7)
        ]

    @property
    def values(self) -> np.ndarray:
        """Each sequence's log-likelihood gain, less the cost of describing it."""
        gains = np.bincount(
            self.events.sequence, self.events.score - _CHANCE_SCORE, len(self.templates)
        )
        return gains - _MEMBER_COST * np.array([t.n_members for t in self.templates])

    @property
    def value(self) -> float:
        return float(self.values.sum())


def explain(
    activity: Activity, templates: list[Template], device: torch.device, pace: Pace = NATURAL
) -> Model:
    events = pursue(activity, templates, pace, device)
    links = link(activity, templates, events)
    return Model(
        templates, events, links, np.bincount(links.spike, links.intensity, len(activity.known))
    )


def adapt(activity: Activity, model: Model, *, states: bool) -> Activity:
    """Estimate the background again, without the spikes that the model explains."""
    background, left = activity.background, activity.knowing(model.claimed).unexplained()
    outsiders = states & ~np.any([t.member for t in model.templates], axis=0)
    return fit_activity(activity.excerpt, background.width, background.mass, outsiders, left)


def plain_activity(excerpt: Excerpt, width: int, *, states: bool) -> Activity:
    """The excerpt with every spike taken for background; `states` adds the fast gain."""
    return fit_activity(excerpt, width, spike_mass(excerpt, width), states)


class Search:
    """The current model of an excerpt, and the moves that improve it."""

    def __init__(
        self, excerpt: Excerpt, width: int, device: torch.device, *, states: bool = False
    ) -> None:
        self.device, self.states = device, states
        self.activity = plain_activity(excerpt, width, states=states)
        self.model = explain(self.activity, [], device)
        self.losses: list[np.ndarray] = []

    def grow(
        self, how: Discovery, most: int, rng: np.random.Generator, gate: Gate | None = None
    ) -> None:
        """Add sequences until a round of discovery brings nothing that pays and passes the gate."""
        for _ in range(most):
            proposals = self.proposals(how, rng)
            # A fast gain can hide a sequence, so it waits until up and down states show.
            if not self.states and any(map(self._is_state, proposals)):
                self.states = True
                self._adapt(1)
                proposals = self.proposals(how, rng)
            known = self.model.templates
            before, refusals = len(known), 0
            for proposal in proposals:
                if len(self.model.templates) < most and refusals < 2 and self._is_new(proposal):
                    refusals += not self._offer(proposal, gate)
            if len(self.model.templates) == before:
                return
            self._improve(most, known)
            if not before < len(self.model.templates) < most:
                return

    def proposals(self, how: Discovery, rng: np.random.Generator) -> list[Template]:
        """Templates for what the model leaves unexplained, best first."""
        rest = self.activity.knowing(self.model.claimed)
        seeds, loss = discover(rest, how, rng, self.device)
        self.losses.append(loss)
        models: list[Model] = []
        for seed in seeds:
            model = self._from_events(rest, [seed], 1)
            if model.templates and not any(
                similarity(model.templates[0], m.templates[0]) > 0.85
                and m.value > 0.9 * model.value
                for m in models
            ):
                models.append(model)
        return [m.templates[0] for m in sorted(models, key=lambda m: -m.value)]

    def settle(self, templates: list[Template], most: int) -> None:
        """Take these templates, refine them together, then merge and split."""
        self.model = explain(self.activity, templates, self.device)
        self._adapt(2)
        self._improve(most, [])
        self._adapt(1)

    def _improve(self, most: int, settled: list[Template]) -> None:
        """Split and merge, leaving alone the sequences that have been through it before."""
        self._adapt(1)
        waiting = [t for t in self.model.templates if all(similarity(t, s) < SAME for s in settled)]
        while waiting and len(self.model.templates) < most:
            waiting += self._split(waiting.pop())
        self._merge()
        self._adapt(1)

    def _adapt(self, rounds: int) -> None:
        self.activity = adapt(self.activity, self.model, states=self.states)
        self.model = self._refine(self.activity, self.model, rounds)
        self._prune()

    def _is_state(self, template: Template) -> bool:
        """Whether this is only the population rising and falling as one."""
        background = self.activity.background
        voice = background.votes[0] * background.voting_rate
        return template.is_synchronous and voice[template.member].sum() > 0.7 * voice.sum()

    def _refine(self, activity: Activity, model: Model, rounds: int) -> Model:
        """Alternate between templates from events and events from templates."""
        for _ in range(rounds):
            fitted = []
            for k, template in enumerate(model.templates):
                rivals = model.claimed_by(*model.rivals_of(k, activity.background.width))
                rest = activity.knowing(activity.known + rivals)
                fitted.append(estimate(rest, model.events.of(k), template, model.claimed_by(k)))
            model = explain(activity, [t for t in fitted if t is not None], self.device)
        return model

    def _from_events(self, activity: Activity, groups: list[Events], rounds: int) -> Model:
        fitted = [estimate(activity, group) for group in groups]
        model = explain(activity, [t for t in fitted if t is not None], self.device)
        return self._refine(activity, model, rounds)

    def _is_new(self, template: Template) -> bool:
        return all(similarity(template, t) < SAME for t in self.model.templates)

    def _offer(self, proposal: Template, gate: Gate | None) -> bool:
        rest = self.activity.knowing(self.model.claimed)
        new = self._refine(rest, explain(rest, [proposal], self.device), 2)
        if new.templates:
            new = self._unfold(rest, new)
        if new.value <= 0 or self._is_state(new.templates[0]) or not self._is_new(new.templates[0]):
            return False
        if gate is not None and not gate(new.templates[0], len(new.events), self.model.templates):
            return False
        self.model = explain(self.activity, self.model.templates + new.templates, self.device)
        return True

    def _unfold(self, activity: Activity, model: Model) -> Model:
        """Undo a template that took several close repeats for one event, by regrowing its core."""
        template, reach = model.templates[0], activity.background.width / 8
        members = template.members_in_order()
        near = np.abs(template.lag[members, None] - template.lag[members]) <= reach
        core = members[near[near.sum(1).argmax()]]
        if MIN_MEMBERS <= len(core) < len(members):
            centred = replace(
                template.restricted(core), lag=template.lag - template.lag[core].mean()
            )
            other = explain(activity, [centred], self.device)
            if np.sum(other.events.score > 2 * EVENT_COST) > 1.5 * len(model.events):
                return max(model, self._refine(activity, other, 3), key=lambda m: m.value)
        return model

    def _prune(self) -> None:
        """Drop, worst first, sequences that do not pay or that repeat a better one."""
        while self.model.templates:
            templates, values = self.model.templates, self.model.values
            idle = set(np.flatnonzero(values <= 0).tolist())
            for pair in combinations(range(len(templates)), 2):
                if similarity(templates[pair[0]], templates[pair[1]]) >= SAME:
                    idle.add(min(pair, key=values.__getitem__))
            if not idle:
                return
            worst = min(idle, key=values.__getitem__)
            kept = explain(self.activity, templates[:worst] + templates[worst + 1 :], self.device)
            self.model = self._refine(self.activity, kept, 1)

    def _without(self, *gone: int) -> tuple[list[Template], Activity]:
        """The other templates, and the activity with their events known."""
        kept = {k: t for k, t in enumerate(self.model.templates) if k not in gone}
        return list(kept.values()), self.activity.knowing(self.model.claimed_by(*kept))

    def _split(self, template: Template) -> list[Template]:
        """Replace a template by two unlike ones if that pays, and return those."""
        index = next((k for k, t in enumerate(self.model.templates) if t is template), None)
        if index is None or len(events := self.model.events.of(index)) < 6:
            return []
        others, rest = self._without(index)
        side = _two_kinds(rest, template, events)
        plain = replace(events, stretch=np.ones(len(events)))
        pair = self._from_events(rest, [plain[side], plain[~side]], 0)
        for _ in range(2):
            if len(pair.templates) < 2 or similarity(*pair.templates) >= 0.9:
                return []
            pair = self._refine(rest, pair, 1)
        if len(pair.templates) < 2 or similarity(*pair.templates) >= SAME or min(pair.values) <= 0:
            return []
        likeness, turns = (
            similarity(*pair.templates),
            np.count_nonzero(np.diff(pair.events.sequence)),
        )
        if likeness > 0.6 and turns < 0.6 * np.bincount(pair.events.sequence).min():
            return []  # one gives way to the other over time, which is drift
        # Units that keep their place in the order need naming only once.
        ordered = not any(t.is_synchronous for t in pair.templates)
        common = ordered * likeness * min(t.n_members for t in pair.templates)
        if pair.value + _MEMBER_COST / 2 * common <= explain(rest, [template], self.device).value:
            return []
        self.model = explain(self.activity, others + pair.templates, self.device)
        return pair.templates

    def _merge(self) -> None:
        """Join two sequences that share times or units, if one template serves as well."""
        width = self.activity.background.width
        for first, second in combinations(np.argsort(-self.model.values).tolist(), 2):
            both = [self.model.templates[first], self.model.templates[second]]
            together = self.model.share_near(second, first, width / 2) >= 0.5
            # Two noisy fits of one weak sequence can disagree on order and share its events.
            overlap = (both[0].member & both[1].member).sum() / min(t.n_members for t in both)
            branches = similarity(*both) > 0.6 and not any(t.is_synchronous for t in both)
            if not together and (overlap < 0.3 or branches):
                continue
            others, rest = self._without(first, second)
            joined = self._refine(rest, explain(rest, both[:1], self.device), 3)
            if joined.value > (0.9 if together else 1) * explain(rest, both, self.device).value:
                self.model = explain(self.activity, others + joined.templates, self.device)
                return self._merge()
        return None


def _two_kinds(activity: Activity, template: Template, events: Events) -> np.ndarray:
    """Divide events along the main way in which they differ: who fires, and how early."""
    event, spike, offset = nearby(activity, events, template.reach, template.member)
    unit = activity.excerpt.unit[spike]
    share = activity.unexplained(spike) * activity.background.mass[unit]
    cell = event * template.n_members + (template.member.cumsum() - 1)[unit]
    count, timing = (
        np.bincount(cell, values, len(events) * template.n_members).reshape(len(events), -1)
        for values in (share, share * offset)
    )
    timing -= count * timing.sum(0) / (count.sum(0) + 1e-9)
    shifts = timing / ((count + 0.5) * np.sqrt(np.mean(offset**2) + 1e-9))
    presence = np.sqrt(count / (count.mean(1, keepdims=True) + 1e-9))
    features = np.c_[presence - presence.mean(0), 1.5 * shifts]
    direction = np.linalg.svd(features[:: len(events) // 500 + 1], full_matrices=False)[2][0]
    return features @ direction > 0
