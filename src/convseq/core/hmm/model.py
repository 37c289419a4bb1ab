"""The model as its sufficient statistics, and the M-step that turns them into parameters.

Statistics are kept by fold, and each fold's rates come from the other folds. So every E-step gives
a cross-validated likelihood, and a chain that fits only its own noise loses its events.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convseq.core.binned.counts import Counts
from convseq.core.binned.holdout import FOLDS
from convseq.core.hmm.alignment import occupancy
from convseq.core.hmm.emissions import Baseline, emission_table
from convseq.core.hmm.rates import background_ratios, chain_rates, other_folds
from convseq.core.hmm.transitions import LinkCounts, Transitions, estimate_transitions


@dataclass(frozen=True, eq=False)
class ChainStatistics:
    """A chain's (folds, states, units + 1) `counts`, and its stays, advances and skips.

    It has fixed (states, units) `rates` if it is not being fitted. The search keeps two facts here,
    which EM passes on: the `p_value` of its test, or None before that, and whether a given window
    has `cut_short` its sequence.

    `rows` numbers its states, if it shares any. All states with one number have one row of rates.
    """

    counts: np.ndarray
    moves: np.ndarray = field(default_factory=lambda: np.zeros(3))
    rates: np.ndarray | None = None
    p_value: float | None = None
    cut_short: bool = False
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return self.counts.shape[1]


def statistics_along(counts: Counts, entry_times: np.ndarray) -> np.ndarray:
    """The (folds, states, units + 1) statistics of a chain whose events have these entry times."""
    steps, states, shares, _ = occupancy(entry_times, len(counts))
    return counts.statistics(steps, states, shares, entry_times.shape[1] - 1)


@dataclass(frozen=True)
class Model:
    """`background` is the (folds, states, units + 1) statistics of the background states."""

    chains: tuple[ChainStatistics, ...]
    background: np.ndarray
    links: LinkCounts
    baseline: Baseline

    @property
    def sizes(self) -> list[int]:
        return [len(chain) for chain in self.chains]

    def pooled_counts(self) -> list[np.ndarray]:
        """Each chain's counts, with those of the states that share its rows."""
        counts = [chain.counts for chain in self.chains]
        tied = {k: chain.rows for k, chain in enumerate(self.chains) if chain.rows is not None}
        if tied:
            rows = torch.from_numpy(np.concatenate(list(tied.values())))
            stacked = torch.from_numpy(np.concatenate([counts[k] for k in tied], 1))
            totals = stacked.new_zeros((FOLDS, int(rows.max()) + 1, stacked.shape[2]))
            by_row = totals.index_add_(1, rows, stacked).numpy()
            for k, own in tied.items():
                counts[k] = by_row[:, own]
        return counts

    def only(self, kept: Sequence[int]) -> "Model":
        """With these chains alone."""
        chains = tuple(self.chains[k] for k in kept)
        return replace(self, chains=chains, links=self.links.with_chains(list(kept)))

    def with_background_state(self, statistics: np.ndarray) -> "Model":
        background = np.concatenate([self.background, statistics], axis=1)
        return replace(self, background=background, links=self.links.with_background_state())

    def transitions(self) -> Transitions:
        return estimate_transitions(self.links, self.sizes, [chain.moves for chain in self.chains])


class Parameters(NamedTuple):
    """(folds, states, units) rate `ratios`, and the emissions' (folds, units + 1, states) table."""

    ratios: np.ndarray
    table: Tensor
    transitions: Transitions


def maximise(model: Model, device: torch.device) -> Parameters:
    """The M-step."""
    fixed = [chain.rates for chain in model.chains if chain.rates is not None]
    if fixed:
        parts = [np.tile(rates / model.baseline.rate, (FOLDS, 1, 1)) for rates in fixed]
    else:
        parts = held_out_ratios(model.pooled_counts(), model.baseline, device)
    parts.append(background_ratios(other_folds(model.background), model.baseline))
    ratios = np.concatenate(parts, 1, dtype=np.float32)
    return Parameters(ratios, emission_table(ratios, model.baseline, device), model.transitions())


def held_out_ratios(
    chains: list[np.ndarray], baseline: Baseline, device: torch.device
) -> list[np.ndarray]:
    """From each chain's statistics, its ratios for each fold as the other folds give them."""
    return [found.ratios for found in chain_rates(list(map(other_folds, chains)), baseline, device)]
