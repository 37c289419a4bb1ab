"""The search at one step size. Each round proposes chains on two thirds of the time, tests them on
the rest, and improves the model of all of the time."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from convseq.core.kernel.cores import each, meanwhile
from convseq.core.model import holdout
from convseq.core.model.alone import find_events, sure_events
from convseq.core.model.chain import Chain, Events
from convseq.core.model.counts import counts_around
from convseq.core.model.joint import LEAST_EVENTS, Joint
from convseq.core.model.scene import Scene
from convseq.core.published.optimise import Discovery
from convseq.core.search.findings import Finding, chain_of, findings_of, without, without_chains
from convseq.core.search.moves.delete import delete
from convseq.core.search.moves.extent import reshape
from convseq.core.search.moves.join import join
from convseq.core.search.moves.kinds import merge, split
from convseq.core.search.proposals.filters import from_filters
from convseq.core.search.proposals.motifs import motifs
from convseq.core.search.proposals.partners import from_partners, triggers_of
from convseq.core.search.testing import held_out_p_value, tested

_SEEDS = 8  # chains that correlograms propose in a round, and the fewest that motifs do
_SEED_EVENTS = 40
_STEPS_PER_MOTIF = 300
_MOST_CYCLES = 6  # of all the moves in a round


def seeds_in(scene: Scene, ranges: np.ndarray, turn: int, most: int = _SEEDS) -> list[Finding]:
    """What the units' correlograms propose, with their best matches in the ranges."""
    chains = from_partners(scene, ranges, triggers_of(scene.recording, turn), most)
    found = each(partial(find_events, scene, ranges=ranges, most=_SEED_EVENTS), chains)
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
    """Make each kind of move in turn, with a few passes of EM after each that changes anything.

    A split may uncover another, so this goes on for as long as splits add more chains than the
    other moves take away.
    """
    for cycle in range(_MOST_CYCLES):
        if cycle == 1:
            joint.reweigh()
        joint.fit(1 if cycle else 2)
        reshape(joint, bounded)
        joint.fit(2)
        unsplit = len(joint.strands)
        if split(joint):
            joint.fit()
        if delete(joint):
            joint.fit()
        for move in merge, partial(join, bounded=bounded):
            while move(joint):
                joint.fit(2)
        if bounded and not cycle and join(joint, bounded, recut=True):
            joint.fit(2)
        if cycle and len(joint.strands) <= unsplit:
            return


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
        parts, even = holdout.thirds(scene.recording, scene.width), holdout.sample(scene, epochs)
        joint, rest, found, loss = None, scene, dict[int, Finding](), np.empty(0, np.float32)
        tests: Callable[[], list[Finding]] = list
        for turn in count():
            training, held = parts[turn % len(parts)]
            spare = seeds_in(rest, training, turn)
            seeds = [seed.events for seed in spare]
            if turn == 1:
                rng = np.random.default_rng([self.seed, scene.width])
                peaks, loss = from_filters(rest, training, self.how, rng)
                seeds = seeds + peaks if found else peaks  # faint ones do best with no rivals
            venues = [finding.events.spread(holdout.VENUES) for finding in found.values()]
            sample = holdout.sample(scene, training, 2 / 3)
            counts = counts_around(scene, sample, training, seeds + venues)
            trial, before = joint.snapshot() if joint else Joint(counts, scene.weight), len(found)
            trial.counts = counts
            if passed := self._admit(trial, seeds, held, turn, even):
                if even is not epochs:
                    venues += [sure_events(scene, chain, holdout.VENUES) for chain in passed]
                joint, trial.counts = trial, counts_around(scene, even, epochs, venues)
                improve(joint, self.bounded)
                found = findings_of(scene, joint, even)
                tests = partial(tested, scene, joint, even, found)
                # The second round mostly adds nothing, and has little work for a second core.
                tests = meanwhile(tests) if even is epochs and not turn else tests
            if turn >= (1 if found else 2) and not before < len(found) < self.most:
                break
            if passed and even is epochs:
                rest = without(scene, list(found.values()))
            elif passed:  # the findings have only the events in the sample
                rest = without_chains(scene, [own.chain for own in found.values()])
        return Searched(tests() if found else [], spare, loss)

    def _admit(
        self,
        joint: Joint,
        seeds: list[Events],
        held: np.ndarray | None,
        turn: int,
        even: np.ndarray,
    ) -> list[Chain]:
        """Propose chains, and keep those that pass their test on the ranges that are `held` out."""
        had_chains, n_motifs = bool(joint.strands), len(joint.counts) // _STEPS_PER_MOTIF
        # Where motifs have shown nothing they are noise, and would starve a faint seed of events.
        n_motifs = max(n_motifs // (turn + 1), _SEEDS) if had_chains or not turn else 0
        propose(joint, seeds, min(n_motifs, self.most))
        reshape(joint, self.bounded)
        joint.fit(2)
        new = [strand for strand in joint.strands if not strand.admitted]
        fresh = {strand: chain for strand in new if (chain := chain_of(joint, strand))}
        # Round t has 1 / ((t + 1) (t + 2)) of the level, so that any number of them keep to it.
        tests = self.rivals * len(fresh) * (turn + 1) * (turn + 2)
        test = partial(held_out_p_value, self.scene, held=held, tests=tests)
        for strand, p_value in zip(fresh, each(test, fresh.values()), strict=True):
            strand.p_value = p_value
        passed = [strand for strand in fresh if not strand.p_value > self.alpha]
        if had_chains and passed:
            standing = [joint.strands[k] for k in findings_of(self.scene, joint, even)]
            passed = [strand for strand in passed if strand in standing]
        for strand in passed:
            strand.admitted = True
        joint.set_strands([strand for strand in joint.strands if strand.admitted])
        return [fresh[strand] for strand in passed]
