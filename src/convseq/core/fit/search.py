"""Search one window, in rounds that propose on two thirds of the time and test on the rest."""

from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from convseq.core.fit.discover import discover
from convseq.core.fit.propose import propose, triggers_of
from convseq.core.fit.refine import MOST_EVENTS, Fit, fills, recentre, refine
from convseq.core.fit.split import split
from convseq.core.kernel import timeline
from convseq.core.kernel.runner import Runner
from convseq.core.model.align import find_events, least_alike, least_whole
from convseq.core.model.background import Scene
from convseq.core.model.chain import SAME, Chain, Events, likeness
from convseq.core.model.claims import unexplained
from convseq.core.model.states import Known, is_background
from convseq.core.published.optimise import Discovery
from convseq.core.stats.order import order_p_value
from convseq.core.stats.sequence import log_evidence, trials

MIN_WINDOWS = 12  # a shorter recording leaves too little on either side of a test
_SEEDS = 8  # chains tried in each round
_BARREN_ROUNDS = 2  # with nothing new, after which all of the time has proposed
_BLOCKS = 60  # that are dealt to the thirds
_SEED_ROUNDS, _WHOLE_ROUNDS = 5, 4  # of refinement, before and after the test
_SEED_EVENTS = 60
_WHOLE_EVENTS = 500  # so that a common sequence is not fitted to its best events alone
_STATE_EVENTS = 1000  # of a state that are explained away, to let others be seen


class Finding(NamedTuple):
    """A chain that is not background. Its p-value allows for the search of its window."""

    chain: Chain
    width: int
    events: Events
    worth: np.ndarray
    gain: float
    p_value: float


@dataclass
class Search:
    """What has been found in a scene so far. `rest` is the scene without the spikes of that.

    An `automatic` window is one of many. There any state is a brief burst in some window, so only
    ordered chains count, and a chain that fills the window is likely to be a mere piece.
    `failed` holds the candidates that did not pass, and `n_orders` counts the tests of order.
    """

    rest: Scene
    how: Discovery
    alpha: float
    seed: int
    automatic: bool
    runner: Runner
    known: list[Known] = field(default_factory=list)
    found: list[Finding] = field(default_factory=list)
    failed: list[Finding] = field(default_factory=list)
    loss: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    n_orders: int = 0

    def run(self, most: int) -> None:
        testable = can_test(self.rest.recording, self.rest.width)
        parts, barren = thirds(self.rest.recording, self.rest.width), 0
        for index in count():
            training, held = parts[index % 3] if testable else (self.rest.recording.epochs, None)
            before = len(self.found)
            # Every candidate that could be tried before the search gives up is paid for.
            tests = _SEEDS * (index + _BARREN_ROUNDS) + self.how.settings.restarts
            seeds = propose(self.rest, training, triggers_of(self.rest.recording, index), _SEEDS)
            self._try(seeds, training, held, tests, most)
            if len(self.found) in (before, most) and not len(self.loss):
                rng = np.random.default_rng([self.seed, self.rest.width])
                work = partial(discover, self.rest, training, self.how)
                ((seeds, self.loss),) = self.runner.map(work, [rng])
                self._try(seeds, training, held, tests, most)
            new = [
                f
                for f in self.found[before:]
                if not (self.automatic and fills(self.rest.width, f.chain))
            ]
            barren = 0 if new else barren + 1
            if barren >= _BARREN_ROUNDS or len(self.found) >= most:
                return

    def _try(
        self,
        seeds: list[Chain],
        training: np.ndarray,
        held: np.ndarray | None,
        tests: int,
        most: int,
    ) -> None:
        self.runner.say(f"Searching, {len(self.found)} found")
        work = partial(_refined_seed, self.rest, training)
        fits = [fit for own in self.runner.map(work, seeds) for fit in own]
        for fit in sorted(fits, key=lambda fit: -fit.gain):
            if len(self.found) >= most or self._is_known(fit.chain):
                continue
            p_value = np.nan
            if held is not None:
                evidence = log_evidence(self.rest, trials(self.rest, fit.chain, held))
                p_value = float(np.exp(np.clip(np.log(tests) - evidence, -690, 0)))
            if p_value > self.alpha:
                self.failed.append(self._finding(fit, fit.events, p_value))
            else:
                self._admit(fit.chain, p_value)
        del self.found[most:]

    def _is_known(self, chain: Chain) -> bool:
        return any(likeness(self.rest, chain, known.chain) > SAME for known in self.known)

    def _finding(self, fit: Fit, events: Events, p_value: float) -> Finding:
        return Finding(
            fit.chain, self.rest.width, events, fit.chain.worth(self.rest), fit.gain, p_value
        )

    def _admit(self, chain: Chain, p_value: float) -> None:
        """Refit a chain on all of the time, and explain its spikes away."""
        scene, new, epochs = self.rest, [], self.rest.recording.epochs
        wholes = refine(scene, [chain], epochs, _WHOLE_ROUNDS, n_events=_WHOLE_EVENTS)
        for part in (part for whole in wholes for part in split(scene, whole)):
            ordered = self._is_ordered(scene, part)
            fit = recentre(scene, part) if ordered and not self.automatic else part
            reported = (ordered or not self.automatic) and not (
                self._is_known(fit.chain)
                or is_background(scene, fit.chain, fit.events, ordered, self.known)
            )
            most = None if reported else _STATE_EVENTS
            events = find_events(scene, fit.chain, epochs, least_whole(scene, fit.chain), most)
            new.append(Known(fit.chain, events, reported))
            if reported:
                sure = events[events.score >= least_alike(scene, fit.chain, events)]
                self.found.append(self._finding(fit, sure, p_value))
        self.known += new
        self.rest = unexplained(scene, [k.chain for k in new], [k.events for k in new])

    def _is_ordered(self, scene: Scene, fit: Fit) -> bool:
        self.n_orders += 1
        made = trials(scene, fit.chain, scene.recording.epochs, min(len(fit.events), MOST_EVENTS))
        return order_p_value(scene, made) * _SEEDS <= self.alpha


def _refined_seed(scene: Scene, training: np.ndarray, seed: Chain) -> list[Fit]:
    return refine(scene, [seed], training, _SEED_ROUNDS, n_events=_SEED_EVENTS)


def can_test(recording: timeline.Recording, width: int) -> bool:
    return recording.n_bins >= MIN_WINDOWS * width


def thirds(recording: timeline.Recording, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Three ways to part the time into ranges to train on and a third to hold out.

    The deal is the same for every seed, so that there is no seed to pick a p-value by.
    """
    n_bins, epochs = recording.n_bins, recording.epochs
    # Blocks hold several windows where the recording allows, so that few events are cut.
    size = max(n_bins / _BLOCKS, np.clip(n_bins / MIN_WINDOWS, 2 * width, 6 * width))
    blocks = timeline.split(epochs, size)
    # Shuffled within each three blocks, lest the thirds lock to a trial structure.
    deal = np.random.default_rng(0).random((len(blocks) // 3 + 1, 3)).argsort(1).ravel()
    held = [deal[: len(blocks)] == third for third in range(3)]
    return [
        (timeline.joined(blocks[~own], epochs), timeline.joined(blocks[own], epochs))
        for own in held
    ]
