"""The refined method's fit from end to end: choose the step sizes, search each, and test."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import STEPS_PER_WINDOW, BinnedSpikes, binned_spikes
from convseq.core.hmm.chain import MIN_MEMBERS, Template
from convseq.core.published.optimise import Discovery
from convseq.core.runtime.runner import Runner
from convseq.core.search import windows
from convseq.core.search.rounds import Search, Searched
from convseq.core.search.select import Finding, without_others
from convseq.core.stats.cross_fitting import MOST_EVENTS
from convseq.core.stats.latency import Fields, fields_of, template_of
from convseq.core.stats.order import holm

_LEADING = 0.125  # of the best finding's nats; weaker ones have no say in the step
_CERTAIN = 1e-10  # smaller p-values say no more
_TAKES_PART = 0.25  # of the mean information; it marks the members where none can be tested


@dataclass(frozen=True)
class Plan:
    """What to look for. `automatic` widths were not given, and only ordered sequences count."""

    widths: list[int]
    automatic: bool
    n_sequences: int | None
    how: Discovery
    alpha: float
    seed: int

    @property
    def most(self) -> int:
        return max(self.how.settings.max_sequences, self.n_sequences or 0)

    @property
    def n_windows(self) -> int:
        """How many windows could have been searched."""
        return len(self.widths) * (windows.BETWEEN if self.automatic else 1)


class Sequence(NamedTuple):
    """A fitted sequence with its adjusted p-values, which are NaN if it could not be tested.

    It is `cut_short` if a given window holds only part of it. `like_a_state` is as in a Finding.
    """

    template: Template
    fields: Fields
    member: np.ndarray
    q_value: np.ndarray
    p_value: float
    order_p_value: float
    bits: float
    cut_short: bool
    like_a_state: bool


def fit_refined(
    recording: Recording, plan: Plan, runner: Runner
) -> tuple[list[Sequence], np.ndarray]:
    """The sequences of all windows, each once and the best first, and a loss history.

    They are those that passed their test, or up to `plan.n_sequences` with some that did not.
    """
    found, loss = _search(recording, plan, runner)
    adjusted = holm(plan.n_windows * np.array([one.order_p_value for one in found]))
    # Where events are faint, each half of the units finds again what chose them. A p-value of
    # alpha squared is then about as rare as one of alpha should be.
    found = [
        one._replace(order_p_value=p**0.5 if one.like_a_state else p)
        for one, p in zip(found, adjusted.tolist(), strict=True)
    ]
    runner.enter("Timing the units", 0.8, 0.85)
    sequences: list[Sequence] = []
    for width in sorted({finding.width for finding in found}):
        binned = binned_spikes(recording, width, runner.device_name)
        one = [finding for finding in found if finding.width == width]
        tasks = ((without_others(binned, one, finding), finding) for finding in one)
        sequences += runner.map(partial(_timed, plan.alpha), tasks)
    sequences.sort(key=partial(_support, plan.alpha))
    if plan.n_sequences is None:
        return _worth_reporting(sequences, plan), loss
    return sequences[: plan.n_sequences], loss


def _support(alpha: float, one: Sequence) -> tuple[bool, bool, float, float]:
    """Sorts by the weaker of the two tests, and among those that are certain by the bits."""
    ordered = one.order_p_value <= alpha
    weaker = max(np.nan_to_num(one.p_value), one.order_p_value if ordered else 0, _CERTAIN)
    return not one.p_value <= alpha, not ordered, weaker, -np.nan_to_num(one.bits)


def _worth_reporting(sequences: list[Sequence], plan: Plan) -> list[Sequence]:
    """One with no order is an assembly, which needs a given window and members of its own.

    One that is like a state, such as an up state, is never an assembly.
    """
    kept: list[Sequence] = []
    for one in sequences:
        new = one.member & ~np.any([other.member for other in kept], axis=0)
        assembly = not (plan.automatic or one.like_a_state) and new.sum() >= MIN_MEMBERS
        if not one.p_value > plan.alpha and (assembly or not one.order_p_value > plan.alpha):
            kept.append(one)
    return kept


def _search(recording: Recording, plan: Plan, runner: Runner) -> tuple[list[Finding], np.ndarray]:
    """Windows add what is new, the best one first."""
    widths, device = plan.widths, runner.device_name
    search, found, rest = partial(_search_one, plan, device), list[Finding](), recording
    if plan.automatic and len(widths) > 1:
        runner.enter("Choosing the time scales", 0, 0.4)
        probes = runner.map(partial(windows.probe, recording, device), widths)
        answers: list[Searched] = []
        runner.enter("Searching", 0.4, 0.8)
        while True:
            binned = binned_spikes(recording, windows.best_window(widths, probes), device)
            searched = windows.uninterrupted(binned, rest, probes)
            answers += runner.map(partial(search, searched), [binned.width])
            found = windows.combined(binned, found + answers[-1].found)
            probes = windows.unaccounted(binned, probes, found)
            if not any(probes) or len(answers) == windows.MOST_WINDOWS:
                break
            rest = windows.remainder(binned, rest, answers[-1].found, probes)
    else:
        runner.enter("Searching", 0, 0.8)
        answers = sorted(runner.map(partial(search, recording), widths), key=lambda one: -one.nats)
        found = [finding for answer in answers for finding in answer.found]
        if len(widths) > 1:
            found = windows.combined(binned_spikes(recording, widths[0], device), found)
    found = sorted(found, key=lambda finding: -finding.nats)[: plan.most]
    spare = [finding for answer in answers for finding in answer.spare]
    return found + spare[: max((plan.n_sequences or 0) - len(found), 0)], answers[0].loss


def _search_one(plan: Plan, device: str, recording: Recording, width: int) -> Searched:
    """A given window that proves far too long is searched again in finer steps."""

    def searched(width: int, bounded: bool) -> Searched:
        binned, n_windows = binned_spikes(recording, width, device), plan.n_windows
        return Search(binned, plan.how, plan.alpha, plan.seed, n_windows, bounded, plan.most).run()

    answer = searched(width, not plan.automatic)
    if plan.automatic or width // 3 < STEPS_PER_WINDOW or not _is_coarse(answer):
        return answer
    finer = searched(width // 3, False)
    # Steps that fail to resolve an ordered chain have found something else, such as brief bursts.
    # The level is squared so that this choice adds next to nothing to the rate of false orders.
    if _is_coarse(finer) and answer.found[0].order_p_value <= plan.alpha**2:
        return answer
    return max(answer, finer, key=lambda one: one.nats)


def _is_coarse(answer: Searched) -> bool:
    """Whether it has leading chains, and all of them have few states."""
    leading = [one for one in answer.found if one.nats >= _LEADING * answer.found[0].nats]
    return bool(leading) and all(one.chain.n_states < windows.FEW_STATES for one in leading)


def _timed(alpha: float, task: tuple[BinnedSpikes, Finding]) -> Sequence:
    """Settle a finding's members, and time its units."""
    binned, one = task
    chain, p_value, order = one.chain, one.p_value, one.order_p_value
    q_value = np.ones(binned.recording.n_units) if one.q_value is None else one.q_value
    member = q_value <= alpha
    if np.isnan(p_value):
        q_value, order = q_value * np.nan, np.nan
    elif member.sum() < MIN_MEMBERS:
        p_value = 1.0
    if member.sum() < MIN_MEMBERS:
        nats = chain.information(binned).sum(1)
        member = np.isin(np.arange(len(member)), chain.units[nats > _TAKES_PART * nats.mean()])
    fields = fields_of(binned, chain, one.events.spread(MOST_EVENTS), member)
    template, bits = template_of(binned, chain, fields, member), one.nats / np.log(2) or np.nan
    return Sequence(
        template, fields, member, q_value, p_value, order, bits, one.cut_short, one.like_a_state
    )
