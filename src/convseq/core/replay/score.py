"""A burst's log Bayes factor for a steady sweep along a sequence.

A sweep is a straight line in time and place. With o[n, x] the odds of a spike of unit n at place x
against anywhere, which is 1 off the sequence's ends, a path x(t) has the odds

    O = prod_i o[n_i, x(t_i)] ** (1 / sqrt(k_i))

over the spikes i. A cell's k spikes come in clusters, and so count as the root of k. The score is

    log mean(O of sweeps) - log((1 + 5 mean(O of stays)) / 6)

Without the stays at one place, that place's cells amid stray spikes would beat their shuffles.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from convseq.core.runtime import sweep_loops
from convseq.core.runtime.devices import floats
from convseq.core.runtime.sweep_loops import FINE, PLACES

_HOPS = 8  # in a sweep at the typical pace; a stay begins and ends at a hop, and is no longer
_STAY_ODDS = 5.0  # prior odds of a stay against no pattern
_BATCH_CELLS = 2**25  # spikes times shuffles times lines, at a time on a device


class Bursts(NamedTuple):
    """The spikes of bursts, unit by unit. A train is one unit's spikes in one burst.

    Burst b lasts ``lengths[b]`` bins and has the trains from ``firsts[b]`` to ``firsts[b + 1]``.
    Train t is of ``units[t]``, and has the `times` from ``starts[t]`` to ``starts[t + 1]``, in bins
    into its burst.
    """

    lengths: np.ndarray
    firsts: np.ndarray
    units: np.ndarray
    starts: np.ndarray
    times: np.ndarray


class Scorer:
    """Scores bursts under (units, PLACES x FINE) `odds`, at `paces` in places per bin.

    In a shuffle the trains trade their fields, or in every second one their mean times. Either
    alone passes too many of some real bursts, where fast units have flat fields and central times.
    Shuffle d is given by Fisher and Yates's `swaps`: train n changes places with ``swaps[d, n]``.
    """

    def __init__(self, bursts: Bursts, odds: np.ndarray, paces: np.ndarray) -> None:
        self.bursts, self.paces = bursts, paces
        self.hop = PLACES / np.exp(np.log(np.abs(paces)).mean()) / _HOPS
        self.centres = np.add.reduceat(bursts.times, bursts.starts[:-1]) / np.diff(bursts.starts)
        # In a stay, each unit has its highest odds within a place to either side.
        logs = np.log([odds, maximum_filter1d(odds, 2 * FINE + 1)]).astype(np.float32)
        # Each part of a place gets a row, so that one spike's odds for all lines lie side by side.
        by_part = logs.reshape(2, -1, PLACES, FINE).transpose(0, 1, 3, 2)[:, :, ::-1]
        self.sweep_rows, self.stay_rows = np.ascontiguousarray(by_part).reshape(2, -1, PLACES)

    def on_cpu(
        self, chosen: np.ndarray, swaps: np.ndarray, bars: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (bursts, shuffles) scores, and the last shuffle's log mean odds at each pace.

        Once one score has reached a burst's bar, those that do not may be given as -inf. Once
        `wanted` have, so may all the rest.
        """
        model = self.sweep_rows, self.stay_rows, self.paces, self.hop, _HOPS, _STAY_ODDS
        return sweep_loops.scores(self.bursts, self.centres, model, chosen, swaps, bars, wanted)

    def on_device(
        self, chosen: np.ndarray, swaps: np.ndarray, device: torch.device
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same in torch, for every shuffle."""
        scores, by_pace = [], []
        for burst in chosen:
            times, rows, weights = self._shuffled_spikes(burst, swaps, device)
            size = max(_BATCH_CELLS // (len(weights) * len(self.paces) * PLACES), 1)
            length, parts = self.bursts.lengths[burst], []
            for spikes in zip(times.split(size), rows.split(size), strict=True):
                sweeps = self._sweeps(*spikes, weights, length)
                stays = self._stays(*spikes, weights, length)
                null = torch.logaddexp(0 * stays, stays + np.log(_STAY_ODDS)) - np.log1p(_STAY_ODDS)
                parts.append(sweeps.logsumexp(1) - np.log(len(self.paces)) - null)
            scores.append(torch.cat(parts))
            by_pace.append(sweeps[-1])
        return torch.stack(scores).cpu().numpy(), torch.stack(by_pace).cpu().numpy()

    def _shuffled_spikes(
        self, burst: int, swaps: np.ndarray, device: torch.device
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The (shuffles, spikes) times and first rows of fields, and each spike's weight."""
        lengths, firsts, units, starts, times = self.bursts
        trains = slice(*firsts[burst : burst + 2])
        edges = starts[firsts[burst] : firsts[burst + 1] + 1]
        counts, centres = np.diff(edges), self.centres[trains]
        partners = np.zeros((len(swaps), len(counts)), np.int64)
        draws = np.arange(len(swaps))
        for n, others in enumerate(swaps.T[: len(counts)]):
            partners[:, n] = partners[draws, others]
            partners[draws, others] = n
        by_time, itself = draws[:, None] % 2 == 1, np.arange(len(counts))
        shifts = (by_time * (centres[partners] - centres)).repeat(counts, 1)
        moved = np.clip(times[edges[0] : edges[-1]] + shifts, 0, lengths[burst])
        rows = torch.from_numpy(
            FINE * units[trains][np.where(by_time, itself, partners)].repeat(counts, 1)
        )
        return floats(moved, device), rows.to(device), floats(counts.repeat(counts) ** -0.5, device)

    def _sweeps(self, times: Tensor, rows: Tensor, weights: Tensor, length: float) -> Tensor:
        """(shuffles, paces): the log mean odds of the lines of each pace."""
        fields, means = floats(self.sweep_rows, times.device), []
        for pace in self.paces.tolist():
            lags = (FINE * pace * ((length if pace > 0 else 0) - times)).clamp(min=0).long()
            n_lines = PLACES + int(abs(pace) * length) + 1
            lines = _summed(fields[rows + lags % FINE] * weights[:, None], lags // FINE, n_lines)
            means.append(lines.logsumexp(1) - np.log(n_lines))
        return torch.stack(means, 1)

    def _stays(self, times: Tensor, rows: Tensor, weights: Tensor, length: float) -> Tensor:
        """For each shuffle, the log mean odds of the stays at every place, start and length."""
        fields, n_hops = floats(self.stay_rows, times.device), int(length / self.hop) + 1
        hop = (times / self.hop).long().clamp(max=n_hops - 1)
        hops = _summed(fields[rows] * weights[:, None], PLACES * hop, PLACES * n_hops)
        hops = hops.view(len(times), n_hops, PLACES)
        lasting = range(1, min(_HOPS, n_hops) + 1)
        stays = torch.cat([hops.unfold(1, size, 1).sum(3).flatten(1) for size in lasting], 1)
        return stays.logsumexp(1) - np.log(stays.shape[1])


def _summed(values: Tensor, starts: Tensor, size: int) -> Tensor:
    """(shuffles, size) sums of (shuffles, spikes, PLACES) values, each put in at its start."""
    places = starts[..., None] + torch.arange(PLACES, device=values.device)
    return values.new_zeros((len(values), size)).scatter_add_(
        1, places.flatten(1), values.flatten(1)
    )
