"""Rough chains to start from: what other units do around the spikes of one unit."""

import numpy as np
import torch

from convseq.core.binned.products import coincidences
from convseq.core.binned.ranges import Recording, batches
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.binned.tally import tally
from convseq.core.hmm.chain import MIN_MEMBERS, Chain
from convseq.core.runtime.threads import each

_POOL = 3  # states in each lag of the correlograms
_REACH = 4  # lags on each side, which makes half a window
_CHANCE = 3.0  # nats that the best lag of an unrelated unit often reaches
_MOST_TRIGGERS = 1000
_WORK = 2e10  # additions; beyond this only the slower half of the units are triggers
_BATCH_SPIKES = 4_000_000
_AT_ONCE = 4  # batches, whose correlograms are held until they are added
_MOST_PARTNERS = 100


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


def from_partners(
    binned: BinnedSpikes, ranges: np.ndarray, triggers: np.ndarray, count: int
) -> list[Chain]:
    """Up to `count` chains, from triggers that have many partners, and not the same ones."""
    recording, step, device = binned.recording, _POOL * binned.step, binned.device
    units = np.arange(recording.n_units)

    def counted(own: np.ndarray) -> tuple[torch.Tensor, torch.Tensor, int]:
        counts = tally(recording, units, own, step)
        return *coincidences(counts, triggers, _REACH, device), len(counts)

    parts = batches(ranges, _BATCH_SPIKES * recording.n_bins / max(len(recording.bins), 1))
    active, pairs, n_steps = torch.zeros((), device=device), torch.zeros((), device=device), 0
    for first in range(0, len(parts), _AT_ONCE):
        for more in each(counted, parts[first : first + _AT_ONCE]):
            active, pairs, n_steps = active + more[0], pairs + more[1], n_steps + more[2]
    starts = active[torch.as_tensor(triggers, device=device)][:, None] + 1
    chance = starts * (active + 1) / (n_steps + 1)
    # What is as high half a window before or after is a slower state, and no partner.
    chance = chance.maximum(pairs[:, 0].minimum(pairs[:, -1]))
    peak = pairs.amax(1).maximum(chance)
    broad = (pairs[:, 1:] + pairs[:, :-1]).amax(1).maximum(2 * chance)
    surprise = _surprise(peak, chance).maximum(_surprise(broad, 2 * chance)).cpu().numpy()
    surprise[np.arange(len(triggers)), triggers] = 0
    worth = np.log1p(np.maximum(surprise - _CHANCE, 0) / _CHANCE)

    chains, novelty, unused = [], np.ones(len(units)), np.ones(len(triggers))
    for _ in range(min(count, len(triggers))):
        row = int((worth @ novelty * unused * novelty[triggers]).argmax())
        partners = np.argsort(-worth[row], kind="stable")[:_MOST_PARTNERS]
        partners = np.sort(partners[worth[row, partners] > 0])
        unused[row] = 0
        novelty[partners] /= 2
        if len(partners) >= MIN_MEMBERS - 1:
            above = ((pairs[row] - chance[row]) / starts[row]).cpu().numpy().T
            spread = np.sqrt(chance[row].cpu().numpy())[:, None] / float(starts[row])
            above = np.maximum(above - spread, 0)
            above[triggers[row]] = np.arange(-_REACH, _REACH + 1) == 0
            members = np.union1d(partners, triggers[row : row + 1])
            excess = np.repeat(above[members], _POOL, axis=1) / _POOL / binned.weight[members, None]
            chains.append(Chain(members, excess[:, 1:-1].astype(np.float64), binned.step))
    return chains


def _surprise(seen: torch.Tensor, expected: torch.Tensor) -> torch.Tensor:
    """The Poisson log-likelihood ratio of a count, at its own rate and at the expected one."""
    return seen * (seen / expected).log() - seen + expected
