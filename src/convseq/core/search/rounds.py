"""The search at one step size. Each round proposes chains on two thirds of the time, tests them on
the rest, and improves the model of all of the time."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from convseq.core.binned import holdout
from convseq.core.binned.counts import counts_around
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain, Events
from convseq.core.hmm.em import LEAST_EVENTS, Model
from convseq.core.hmm.single_chain import clear_events, find_events
from convseq.core.published.optimise import Discovery
from convseq.core.runtime.threads import each, meanwhile
from convseq.core.search.moves.boundaries import reshape
from convseq.core.search.moves.delete import delete
from convseq.core.search.moves.join import join
from convseq.core.search.moves.split_merge import merge, split
from convseq.core.search.proposals.filters import from_filters
from convseq.core.search.proposals.motifs import motifs
from convseq.core.search.proposals.partners import from_partners, triggers_of
from convseq.core.search.select import Finding, chain_of, findings_of, without, without_chains
from convseq.core.search.testing import held_out_p_value, tested

_SEEDS = 8  # chains that correlograms propose in a round, and the fewest that motifs do
_SEED_EVENTS = 40
_STEPS_PER_MOTIF = 300
_MOST_CYCLES = 6  # of all the moves in a round


def seeds_in(
    binned: BinnedSpikes, ranges: np.ndarray, turn: int, most: int = _SEEDS
) -> list[Finding]:
    """What the units' correlograms propose, with their best matches in the ranges."""
    chains = from_partners(binned, ranges, triggers_of(binned.recording, turn), most)
    found = each(partial(find_events, binned, ranges=ranges, most=_SEED_EVENTS), chains)
    untested = 1.0 if holdout.can_test(binned.recording, binned.width) else np.nan
    return [
        Finding(chain, binned.width, events.clear(), 0.0, untested)
        for chain, events in zip(chains, found, strict=True)
        if len(events) >= LEAST_EVENTS
    ]


def propose(model: Model, seeds: list[Events], n_motifs: int) -> None:
    """Add chains, and keep those that earn their place."""
    known, counts = model.strands, model.counts
    model.fit()
    taken = model.holder < len(known)
    starts = [*map(counts.knots_of, seeds), *motifs(counts, model.units.weight, n_motifs, taken)]
    model.add_strands([entry_times for entry_times in starts if len(entry_times) >= LEAST_EVENTS])
    model.fit(2)
    model.reweigh()
    model.fit(2)
    delete(model, known)
    model.fit()


def improve(model: Model, bounded: bool) -> None:
    """Make each kind of move in turn, with a few passes of EM after each that changes anything.

    A split may uncover another, so this goes on for as long as splits add more chains than the
    other moves take away.
    """
    for cycle in range(_MOST_CYCLES):
        if cycle == 1:
            model.reweigh()
        model.fit(1 if cycle else 2)
        reshape(model, bounded)
        model.fit(2)
        unsplit = len(model.strands)
        if split(model):
            model.fit()
        if delete(model):
            model.fit()
        for move in merge, partial(join, bounded=bounded):
            while move(model):
                model.fit(2)
        if bounded and not cycle and join(model, bounded, recut=True):
            model.fit(2)
        if cycle and len(model.strands) <= unsplit:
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
    """How to search a binned for up to `most` sequences.

    `rivals` is the number of step sizes that could have been searched instead. Chains are
    `bounded` by the window if it was given.
    """

    binned: BinnedSpikes
    how: Discovery
    alpha: float
    seed: int
    rivals: int
    bounded: bool
    most: int

    def run(self) -> Searched:
        """Rounds go on until one finds nothing new: at least two, or three if all are barren."""
        binned, epochs = self.binned, self.binned.recording.epochs
        parts, even = holdout.thirds(binned.recording, binned.width), holdout.sample(binned, epochs)
        model, rest, found, loss = None, binned, dict[int, Finding](), np.empty(0, np.float32)
        tests: Callable[[], list[Finding]] = list
        for turn in count():
            training, held = parts[turn % len(parts)]
            spare = seeds_in(rest, training, turn)
            seeds = [seed.events for seed in spare]
            if turn == 1:
                rng = np.random.default_rng([self.seed, binned.width])
                peaks, loss = from_filters(rest, training, self.how, rng)
                seeds = seeds + peaks if found else peaks  # faint ones do best with no rivals
            sampled_events = [
                finding.events.spread(holdout.SAMPLED_EVENTS) for finding in found.values()
            ]
            sample = holdout.sample(binned, training, 2 / 3)
            counts = counts_around(binned, sample, training, seeds + sampled_events)
            trial, before = model.snapshot() if model else Model(counts, binned.weight), len(found)
            trial.counts = counts
            if passed := self._admit(trial, seeds, held, turn, even):
                if even is not epochs:
                    sampled_events += [
                        clear_events(binned, chain, holdout.SAMPLED_EVENTS) for chain in passed
                    ]
                model, trial.counts = trial, counts_around(binned, even, epochs, sampled_events)
                improve(model, self.bounded)
                found = findings_of(binned, model, even)
                tests = partial(tested, binned, model, even, found)
                # The second round mostly adds nothing, and has little work for a second core.
                tests = meanwhile(tests) if even is epochs and not turn else tests
            if turn >= (1 if found else 2) and not before < len(found) < self.most:
                break
            if passed and even is epochs:
                rest = without(binned, list(found.values()))
            elif passed:  # the findings have only the events in the sample
                rest = without_chains(binned, [own.chain for own in found.values()])
        return Searched(tests() if found else [], spare, loss)

    def _admit(
        self,
        model: Model,
        seeds: list[Events],
        held: np.ndarray | None,
        turn: int,
        even: np.ndarray,
    ) -> list[Chain]:
        """Propose chains, and keep those that pass their test on the ranges that are `held` out."""
        had_chains, n_motifs = bool(model.strands), len(model.counts) // _STEPS_PER_MOTIF
        # Where motifs have shown nothing they are noise, and would starve a faint seed of events.
        n_motifs = max(n_motifs // (turn + 1), _SEEDS) if had_chains or not turn else 0
        propose(model, seeds, min(n_motifs, self.most))
        reshape(model, self.bounded)
        model.fit(2)
        new = [strand for strand in model.strands if not strand.admitted]
        fresh = {strand: chain for strand in new if (chain := chain_of(model, strand))}
        # Round t has 1 / ((t + 1) (t + 2)) of the level, so that any number of them keep to it.
        tests = self.rivals * len(fresh) * (turn + 1) * (turn + 2)
        test = partial(held_out_p_value, self.binned, held=held, tests=tests)
        for strand, p_value in zip(fresh, each(test, fresh.values()), strict=True):
            strand.p_value = p_value
        passed = [strand for strand in fresh if not strand.p_value > self.alpha]
        if had_chains and passed:
            standing = [model.strands[k] for k in findings_of(self.binned, model, even)]
            passed = [strand for strand in passed if strand in standing]
        for strand in passed:
            strand.admitted = True
        model.set_strands([strand for strand in model.strands if strand.admitted])
        return [fresh[strand] for strand in passed]
