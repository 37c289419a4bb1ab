"""The scores of shuffled bursts for a CPU. `replay/score.py` has them in torch, with the formula.

A burst's log odds lie in one flat row: the lines of each pace, padded to whole vectors, and then
each place in each hop.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.simd import WIDTH, exp, full, highest, load, maximum, store, total

PLACES = 2 * WIDTH  # along a sequence; the lines of one pace lie a place apart
FINE = 4  # parts of a place, in which fields are read


def scores(
    bursts: tuple[np.ndarray, ...], centres: np.ndarray, model: tuple[Any, ...], chosen: np.ndarray,
    swaps: np.ndarray, bars: np.ndarray, wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """See `Scorer.on_cpu`."""
    lengths = bursts[0][chosen, None]
    (sweep_rows, stay_rows, paces, hop, longest, stay_odds) = model
    n_lines = PLACES + (np.abs(paces) * lengths).astype(np.int64) + 1
    n_cells = PLACES * ((lengths / hop).astype(np.int64) + 1)
    edges = np.concatenate([0 * n_cells, -(-n_lines // WIDTH) * WIDTH, n_cells], 1).cumsum(1)
    # A spike's first line, in parts of a place, is an intercept plus a slope times its time.
    intercepts = FINE * (edges[:, :-2] + np.maximum(paces, 0) * lengths) + 1e-9
    fields = sweep_rows.ravel(), stay_rows.ravel(), -FINE * paces, intercepts, hop
    row, blank = np.empty((2, edges.max() + longest * n_cells.max()), np.float32)
    found, by_pace = np.full((len(chosen), len(swaps)), -np.inf), np.empty(n_lines.shape)
    _fill_scores(
        (*bursts, centres, *fields), n_lines, edges, longest, stay_odds, chosen, swaps, bars,
        wanted, row, blank, np.zeros(swaps.shape[1], np.int64), found, by_pace,
    )  # fmt: skip
    return found, by_pace


@register_jitable
def _add_spikes(
    spikes: tuple[Any, ...], b: int, burst: int, partners: np.ndarray, by_time: bool, hops: int,
    row: np.ndarray,
) -> None:  # fmt: skip
    lengths, firsts, units, starts, times, centres, fields, stays, slopes, intercepts, hop = spikes
    first = firsts[burst]
    for n in range(firsts[burst + 1] - first):
        shift = centres[first + partners[n]] - centres[first + n] if by_time else 0.0
        field = PLACES * FINE * units[first + (n if by_time else partners[n])]
        weight = full(1 / np.sqrt(starts[first + n + 1] - starts[first + n]))
        for spike in range(starts[first + n], starts[first + n + 1]):
            time = min(max(times[spike] + shift, 0.0), lengths[burst])
            for p in range(len(slopes)):
                parts = int(intercepts[b, p] + slopes[p] * time)
                line, part = parts >> 2, field + PLACES * (parts & 3)
                near, far = load(fields, part, 0) * weight, load(fields, part, 1) * weight
                near, far = near + load(row, line, 0), far + load(row, line, 1)
                store(row, line, 0, near)
                store(row, line, 1, far)
            cell = hops + PLACES * int(time / hop)
            store(row, cell, 0, load(row, cell, 0) + load(stays, field, 0) * weight)
            store(row, cell, 1, load(row, cell, 1) + load(stays, field, 1) * weight)


@register_jitable
def _highest_of(row: np.ndarray, start: int, stop: int) -> float:
    top = full(-np.inf)
    for v in range((stop - start) // WIDTH):
        top = maximum(top, load(row, start, v))
    return highest(top)


@register_jitable
def _sum_of_exp(row: np.ndarray, start: int, stop: int, peak: float) -> float:
    summed = full(0)
    for v in range((stop - start) // WIDTH):
        summed += exp(maximum(load(row, start, v) - peak, -25))
    return total(summed)


@register_jitable
def _log_null(row: np.ndarray, hops: int, size: int, longest: int, stay_odds: float) -> float:
    """The stays of two hops and more are put after those of one."""
    shorter, end = hops, size
    for later in range(hops + PLACES, min(hops + PLACES * longest, size), PLACES):
        for v in range((size - later) // WIDTH):
            store(row, end, v, load(row, shorter, v) + load(row, later, v))
        shorter, end = end, end + size - later
    top = max(_highest_of(row, hops, end), 0.0)
    stays = _sum_of_exp(row, hops, end, top) / (end - hops)
    return top + np.log((np.exp(-top) + stay_odds * stays) / (1 + stay_odds))


@compiled
def _fill_scores(
    spikes: tuple[Any, ...], n_lines: np.ndarray, edges: np.ndarray, longest: int, stay_odds: float,
    chosen: np.ndarray, swaps: np.ndarray, bars: np.ndarray, wanted: np.ndarray,
    row: np.ndarray, blank: np.ndarray, partners: np.ndarray, found: np.ndarray,
    by_pace: np.ndarray,
) -> None:  # fmt: skip
    firsts, n_paces, most_for_null = spikes[1], n_lines.shape[1], np.log(1 + stay_odds)
    for b in range(len(chosen)):
        hops, size, reached, peak = edges[b, n_paces], edges[b, n_paces + 1], 0, 0.0
        for cell in range(size):
            blank[cell] = 0
        for p in range(n_paces):
            for cell in range(edges[b, p] + n_lines[b, p], edges[b, p + 1]):
                blank[cell] = -np.inf
        for draw in range(len(swaps)):
            for v in range(size // WIDTH):
                store(row, 0, v, load(blank, 0, v))
            for n in range(firsts[chosen[b] + 1] - firsts[chosen[b]]):
                other = swaps[draw, n]
                partners[n] = partners[other]
                partners[other] = n
            _add_spikes(spikes, b, chosen[b], partners, draw % 2 == 1, hops, row)

            peak, mean = _highest_of(row, 0, hops), 0.0
            for p in range(n_paces):
                by_pace[b, p] = _sum_of_exp(row, edges[b, p], edges[b, p + 1], peak) / n_lines[b, p]
                mean += by_pace[b, p] / n_paces
            sweep = peak + np.log(mean)
            if not reached or sweep + most_for_null >= bars[b]:
                found[b, draw] = sweep - _log_null(row, hops, size, longest, stay_odds)
            reached += found[b, draw] >= bars[b]
            if reached == wanted[b]:
                break
        for p in range(n_paces):
            by_pace[b, p] = peak + np.log(by_pace[b, p])
