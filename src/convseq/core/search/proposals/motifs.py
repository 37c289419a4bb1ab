"""Stretches of the recording that are much like several others.

Such a proposal belongs to one route from the start, which a unit's correlograms do not.
"""

import numpy as np
import torch
from torch.nn.functional import max_pool1d

from convseq.core.model.counts import Counts
from convseq.core.model.joint import LEAST_EVENTS
from convseq.core.model.states import components

_STEPS = 20  # in a stretch
_QUERIES = 1000  # stretches for which matches are sought
_MATCHES, _LEADERS = 15, 5  # that start a chain, and that rank it
_NEARLY = 0.75  # of the likeness of the last leader, which a match needs
_LASTING = 0.7  # the share of a stretch's average that is left out of its likeness


def motifs(counts: Counts, weight: torch.Tensor, most: int, taken: np.ndarray) -> list[np.ndarray]:
    """The knots of up to `most` sets of stretches, which hardly overlap each other or the
    steps that are `taken`."""
    size = int(min(_STEPS, 0.85 * np.diff(counts.firsts).max())) // 2  # in pairs of steps
    if not most or size < 2 or len(counts) < 8 * size:
        return []
    places, likeness = _matches(_shapes(counts, weight, size), size)
    places, size, used, found = 2 * places, 2 * size, taken.copy(), []
    for _ in range(most if len(places) else 0):
        before = np.r_[0, used.cumsum()]
        free = likeness * (before[places + size] - before[places] < size / 2)
        worth = free[:, : _LEADERS + 1].sum(1) * (free[:, 0] > 0)
        if worth[best := worth.argmax()] <= 0:
            break
        near = free[best] > max(_NEARLY * likeness[best, : _LEADERS + 1].min(), 0)
        steps = np.sort(places[best, near][:_MATCHES])[:, None] + np.arange(size + 1)
        used[steps[:, :-1]] = True
        if len(steps) >= LEAST_EVENTS:
            found.append(steps.astype(float))
    return found


def _shapes(counts: Counts, weight: torch.Tensor, size: int) -> torch.Tensor:
    """A vector for each stretch. Faint ones are short, and those that cross an edge are zero."""
    pairs = counts.pooled(2)
    smooth = pairs / 4
    smooth[1:] += pairs[:-1] / 8
    smooth[:-1] += pairs[1:] / 8
    flat = components(smooth.mul_(weight).add_(0.05).sqrt_())
    count = len(flat) - size + 1
    shapes = torch.stack([flat[lag : lag + count] for lag in range(1, size, 2)], 1)
    shapes = (shapes - _LASTING * shapes.mean(1, keepdim=True)).flatten(1)
    owner = counts.range_of(2 * np.arange(count)[:, None] + np.array([0, 2 * size - 1]))
    whole, norm = (
        torch.as_tensor(owner[:, 0] == owner[:, 1], device=counts.device),
        shapes.norm(dim=1),
    )
    return shapes * (whole / (norm + 0.3 * norm.median() + 1e-9))[:, None]


def _matches(shapes: torch.Tensor, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For some stretches, their own place and those of their best matches, with the likenesses."""
    # The norms are squeezed towards 1, and this undoes that: busy stretches are asked about more.
    norm = shapes.norm(dim=1).cpu().numpy().astype(float)
    odds, rng = (norm / (1.001 - norm)) ** 2, np.random.default_rng(0)
    if not (count := min(_QUERIES, int(np.count_nonzero(odds)) * 2 // 3)):
        return np.empty((0, 1), int), np.empty((0, 1))
    queries = rng.choice(len(odds), count, replace=False, p=odds / odds.sum())
    asked = torch.as_tensor(queries, device=shapes.device)
    itself = (asked[:, None] + torch.arange(-size, size, device=shapes.device)).clamp(
        0, len(odds) - 1
    )
    likeness = (shapes[asked] @ shapes.T).scatter_(1, itself, 0.0)
    peaks, places = max_pool1d(
        likeness[None], max(size // 2, 1), ceil_mode=True, return_indices=True
    )
    peaks = (peaks * (peaks >= max_pool1d(peaks, 5, 1, 2)))[0]
    peaks, best = peaks.topk(min(3 * _MATCHES, peaks.shape[1]))
    values, found = peaks.cpu().numpy(), places[0].gather(1, best).cpu().numpy()
    return np.c_[queries, found], np.c_[values[:, 0], values]
