"""The search at one step size. Each round proposes chains on two thirds of the time, tests them on
the rest, and improves the model of all of the time."""

from itertools import count
from typing import NamedTuple

import numpy as np

from convseq.core.model import holdout
from convseq.core.model.alone import find_events, sure_events
from convseq.core.model.chain import Chain, Events
from convseq.core.model.claims import unexplained
from convseq.core.model.counts import Counts, counts_of
from convseq.core.model.joint import LEAST_EVENTS, Joint
from convseq.core.model.scene import Scene
from convseq.core.published.optimise import Discovery
from convseq.core.search.findings import Finding, chain_of, findings_of, tested
from convseq.core.search.moves.delete import delete
from convseq.core.search.moves.extent import reshape
from convseq.core.search.moves.join import join
from convseq.core.search.moves.kinds import merge, split
from convseq.core.search.proposals.filters import from_filters
from convseq.core.search.proposals.motifs import motifs
from convseq.core.search.proposals.partners import from_partners, triggers_of
from convseq.core.stats import trials
from convseq.core.stats.sequence import log_evidence

_SEEDS = 8  # chains that correlograms propose in a round, and the fewest that motifs do
_SEED_EVENTS = 40
_STEPS_PER_MOTIF = 300
_CYCLES = 3  # of all the moves, in a round


def seeds_in(scene: Scene, ranges: np.ndarray, turn: int, most: int = _SEEDS) -> list[Finding]:
    """What the units' correlograms propose, with their best matches in the ranges."""
    chains = from_partners(scene, ranges, triggers_of(scene.recording, turn), most)
    found = (find_events(scene, chain, ranges, most=_SEED_EVENTS) for chain in chains)
    untested = 1.0 if holdout.can_test(scene.recording, scene.width) else np.nan
    return [
        Finding(chain, scene.width, events.clear(), 0.0, untested)
        for chain, events in zip(chains, found, strict=True)
        if len(events) >= LEAST_EVENTS
    ]


def propose(joint: Joint, seeds: list[Events], n_motifs: int) -> None:
    """Add chains, and keep those that earn their place."""
    known, counts = joint.strands, joint.counts
    joint.fit()
    taken = joint.holder < len(known)
    starts = [*map(counts.knots_of, seeds), *motifs(counts, joint.units.weight, n_motifs, taken)]
    joint.add_strands([knots for knots in starts if len(knots) >= LEAST_EVENTS])
    joint.fit(2)
    joint.reweigh()
    joint.fit(2)
    delete(joint, known)
    joint.fit()


def improve(joint: Joint, bounded: bool) -> None:
    """Make each kind of move in turn, with a few passes of EM after each that changes anything."""
    for cycle in range(_CYCLES):
        if cycle == _CYCLES - 1:
            joint.reweigh()
        joint.fit(1 if cycle else 2)
        reshape(joint, bounded)
        joint.fit(2)
        if split(joint):
            joint.fit()
        if delete(joint):
            joint.fit()
        while merge(joint):
            joint.fit(2)
        while join(joint, bounded):
            joint.fit(2)


class Searched(NamedTuple):
    """What a search found, the proposals that came to nothing, and the convSeq loss by step."""

    found: list[Finding]
    spare: list[Finding]
    loss: np.ndarray

    @property
    def nats(self) -> float:
        return sum(finding.nats for finding in self.found)


class Search(NamedTuple):
    """How to search a scene for up to `most` sequences.

    `rivals` is the number of step sizes that could have been searched instead. Chains are
    `bounded` by the window if it was given.
    """

    scene: Scene
    how: Discovery
    alpha: float
    seed: int
    rivals: int
    bounded: bool
    most: int

    def run(self) -> Searched:
        """Rounds go on until one finds nothing new: at least two, or three if all are barren."""
        scene, epochs = self.scene, self.scene.recording.epochs
        testable = holdout.can_test(scene.recording, scene.width)
        parts, even = holdout.thirds(scene.recording, scene.width), holdout.sample(scene, epochs)
        joint, rest, found, loss = None, scene, dict[int, Finding](), np.empty(0, np.float32)
        for turn in count():
            training, held = parts[turn % 3] if testable else (epochs, None)
            spare = seeds_in(rest, training, turn)
            seeds = [seed.events for seed in spare]
            if turn == 1:
                rng = np.random.default_rng([self.seed, scene.width])
                peaks, loss = from_filters(rest, training, self.how, rng)
                seeds += peaks
            venues = [finding.events.spread(holdout.VENUES) for finding in found.values()]
            counts = self._counts(holdout.sample(scene, training, 2 / 3), training, seeds + venues)
            trial, before = joint.snapshot() if joint else Joint(counts, scene.weight), len(found)
            trial.counts = counts
            if passed := self._admit(trial, seeds, held, turn, even):
                if even is not epochs:
                    venues += [sure_events(scene, chain, holdout.VENUES) for chain in passed]
                joint, trial.counts = trial, self._counts(even, epochs, venues)
                improve(joint, self.bounded)
                found = findings_of(scene, joint, even)
            if turn >= (1 if found else 2) and not before < len(found) < self.most:
                break
            if passed:
                rest = self._unexplained(list(found.values()), sampled=even is not epochs)
        return Searched(tested(scene, joint, even, found) if joint and found else [], spare, loss)

    def _unexplained(self, found: list[Finding], sampled: bool) -> Scene:
        events = [sure_events(self.scene, own.chain) if sampled else own.events for own in found]
        return unexplained(self.scene, [own.chain for own in found], events)

    def _counts(self, even: np.ndarray, ranges: np.ndarray, events: list[Events]) -> Counts:
        fitted = holdout.with_events(self.scene, even, ranges, events)
        return counts_of(self.scene, fitted, self.scene.step)

    def _admit(
        self,
        joint: Joint,
        seeds: list[Events],
        held: np.ndarray | None,
        turn: int,
        even: np.ndarray,
    ) -> list[Chain]:
        """Propose chains, and keep those that pass their test on the ranges that are `held` out."""
        known, n_motifs = joint.strands, len(joint.counts) // _STEPS_PER_MOTIF // (turn + 1)
        propose(joint, seeds, min(max(n_motifs, _SEEDS), self.most))
        reshape(joint, self.bounded)
        joint.fit(2)
        new = [own for own in joint.strands if own not in known and np.isnan(own.p_value)]
        fresh = {strand: chain for strand in new if (chain := chain_of(joint, strand))}
        # Round t has 1 / ((t + 1) (t + 2)) of the level, so that any number of them keep to it.
        tests = self.rivals * len(fresh) * (turn + 1) * (turn + 2)
        for strand, chain in fresh.items():
            if held is not None:
                evidence = log_evidence(self.scene, chain, trials.alone(self.scene, chain, held))
                strand.p_value = float(np.exp(np.clip(np.log(tests) - evidence, -690, 0)))
        passed = [strand for strand in fresh if not strand.p_value > self.alpha]
        if known and passed:
            standing = [joint.strands[k] for k in findings_of(self.scene, joint, even)]
            passed = [strand for strand in passed if strand in standing]
        joint.set_strands([own for own in joint.strands if own not in new or own in passed])
        return [fresh[strand] for strand in passed]
