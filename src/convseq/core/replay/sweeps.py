"""Each burst's score for a sweep, and its test against shuffles of its order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from convseq.core.replay.score import Bursts, Scorer
from convseq.core.runtime.threads import checkpoint

MOST_DRAWS = 10_000  # fewer leave it to the seed which bursts pass a false discovery rate
_ROUND, _CLEAR = 1000, 1e-5  # after each so many draws, a p-value this low ends the test
_BATCH = 64  # bursts in one call, which Ctrl-C cannot interrupt
_TIE = 1e-3  # nats, within which float32 cannot tell two scores apart


class Stopping(NamedTuple):
    """A test ends when `enough` shuffles have scored as well, or after the `most` draws."""

    enough: int
    most: int = MOST_DRAWS


class Sweeps(NamedTuple):
    """For each burst: its score in nats, the log mean odds at each pace, and its p-value."""

    score: np.ndarray
    by_pace: np.ndarray
    p_value: np.ndarray


def sweeps(
    bursts: Bursts,
    odds: np.ndarray,
    paces: np.ndarray,
    device: torch.device,
    stopping: Stopping | None = None,
    seed: int = 0,
    share: float = 0,
) -> Sweeps:
    """Score bursts, and with a rule for `stopping` test them. No burst's result depends on another.

    The work is this `share` of its job's stage.
    """
    scorer, sizes = Scorer(bursts, odds, paces), np.diff(bursts.firsts)
    found = Sweeps(np.empty(len(sizes)), np.empty((len(sizes), len(paces))), np.ones(len(sizes)))

    def score(chosen: np.ndarray, swaps: np.ndarray, *limits: np.ndarray) -> tuple[np.ndarray, ...]:
        if device.type == "cpu":
            return scorer.on_cpu(chosen, swaps, *limits)
        return scorer.on_device(chosen, swaps, device)

    as_they_are = np.arange(sizes.max(initial=0))[None]
    for chosen in _batches(np.arange(len(sizes)), _ROUND):
        scores, found.by_pace[chosen] = score(chosen, as_they_are, 0.0 * chosen, 0 * chosen)
        found.score[chosen] = scores[:, 0]
    if stopping is None:
        return found
    # Drawn train by train, so that a small burst's shuffles do not depend on the largest burst.
    uniform = np.random.default_rng(seed).random((as_they_are.size, stopping.most))
    swaps = np.ascontiguousarray((uniform.T * (as_they_are + 1)).astype(np.int64))
    for chosen in _batches(np.arange(len(sizes)), _BATCH):
        found.p_value[chosen] = _p_values(
            score, chosen, found.score[chosen], swaps, stopping.enough
        )
        checkpoint(share * len(chosen) / len(sizes))
    return found


def _batches(indices: np.ndarray, size: int) -> list[np.ndarray]:
    return [indices[first : first + size] for first in range(0, len(indices), size)]


def _p_values(
    score: Callable[..., tuple[np.ndarray, ...]], chosen: np.ndarray, observed: np.ndarray,
    swaps: np.ndarray, enough: int,
) -> np.ndarray:  # fmt: skip
    """Besag and Clifford's sequential Monte Carlo test."""
    p_values = np.ones(len(chosen))
    beaten = np.zeros(len(chosen), np.int64)
    bars = observed - _TIE
    active, drawn = np.arange(len(chosen)), np.empty((len(chosen), 0))
    for some in _batches(swaps, _ROUND):
        checkpoint(0)
        more = score(chosen[active], some, bars[active], enough - beaten[active])[0]
        drawn = np.hstack([drawn, more])
        counts = (drawn >= bars[active, None]).cumsum(1)
        beaten[active], ended = counts[:, -1], counts[:, -1] >= enough
        by_count = (counts[:, -1] + 1) / (drawn.shape[1] + 1)
        p_values[active] = np.where(ended, enough / ((counts < enough).sum(1) + 1), by_count)
        # Beyond every draw the tail is taken as exponential, which is heavier than the true one.
        if (clear := counts[:, -1] == 0).any():
            lead = observed[active[clear]] - drawn[clear].max(1)
            p_values[active[clear]] *= np.exp(-np.minimum(lead / (drawn[clear].std(1) + _TIE), 690))
        going = ~ended & (p_values[active] >= _CLEAR)
        active, drawn = active[going], drawn[going]
        if not len(active):
            break
    return p_values
