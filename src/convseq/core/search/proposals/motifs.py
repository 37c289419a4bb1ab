"""Proposals from motifs: stretches of the recording that are much like several others.

Such a proposal belongs to one route from the start, which a unit's correlograms do not.
"""

import numpy as np
import torch

from convseq.core.binned.components import principal_components
from convseq.core.binned.counts import Counts
from convseq.core.hmm.events import LEAST_EVENTS
from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.devices import floats
from convseq.core.runtime.threads import parallel_map

_STEPS = 20  # in a stretch
_QUERIES = 1000  # stretches for which matches are sought
_BATCH = 125  # of them at a time, so that their similarities stay in the cache
_MATCHES, _LEADERS = 15, 5  # that start a chain, and that rank it
_NEARLY = 0.75  # of the similarity of the last leader, which a match needs
_CENTRING = 0.7  # the share of a stretch's average that is left out of its similarity


def from_motifs(
    counts: Counts, weight: np.ndarray, most: int, taken: np.ndarray
) -> list[np.ndarray]:
    """The entry times of up to `most` sets of stretches, which hardly overlap each other or the
    steps that are `taken`."""
    size = int(min(_STEPS, 0.85 * np.diff(counts.firsts).max())) // 2  # in pairs of steps
    if not most or size < 2 or len(counts) < 8 * size:
        return []
    places, similarity = _matches(_vectors(counts, weight, size), size, counts.device)
    places, size, used, found = 2 * places, 2 * size, taken.copy(), []
    for _ in range(most if len(places) else 0):
        before = np.append(0, used.cumsum())
        vacant = before[size:] - before[:-size] < size / 2
        leading = similarity[:, : _LEADERS + 1] * vacant[places[:, : _LEADERS + 1]]
        rank_by = leading.sum(1) * (leading[:, 0] > 0)
        if rank_by[best := rank_by.argmax()] <= 0:
            break
        least = max(_NEARLY * similarity[best, : _LEADERS + 1].min(), 0)
        near = similarity[best] * vacant[places[best]] > least
        steps = np.sort(places[best, near][:_MATCHES])[:, None] + np.arange(size + 1)
        used[steps[:, :-1]] = True
        if len(steps) >= LEAST_EVENTS:
            found.append(steps.astype(float))
    return found


def _vectors(counts: Counts, weight: np.ndarray, size: int) -> np.ndarray:
    """A vector for each stretch. Faint ones are short, and those that cross an edge are zero."""
    pairs = counts.pooled(2).mul_(floats(weight / 8, counts.device))
    smooth = (2 * pairs).add_(0.05)
    smooth[1:] += pairs[:-1]
    smooth[:-1] += pairs[1:]
    flat = principal_components(smooth.sqrt_()).cpu().numpy()
    count = len(flat) - size + 1
    lagged = [flat[lag : lag + count] for lag in range(1, size, 2)]
    mean = _CENTRING / len(lagged) * sum(lagged)
    vectors = np.concatenate([part - mean for part in lagged], 1)
    owner = counts.range_of(2 * np.arange(count)[:, None] + np.array([0, 2 * size - 1]))
    norm = _norms(vectors)
    vectors *= ((owner[:, 0] == owner[:, 1]) / (norm + 0.3 * np.median(norm) + 1e-9))[:, None]
    return vectors


def _norms(rows: np.ndarray) -> np.ndarray:
    answer: np.ndarray = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return answer


def _matches(vectors: np.ndarray, size: int, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
    """For some stretches, their place and those of their best matches, with the similarities."""
    # The norms are squeezed towards 1, and this undoes that: busy stretches are asked about more.
    norm = _norms(vectors).astype(float)
    odds, rng = (norm / (1.001 - norm)) ** 2, np.random.default_rng(0)
    if not (count := min(_QUERIES, int(np.count_nonzero(odds)) * 2 // 3)):
        return np.empty((0, 1), int), np.empty((0, 1))
    queries = rng.choice(len(odds), count, replace=False, p=odds / odds.sum())
    pool = max(size // 2, 1)
    vectors = np.pad(vectors, ((0, -len(vectors) % pool), (0, 0)))
    on_device = torch.as_tensor(vectors, device=device)

    def answer(asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if device.type == "cpu":  # NumPy's library is the faster on some processors
            similarity = vectors @ vectors[asked].T
        else:
            similarity = (on_device @ on_device[asked].T).cpu().numpy()
        itself = np.clip(asked + np.arange(-size, size)[:, None], 0, len(odds) - 1)
        similarity[itself, np.arange(len(asked))] = 0
        return _peaks(similarity.reshape(-1, pool, len(asked)))

    parts = parallel_map(answer, np.split(queries, range(_BATCH, count, _BATCH)))
    found, values = map(np.concatenate, zip(*parts, strict=True))
    return np.c_[queries, np.minimum(found, len(odds) - 1)], np.c_[values[:, 0], values]


def _peaks(similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (pools, places, queries), each query's highest local maxima, and their heights."""
    tops = similarity.max(1)
    shape = (similarity.shape[2], min(3 * _MATCHES, len(similarity)))
    places, heights = np.zeros(shape, np.int64), np.zeros(shape, np.float32)
    _rank_peaks(similarity, tops, places, heights)
    return places, heights


@compiled
def _rank_peaks(
    similarity: np.ndarray, tops: np.ndarray, places: np.ndarray, heights: np.ndarray
) -> None:
    """A peak is as high as the two pools on each side. Each is inserted in its query's ranking."""
    n_pools, size, n_queries = similarity.shape
    for pool in range(n_pools):
        a, b, level = tops[max(pool - 2, 0)], tops[max(pool - 1, 0)], tops[pool]
        c, d = tops[min(pool + 1, n_pools - 1)], tops[min(pool + 2, n_pools - 1)]
        for query in range(n_queries):
            top, rank, place = level[query], heights.shape[1] - 1, 0
            if (top <= heights[query, rank]) | (top < max(a[query], b[query], c[query], d[query])):
                continue
            while rank and heights[query, rank - 1] < top:
                heights[query, rank] = heights[query, rank - 1]
                places[query, rank], rank = places[query, rank - 1], rank - 1
            while similarity[pool, place, query] < top:
                place += 1
            heights[query, rank], places[query, rank] = top, pool * size + place
