"""The search at one step size. Each round proposes chains on two thirds of the time, tests them on
the rest, and improves the model of all of the time."""

from dataclasses import dataclass, field
from itertools import count

import numpy as np

from convseq.core.model.alone import find_events, sure_events
from convseq.core.model.chain import Events
from convseq.core.model.claims import unexplained
from convseq.core.model.counts import counts_of
from convseq.core.model.joint import LEAST_EVENTS, Joint
from convseq.core.model.scene import Scene
from convseq.core.published.optimise import Discovery
from convseq.core.search import holdout
from convseq.core.search.findings import Finding, chain_of, findings_of
from convseq.core.search.moves.delete import delete
from convseq.core.search.moves.extent import join, reshape
from convseq.core.search.moves.kinds import merge, split
from convseq.core.search.proposals.filters import from_filters
from convseq.core.search.proposals.motifs import motifs
from convseq.core.search.proposals.partners import from_partners, triggers_of
from convseq.core.stats.sequence import log_evidence, trials

SAMPLE_STEPS = 28_000  # of a longer recording, an even sample of so many steps is fitted
_SEEDS = 8  # chains that correlograms propose in a round, and the fewest that motifs do
_SEED_EVENTS = 40
_STEPS_PER_MOTIF = 300
_VENUE_EVENTS = 100  # of each chain, which are fitted even where they lie outside the sample
_FULL = 1
_CYCLES = 2  # of all the moves, in a round


def seeds_in(scene: Scene, ranges: np.ndarray, turn: int, most: int = _SEEDS) -> list[Finding]:
    """What the units' correlograms propose, with their best matches in the ranges."""
    chains = from_partners(scene, ranges, triggers_of(scene.recording, turn), most)
    found = (find_events(scene, chain, ranges, most=_SEED_EVENTS) for chain in chains)
    return [
        Finding(chain, scene.width, events.clear(), 0.0, 1.0)
        for chain, events in zip(chains, found, strict=True)
        if len(events) >= LEAST_EVENTS
    ]


def propose(joint: Joint, seeds: list[Events], n_motifs: int) -> int:
    """Add chains, and keep those that earn their place. Returns how many were tried."""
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
    return len(starts)


def improve(joint: Joint, longest: int) -> None:
    """Make each kind of move in turn, with a few passes of EM after each that changes anything."""
    for cycle in range(_CYCLES + 1):
        reshape(joint, longest)
        joint.fit(2)
        if cycle < _CYCLES and split(joint):
            joint.fit(2)
        if delete(joint):
            joint.fit()
        while merge(joint):
            joint.fit(2)
        while join(joint, longest):
            joint.fit(2)
        if cycle == _CYCLES - 1:
            joint.reweigh()
            joint.fit()


@dataclass
class Search:
    """What has been found in a scene. `spare` holds proposals that came to nothing.

    `rivals` is the number of step sizes that could have been searched instead, and `longest` the
    most states to which a chain may grow.
    """

    scene: Scene
    how: Discovery
    alpha: float
    seed: int
    rivals: int
    longest: int
    found: list[Finding] = field(default_factory=list)
    spare: list[Finding] = field(default_factory=list)
    loss: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))

    def run(self, most: int) -> "Search":
        """Rounds go on until one finds nothing new: at least two, or three if all are barren."""
        scene, epochs, rest = self.scene, self.scene.recording.epochs, self.scene
        testable = holdout.can_test(scene.recording, scene.width)
        parts, joint = holdout.thirds(scene.recording, scene.width), None
        even, venues = holdout.sample(scene, epochs, SAMPLE_STEPS), list[Events]()
        for turn in count():
            training, held = parts[turn % 3] if testable else (epochs, None)
            seeds = self._seeds(rest, training, turn)
            ranges = holdout.sample(scene, training, SAMPLE_STEPS * 2 // 3)
            counts = counts_of(
                scene, holdout.with_events(scene, ranges, training, seeds + venues), scene.step
            )
            joint = joint or Joint(counts, scene.weight)
            joint.counts, known = counts, joint.strands
            n_motifs = min(max(len(counts) // _STEPS_PER_MOTIF // (turn + 1), _SEEDS), most)
            tried = propose(joint, seeds, n_motifs)
            fresh = [strand for strand in joint.strands if strand not in known]
            # Round t has 1 / ((t + 1) (t + 2)) of the level, so that any number of them keep to it.
            tests = self.rivals * len(fresh) * (turn + 1) * (turn + 2)
            passed = []
            for strand in fresh:
                if len(strand.spans) >= LEAST_EVENTS and (chain := chain_of(joint, strand)):
                    if held is not None:
                        evidence = log_evidence(scene if _FULL else rest, trials(scene if _FULL else rest, chain, held))
                        strand.p_value = float(np.exp(np.clip(np.log(tests) - evidence, -690, 0)))
                    if not strand.p_value > self.alpha:
                        passed.append((strand, chain))
            joint.set_strands(known + [strand for strand, _ in passed])
            before = len(self.found)
            if passed:
                if even is not epochs:
                    venues += [sure_events(scene, chain, _VENUE_EVENTS) for _, chain in passed]
                joint.counts = counts_of(
                    scene, holdout.with_events(scene, even, epochs, venues), scene.step
                )
                joint.fit(2)
                improve(joint, self.longest)
                self.found = findings_of(scene, joint, even, epochs)
                venues = [f.events.spread(_VENUE_EVENTS) for f in self.found if even is not epochs]
            last = turn >= (1 if self.found else 2)
            if last and (len(self.found) <= before or len(self.found) >= most):
                break
            if passed:
                chains = [finding.chain for finding in self.found]
                events = [
                    f.events if even is epochs else sure_events(scene, f.chain) for f in self.found
                ]
                rest = unexplained(scene, chains, events)
        return self

    def _seeds(self, rest: Scene, training: np.ndarray, turn: int) -> list[Events]:
        """Proposals from the spikes that no finding explains."""
        self.spare = seeds_in(rest, training, turn)
        seeds = [seed.events for seed in self.spare]
        if turn == 1:
            rng = np.random.default_rng([self.seed, rest.width])
            peaks, self.loss = from_filters(rest, training, self.how, rng)
            seeds += peaks
        return seeds
