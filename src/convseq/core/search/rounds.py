"""The search with one window.

Each round proposes chains on two thirds of the time, tests them on the other third, and improves
the model of all of the time.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from convseq.core.binned.counts import Counts
from convseq.core.binned.holdout import even_sample, training_and_test_sets
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.alignment import occupancy
from convseq.core.hmm.background import SMOOTHING, smoothed_statistics
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.em import Fit, em, fit_background, reweighted
from convseq.core.hmm.events import LEAST_EVENTS, Events, counts_around
from convseq.core.hmm.model import Model
from convseq.core.hmm.single_chain import clear_events
from convseq.core.published.optimise import Discovery
from convseq.core.runtime.threads import in_background, parallel_map
from convseq.core.search.moves.boundaries import with_new_boundaries
from convseq.core.search.moves.delete import deletions
from convseq.core.search.moves.join import joins
from convseq.core.search.moves.split_merge import merges, splits, with_shared_rows
from convseq.core.search.objective import Move, accept, after
from convseq.core.search.proposals.correlograms import from_correlograms
from convseq.core.search.proposals.filters import from_filters
from convseq.core.search.proposals.motifs import from_motifs
from convseq.core.search.select import Finding, chains_of, select, without, without_chains
from convseq.core.search.significance import held_out_p_value, with_order_and_members
from convseq.core.stats.cross_fitting import RARE_EVENTS

_PROPOSALS = 8  # that correlograms make in a round, and the fewest that motifs do
_STEPS_PER_MOTIF = 300
_MOST_SPLITS = 4  # in a row, of one chain and then its parts


class Searched(NamedTuple):
    """What a search found, the proposals that came to nothing, and the convSeq loss by step."""

    found: list[Finding]
    spare: list[Finding]
    loss: np.ndarray

    @property
    def nats(self) -> float:
        return sum(finding.nats for finding in self.found)


class Search(NamedTuple):
    """How to search for up to `most` sequences.

    `n_windows` could have been searched, which the tests allow for. Chains are `bounded` by the
    window if it was given.
    """

    binned: BinnedSpikes
    how: Discovery
    alpha: float
    seed: int
    n_windows: int
    bounded: bool
    most: int

    def run(self) -> Searched:
        """Rounds go on until one finds nothing new: at least two, or three if none finds any."""
        binned, epochs = self.binned, self.binned.recording.epochs
        thirds, sample = training_and_test_sets(binned), even_sample(binned, epochs)
        is_sampled = sample is not epochs
        model = None
        residual = binned
        found = dict[int, Finding]()
        loss = np.empty(0, np.float32)
        tested: Callable[[], list[Finding]] = list
        for turn in count():
            training, test = thirds[turn % len(thirds)]
            spare = from_correlograms(residual, training, turn, _PROPOSALS)
            starts = [proposal.events for proposal in spare]
            if turn == 1:
                rng = np.random.default_rng([self.seed, binned.width])
                peaks, loss = from_filters(residual, training, self.how, rng)
                starts = starts + peaks if found else peaks  # faint ones do best with no rivals
            known = [finding.events.spread(RARE_EVENTS) for finding in found.values()]
            part = even_sample(binned, training, 2 / 3)
            counts = counts_around(binned, part, training, starts + known)
            fit = self._propose(
                model or fit_background(counts, binned.weight), counts, starts, turn
            )
            grown, passed = self._test(fit, test, turn, sample)

            n_before = len(found)
            if passed:
                known += [clear_events(binned, new, RARE_EVENTS) for new in passed if is_sampled]
                fit = improve(grown, counts_around(binned, sample, epochs, known), self.bounded)
                model, found = fit.model, select(binned, fit, sample)
                tested = partial(with_order_and_members, binned, fit, sample, found)
                if turn == 0 and not is_sampled:  # the next round seldom adds anything
                    tested = in_background(tested)
            if turn >= (1 if found else 2) and not n_before < len(found) < self.most:
                break
            if passed and is_sampled:  # the findings have only the events in the sample
                residual = without_chains(binned, [finding.chain for finding in found.values()])
            elif passed:
                residual = without(binned, list(found.values()))
        return Searched(tested() if found else [], spare, loss)

    def _propose(self, model: Model, counts: Counts, starts: list[Events], turn: int) -> Fit:
        n_motifs = max(len(counts) // _STEPS_PER_MOTIF // (turn + 1), _PROPOSALS)
        # Where motifs have shown nothing they are noise, and would take a faint sequence's events.
        n_motifs = min(n_motifs, self.most) if model.chains or turn == 0 else 0
        fit = with_proposals(model, counts, starts, n_motifs)
        return em(with_new_boundaries(fit, self.bounded), counts, 2)

    def _test(
        self, fit: Fit, test: np.ndarray | None, turn: int, sample: np.ndarray
    ) -> tuple[Model, list[Chain]]:
        """The model with only those new chains that pass on the `test` set, and those chains."""
        chains = list(fit.model.chains)
        old = [k for k, chain in enumerate(chains) if chain.p_value is not None]
        new = {k: chain for k, chain in chains_of(fit).items() if k not in old}
        # Round t has 1 / ((t + 1) (t + 2)) of the level, so that any number of them keep to it.
        n_tests = self.n_windows * len(new) * (turn + 1) * (turn + 2)
        p_value = partial(held_out_p_value, self.binned, test=test, n_tests=n_tests)
        p_values = dict(zip(new, parallel_map(p_value, new.values()), strict=True))
        passed = [k for k in new if not p_values[k] > self.alpha]
        if old and passed:
            passed = sorted(select(self.binned, fit, sample).keys() & passed)
        for k in passed:
            chains[k] = replace(chains[k], p_value=p_values[k])
        model = replace(fit.model, chains=tuple(chains)).only(sorted(old + passed))
        return model, [new[k] for k in passed]


def with_proposals(model: Model, counts: Counts, starts: list[Events], n_motifs: int) -> Fit:
    """Add chains that start from these events and from motifs, and keep those that help."""
    fit, n_old = em(model, counts), len(model.chains)
    new = [events.in_steps(counts) for events in starts]
    new += from_motifs(counts, fit.model.baseline.weight, n_motifs, fit.path.chain < n_old)
    new = [entry_times for entry_times in new if len(entry_times) >= LEAST_EVENTS]
    # The background gives up their time, or it might keep it.
    posterior = fit.posterior.background.copy()
    for entry_times in new:
        posterior[occupancy(entry_times, len(counts)).steps] = 0
    background = smoothed_statistics(counts, posterior, SMOOTHING)
    model = replace(after(fit, [Move((), new)]), background=background)
    fit = em(model, counts, 2)
    alive = [k for k, spans in enumerate(fit.path.spans) if k < n_old or len(spans)]
    fit = em(reweighted(fit).only(alive), counts, 2)
    return accept(fit, deletions(fit, range(n_old, len(alive))))


def improve(model: Model, counts: Counts, bounded: bool) -> Fit:
    """Make each kind of move in turn, twice, and a third time if the second split anything.

    Splits come last, since the events of a whole chain cluster better than those of its pieces.
    """
    fit = _simplified(em(model, counts, 2), bounded)
    if bounded:
        fit = accept(fit, joins(fit, bounded, recut=True), 2)
    fit = _split(fit)
    for _ in range(2):
        fit = em(reweighted(replace(fit, model=with_shared_rows(fit))), counts)
        unsplit = _simplified(fit, bounded)
        if (fit := _split(unsplit)) is unsplit:
            break
    shared = with_shared_rows(fit)
    return fit if shared is fit.model else em(shared, counts, 2)


def _simplified(fit: Fit, bounded: bool) -> Fit:
    """Move boundaries, then delete, merge and join chains, with EM after each change."""
    fit = em(with_new_boundaries(fit, bounded), fit.counts, 2)
    fit = accept(fit, deletions(fit))
    for propose in merges, partial(joins, bounded=bounded):
        while (changed := accept(fit, propose(fit), 2)) is not fit:
            fit = changed
    return fit


def _split(fit: Fit) -> Fit:
    """Split chains, and then their parts, since a stem may lead to more than two arms."""
    first = 0
    for _ in range(_MOST_SPLITS):
        if (changed := accept(fit, splits(fit, first))) is fit:
            break
        # Each split has put two chains at the end, in place of one.
        first, fit = 2 * len(fit.model.chains) - len(changed.model.chains), changed
    return fit
