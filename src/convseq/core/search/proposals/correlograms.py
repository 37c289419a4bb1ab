"""Proposals from cross-correlograms: what other units do around the spikes of a trigger unit."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from convseq.core.binned.counts import Counts, counts_of
from convseq.core.binned.holdout import can_test
from convseq.core.binned.ranges import batches, grouped, ragged_range
from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import MIN_MEMBERS, Chain
from convseq.core.hmm.events import LEAST_EVENTS
from convseq.core.hmm.single_chain import find_events
from convseq.core.runtime.devices import floats, sparse_product
from convseq.core.runtime.threads import parallel_map
from convseq.core.search.select import Finding

_POOL = 3  # states in each lag of the correlograms
_REACH = 4  # lags on each side, which makes half a window
_CHANCE = 3.0  # nats that the best lag of an unrelated unit often reaches
_MOST_TRIGGERS = 1000
_WORK = 2e10  # additions; beyond this only the slower half of the units are triggers
_BATCH_SPIKES = 4_000_000
_AT_ONCE = 4  # batches, whose correlograms are held until they are added
_TABLE_STEPS, _TABLE_UNITS = 2048, 64  # at a time, so that they stay in the cache
_MOST_PARTNERS = 100
_EVENTS = 40  # the best matches, from which a chain starts
_CLEAR = 0.4  # of the second best score; weaker matches are more often chance than not


def from_correlograms(
    binned: BinnedSpikes, ranges: np.ndarray, turn: int, most: int
) -> list[Finding]:
    """Up to `most` rough chains, with their best matches in the ranges."""
    chains = _rough_chains(binned, ranges, triggers_of(binned.recording, turn), most)
    matches = parallel_map(partial(find_events, binned, ranges=ranges, most=_EVENTS), chains)
    p_value, found = 1.0 if can_test(binned.recording, binned.width) else np.nan, []
    for chain, events in zip(chains, matches, strict=True):
        if len(events) >= LEAST_EVENTS:
            clear = events[events.score >= _CLEAR * np.sort(events.score)[-2]]
            found.append(Finding(chain, binned.width, clear, 0.0, p_value))
    return found


def triggers_of(recording: Recording, turn: int) -> np.ndarray:
    """The units to start from. Slow ones cost least, and each of their spikes says most.

    Very many units take turns.
    """
    counts = np.diff(recording.offsets)
    units = np.flatnonzero(counts)
    units = units[np.argsort(counts[units], kind="stable")]
    if len(units) > _MOST_TRIGGERS:
        stride = -(-len(units) // _MOST_TRIGGERS)
        return np.sort(units[turn % stride :: stride])
    affordable = (counts[units].cumsum() * len(counts) * (2 * _REACH + 1) <= _WORK).sum()
    return np.sort(units[: max(affordable, len(units) // 2)])


def _rough_chains(
    binned: BinnedSpikes, ranges: np.ndarray, triggers: np.ndarray, count: int
) -> list[Chain]:
    """Up to `count` chains, from triggers that have many partners, and not the same ones."""
    active, pairs, n_steps = _summed_correlograms(binned, ranges, triggers)
    starts = active[torch.as_tensor(triggers, device=active.device)][:, None] + 1
    chance = starts * (active + 1) / (n_steps + 1)
    # What is as high half a window before or after is a slower state, and no partner.
    chance = chance.maximum(pairs[:, 0].minimum(pairs[:, -1]))
    peak = pairs.amax(1).maximum(chance)
    broad = (pairs[:, 1:] + pairs[:, :-1]).amax(1).maximum(2 * chance)
    nats = _poisson_nats(peak, chance).maximum(_poisson_nats(broad, 2 * chance)).cpu().numpy()
    nats[np.arange(len(triggers)), triggers] = 0
    coupling = np.log1p(np.maximum(nats - _CHANCE, 0) / _CHANCE)

    chains, novelty, unused = [], np.ones(len(active), np.float32), np.ones(len(triggers))
    for _ in range(min(count, len(triggers))):
        row = int((coupling @ novelty * unused * novelty[triggers]).argmax())
        partners = np.argsort(-coupling[row], kind="stable")[:_MOST_PARTNERS]
        partners = np.sort(partners[coupling[row, partners] > 0])
        unused[row] = 0
        novelty[partners] /= 2
        if len(partners) >= MIN_MEMBERS - 1:
            # Spikes per trigger beyond chance, less one SD.
            above = (pairs[row] - chance[row] - chance[row].sqrt()) / starts[row]
            rates = above.clamp(min=0).cpu().numpy().T
            rates[triggers[row]] = np.arange(-_REACH, _REACH + 1) == 0
            members = np.union1d(partners, triggers[row : row + 1])
            excess = np.repeat(rates[members], _POOL, axis=1) / _POOL / binned.weight[members, None]
            chains.append(Chain(members, excess[:, 1:-1].astype(np.float64), binned.step))
    return chains


def _poisson_nats(seen: Tensor, expected: Tensor) -> Tensor:
    """The Poisson log-likelihood ratio of a count, at its own rate and at the expected one."""
    return seen * (seen / expected).log() - seen + expected


def _summed_correlograms(
    binned: BinnedSpikes, ranges: np.ndarray, triggers: np.ndarray
) -> tuple[Tensor, Tensor, int]:
    """The `correlograms` of all of the ranges, and their number of steps."""

    def counted(part: np.ndarray) -> tuple[Tensor, Tensor, int]:
        counts = counts_of(binned, part, step=_POOL * binned.step)
        return *correlograms(counts, triggers, _REACH), len(counts)

    recording = binned.recording
    parts = batches(ranges, _BATCH_SPIKES * recording.n_bins / max(len(recording.bins), 1))
    sums: list[tuple[Tensor, Tensor, int]] = []
    for first in range(0, len(parts), _AT_ONCE):
        (active, pairs, n_steps), *others = sums + parallel_map(counted, parts[first:][:_AT_ONCE])
        for other in others:
            active, pairs, n_steps = active + other[0], pairs.add_(other[1]), n_steps + other[2]
        sums = [(active, pairs, n_steps)]
    return sums[0]


def correlograms(counts: Counts, triggers: np.ndarray, reach: int) -> tuple[Tensor, Tensor]:
    """In how many steps each unit fires, and how often at each lag from a step of each trigger.

    The second is (triggers, 2 * reach + 1, units). A unit counts once in a step.
    """
    n_lags, n_units, device = 2 * reach + 1, len(counts.mean), counts.device
    n_groups = -(-n_units // _TABLE_UNITS)
    width, trigger_of = -(-n_units // n_groups), np.full(n_units, -1)
    trigger_of[triggers] = np.arange(len(triggers))
    pairs = torch.zeros(
        (n_groups, len(triggers), n_lags, width), dtype=torch.float32, device=device
    )
    for first in range(0, len(counts), _TABLE_STEPS):
        n_steps = min(_TABLE_STEPS, len(counts) - first)
        starts = counts.starts[max(first - reach, 0) : first + n_steps + reach + 1]
        steps = np.arange(len(starts) - 1).repeat(np.diff(starts)) + max(reach - first, 0)
        units = counts.columns[starts[0] : starts[-1]]
        steps, units = steps[units < n_units], units[units < n_units]
        fires = np.zeros((n_groups, n_steps + 2 * reach, width), np.float32)
        fires[units // width, steps, units % width] = 1
        # A sparse row for each trigger and lag picks the steps at that lag from the trigger's.
        chosen = (trigger_of[units] >= 0) & (steps >= reach) & (steps < n_steps + reach)
        order, edges = grouped(trigger_of[units[chosen]], len(triggers))
        entry, row = ragged_range(edges[:-1].repeat(n_lags), edges[1:].repeat(n_lags))
        picked = (steps[chosen][order][entry] - reach + row % n_lags).astype(np.int32)
        picks = np.append(0, np.diff(edges).repeat(n_lags).cumsum()), picked, None
        for total, table in zip(pairs, floats(fires, device), strict=True):
            total += sparse_product(*picks, table).view(total.shape)
    active = floats(np.bincount(counts.columns, minlength=n_units + 1)[:-1], device)
    return active, pairs.permute(1, 2, 0, 3).flatten(2)[..., :n_units]
