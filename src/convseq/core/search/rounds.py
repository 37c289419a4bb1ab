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
from convseq.core.model.joint import LEAST_EVENTS, Joint, Strand
from convseq.core.model.scene import Scene
from convseq.core.published.optimise import Discovery
from convseq.core.search.findings import Finding, chain_of, findings_of
from convseq.core.search.moves.delete import delete
from convseq.core.search.moves.extent import join, reshape
from convseq.core.search.moves.kinds import merge, split
from convseq.core.search.proposals.filters import from_filters
from convseq.core.search.proposals.motifs import motifs
from convseq.core.search.proposals.partners import from_partners, triggers_of
from convseq.core.stats.sequence import log_evidence, trials

_SEEDS = 8  # chains that correlograms propose in a round, and the fewest that motifs do
_SEED_EVENTS = 40
_STEPS_PER_MOTIF = 300
_VENUE_EVENTS = 100  # of each chain, which are fitted even where they lie outside the sample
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
            joint.fit(2)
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
        joint, rest, found, loss = None, scene, list[Finding](), np.empty(0, np.float32)
        for turn in count():
            training, held = parts[turn % 3] if testable else (epochs, None)
            spare = seeds_in(rest, training, turn)
            seeds = [seed.events for seed in spare]
            if turn == 1:
                rng = np.random.default_rng([self.seed, scene.width])
                peaks, loss = from_filters(rest, training, self.how, rng)
                seeds += peaks
            venues = [finding.events.spread(_VENUE_EVENTS) for finding in found]
            counts = self._counts(holdout.sample(scene, training, 2 / 3), training, seeds + venues)
            joint, before = joint or Joint(counts, scene.weight), len(found)
            joint.counts = counts
            if passed := self._admit(joint, seeds, held, turn):
                if even is not epochs:
                    venues += [sure_events(scene, chain, _VENUE_EVENTS) for chain in passed]
                joint.counts = self._counts(even, epochs, venues)
                improve(joint, self.bounded)
                found = findings_of(scene, joint, even)
            if turn >= (1 if found else 2) and not before < len(found) < self.most:
                break
            if passed:
                events = [
                    f.events if even is epochs else sure_events(scene, f.chain) for f in found
                ]
                rest = unexplained(scene, [finding.chain for finding in found], events)
        return Searched(found, spare, loss)

    def _counts(self, even: np.ndarray, ranges: np.ndarray, events: list[Events]) -> Counts:
        fitted = holdout.with_events(self.scene, even, ranges, events)
        return counts_of(self.scene, fitted, self.scene.step)

    def _admit(
        self, joint: Joint, seeds: list[Events], held: np.ndarray | None, turn: int
    ) -> list[Chain]:
        """Propose chains, and keep those that pass their test on the ranges that are `held` out."""
        known, n_motifs = joint.strands, len(joint.counts) // _STEPS_PER_MOTIF // (turn + 1)
        propose(joint, seeds, min(max(n_motifs, _SEEDS), self.most))
        fresh: dict[Strand, Chain] = {
            strand: chain
            for strand in joint.strands
            if strand not in known and (chain := chain_of(joint, strand))
        }
        # Round t has 1 / ((t + 1) (t + 2)) of the level, so that any number of them keep to it.
        tests = self.rivals * len(fresh) * (turn + 1) * (turn + 2)
        for strand, chain in fresh.items():
            if held is not None:
                evidence = log_evidence(self.scene, trials(self.scene, chain, held))
                strand.p_value = float(np.exp(np.clip(np.log(tests) - evidence, -690, 0)))
        passed = [strand for strand in fresh if not strand.p_value > self.alpha]
        joint.set_strands(known + passed)
        return [fresh[strand] for strand in passed]
