"""The refined method's fit from end to end: search each window, then polish what was found."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from convseq.core.fit import scales
from convseq.core.fit.estimate import estimate
from convseq.core.fit.refine import LEAST_EVENTS, MOST_EVENTS, Fit, clear, recentre
from convseq.core.fit.search import Finding, Search
from convseq.core.kernel.runner import Runner
from convseq.core.kernel.timeline import Recording, around
from convseq.core.model.align import find_events, least_sure
from convseq.core.model.background import Scene, scene_of
from convseq.core.model.chain import MIN_MEMBERS, SAME, Chain, Events, likeness
from convseq.core.model.claims import compete, sure_events, unexplained
from convseq.core.model.timing import Bumps, Template, bumps_of, template_of
from convseq.core.published.optimise import Discovery
from convseq.core.stats.member import member_q_values
from convseq.core.stats.order import order_p_value
from convseq.core.stats.sequence import trials

_POLISH_ROUNDS = 2
_LEAST_STATES = 10  # a shorter chain gets finer steps
_GROWTH = 1.25  # the most by which polishing lengthens a chain


@dataclass(frozen=True)
class Plan:
    """What to look for. `automatic` widths were not given, and only ordered sequences count."""

    widths: list[int]
    automatic: bool
    n_sequences: int | None
    how: Discovery
    alpha: float
    seed: int


class Sequence(NamedTuple):
    """A fitted sequence with its adjusted p-values, which are NaN if it could not be tested."""

    template: Template
    bumps: Bumps
    member: np.ndarray
    q_value: np.ndarray
    p_value: float
    order_p_value: float
    gain: float


def fit_refined(
    recording: Recording, plan: Plan, runner: Runner
) -> tuple[list[Sequence], np.ndarray]:
    """The sequences of all windows, each once and the best first, and a loss history.

    They are those that passed their test, or up to `plan.n_sequences` with some that did not.
    """
    found, failed, loss, n_orders = _search(recording, plan, runner)
    for candidate in sorted(failed, key=lambda f: (f.p_value, -f.gain)):
        wanted = len(found) < (plan.n_sequences or 0)
        scene = scene_of(recording, candidate.width, runner.device_name) if wanted else None
        if scene and all(likeness(scene, candidate.chain, f.chain) <= SAME for f in found):
            found.append(candidate)
    sequences = []
    for width in sorted({finding.width for finding in found}):
        runner.say("Testing members and order")
        scene = scene_of(recording, width, runner.device_name)
        own = [finding for finding in found if finding.width == width]
        sequences += _polish(scene, own, plan, runner)
    adjusted = [
        s._replace(
            p_value=float(np.minimum(s.p_value * len(plan.widths), 1)),
            order_p_value=float(np.clip(s.order_p_value * max(n_orders, 1), 1e-300, 1)),
        )
        for s in sequences
    ]
    if plan.n_sequences is None:
        adjusted = [s for s in adjusted if not s.p_value > plan.alpha]
        adjusted = [s for s in adjusted if not (plan.automatic and s.order_p_value > plan.alpha)]
    adjusted.sort(
        key=lambda s: (not s.p_value <= plan.alpha, not s.order_p_value <= plan.alpha, -s.gain)
    )
    return adjusted[: plan.n_sequences], loss


def _search(
    recording: Recording, plan: Plan, runner: Runner
) -> tuple[list[Finding], list[Finding], np.ndarray, int]:
    """Each window is searched by itself, from the shortest up."""
    found: list[Finding] = []
    failed: list[Finding] = []
    losses, n_orders = [], 0
    most, alpha = (
        max(plan.how.settings.max_sequences, plan.n_sequences or 0),
        plan.alpha / len(plan.widths),
    )
    for index, width in enumerate(plan.widths):
        runner.enter(f"Window {index + 1} of {len(plan.widths)}", index / (len(plan.widths) + 1))
        scene = scene_of(recording, width, runner.device_name)
        search = Search(scene, plan.how, alpha, plan.seed, plan.automatic, runner)
        del scene  # the search soon holds a thinner one
        search.run(most)
        found, failed = scales.reconciled(found, search.found), failed + search.failed
        n_orders += search.n_orders
        losses.append(search.loss)
    runner.enter("", len(plan.widths) / (len(plan.widths) + 1))
    return sorted(found, key=lambda finding: -finding.gain)[:most], failed, losses[0], n_orders


def _polish(scene: Scene, findings: list[Finding], plan: Plan, runner: Runner) -> list[Sequence]:
    """Refit and test each chain on the spikes that the others leave."""
    chains, sequences = [finding.chain for finding in findings], []
    events = runner.map(partial(sure_events, scene), chains)
    least = [least_sure(scene, chain) for chain in chains]
    events = [
        own[own.score >= floor]
        for own, floor in zip(compete(scene, chains, events, least)[0], least, strict=True)
    ]

    def task(k: int) -> tuple[Scene, Finding, Events]:
        others = chains[:k] + chains[k + 1 :], events[:k] + events[k + 1 :]
        return unexplained(scene, *others), findings[k], events[k].spread(MOST_EVENTS)

    sequences = runner.map(partial(_finish, plan), map(task, range(len(chains))))
    return [sequence for sequence in sequences if sequence is not None]


def _finish(plan: Plan, task: tuple[Scene, Finding, Events]) -> Sequence | None:
    scene, finding, events = task
    chain, epochs, alpha = finding.chain, scene.recording.epochs, plan.alpha
    if len(events) < LEAST_EVENTS:
        events = clear(scene, chain, find_events(scene, chain, epochs, most=MOST_EVENTS))
    if len(events) < LEAST_EVENTS:
        return None
    if plan.automatic:  # its search left this to the chains that last
        chain, events, _ = recentre(scene, Fit(chain, events, finding.gain))
    venue, count = around(epochs, events.knots[:, [0, -1]], scene.width // 2), len(events)
    step = min(chain.step, max(round(chain.length / _LEAST_STATES), 1))
    most = min(scene.width, round(_GROWTH * chain.length))
    for _ in range(_POLISH_ROUNDS):
        if (made := estimate(scene, events, step=step, most=most)) is None:
            break
        again = clear(scene, made.chain, find_events(scene, made.chain, venue))
        if len(again) >= LEAST_EVENTS:
            chain, events = made.chain, again.spread(MOST_EVENTS)
    # Stored chains are float32, and must give the same events.
    chain = Chain(chain.units, chain.excess.astype(np.float32).astype(np.float64), chain.step)
    made_trials = trials(scene, chain, epochs, max(count, len(events)))
    q_value, p_value = member_q_values(scene, chain, max(count, len(events))), finding.p_value
    member, order = q_value <= alpha, order_p_value(scene, made_trials)
    if np.isnan(p_value):
        q_value, order = q_value * np.nan, np.nan
    elif member.sum() < MIN_MEMBERS:
        p_value = 1.0
    if not p_value <= alpha:
        member = np.isin(np.arange(len(member)), chain.units)
    # Gains from different windows do not compare, and the evidence in one event does.
    strength = float(chain.worth(scene).sum()) if plan.automatic else finding.gain
    bumps = bumps_of(scene, chain, events, member)
    template = template_of(chain, scene.width, bumps, member)
    return Sequence(template, bumps, member, q_value, p_value, order, strength)
