"""The refined method's fit, from end to end. docs/method.md has its formulas.

1. `windows` probes some time scales, and chooses those to search.
2. `rounds` searches one. It adds `proposals` to the hidden Markov model, fits it by EM, and keeps
   the chains that pass a test on held-out time (`significance`).
3. `moves` then propose to delete, split, merge or join chains, and `objective` accepts or not.
   Chains share their rates where they coincide, as routes do on a stem.
4. `select` leaves out chains that are background or by-products of others.
5. `sequences` settles the members of the rest, and times them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import STEPS_PER_WINDOW, binned_spikes
from convseq.core.published.optimise import Discovery
from convseq.core.runtime.runner import Runner
from convseq.core.search import windows
from convseq.core.search.rounds import Search, Searched
from convseq.core.search.select import Finding, without_others
from convseq.core.search.sequences import (
    Sequence,
    rank,
    sequence_of,
    with_adjusted_order,
    worth_reporting,
)

_LEADING = 0.125  # of the best finding's nats; weaker ones have no say in the step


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


def fit_refined(
    recording: Recording, plan: Plan, runner: Runner
) -> tuple[list[Sequence], np.ndarray]:
    """The sequences of all windows, each once and the best first, and a loss history.

    They are those that passed their test, or up to `plan.n_sequences` with some that did not.
    """
    found, loss = _search(recording, plan, runner)
    found = with_adjusted_order(found, plan.n_windows)
    runner.enter("Timing the units", 0.8, 0.85)
    sequences: list[Sequence] = []
    for width in sorted({finding.width for finding in found}):
        binned = binned_spikes(recording, width, runner.device_name)
        alike = [finding for finding in found if finding.width == width]
        tasks = ((without_others(binned, alike, finding), finding) for finding in alike)
        sequences += runner.map(partial(sequence_of, plan.alpha), tasks)
    sequences.sort(key=partial(rank, plan.alpha))
    if plan.n_sequences is None:
        return worth_reporting(sequences, plan.alpha, plan.automatic), loss
    return sequences[: plan.n_sequences], loss


def _search(recording: Recording, plan: Plan, runner: Runner) -> tuple[list[Finding], np.ndarray]:
    """Windows add what is new, the best one first."""
    widths, device = plan.widths, runner.device_name
    search, found, rest = partial(_search_one, plan, device), list[Finding](), recording
    if plan.automatic and len(widths) > 1:
        runner.enter("Choosing the time scales", 0, 0.4)
        probes = runner.map(partial(windows.probe_window, recording, device), widths)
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
        answers = sorted(
            runner.map(partial(search, recording), widths), key=lambda answer: -answer.nats
        )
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
    return max(answer, finer, key=lambda searched: searched.nats)


def _is_coarse(answer: Searched) -> bool:
    """Whether it has leading chains, and all of them have few states."""
    leading = [
        finding for finding in answer.found if finding.nats >= _LEADING * answer.found[0].nats
    ]
    return bool(leading) and all(finding.chain.n_states < windows.FEW_STATES for finding in leading)
