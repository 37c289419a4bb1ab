"""Tell spike times that are out of order from a clock that restarts."""

import numpy as np

from convseq.errors import ConvSeqError

_MIXED = 0.25  # of the changes of label that chance would give
_LEAST_JUMPS = 6  # or spikes in a train that jumps back; a few times out of order say nothing
_RISING = 0.6  # the share of steps that rise; in a shuffled train it is a half


def interleaved(labels: np.ndarray, times: np.ndarray) -> bool:
    """Whether spikes with different labels mingle in time, and do not take turns in stretches."""
    sizes = np.bincount(labels)
    changes = np.count_nonzero(np.diff(labels[np.argsort(times, kind="stable")]))
    chance, least = len(labels) - (sizes**2).sum() / len(labels), np.count_nonzero(sizes) - 1
    return bool(changes - least > _MIXED * (chance - least))


def put_in_order(times: list[np.ndarray]) -> list[str]:
    """Sort each train, unless that would overlay stretches that each had a clock of their own."""
    n_overlaid = n_jumps = n_steps = n_rising = longest = 0
    for unit, train in enumerate(times):
        if (train[1:] < train[:-1]).any():
            times[unit], real = np.sort(train), train[train != -1]
            jumps = np.diff(real) < -np.ptp(real) / 4 if len(real) else np.zeros(0, bool)
            if jumps.any() and interleaved(np.r_[0, jumps.cumsum()], real):
                n_overlaid, n_jumps = n_overlaid + 1, n_jumps + int(jumps.sum())
                n_steps, n_rising = n_steps + len(jumps), n_rising + int((np.diff(real) > 0).sum())
                longest = max(longest, len(real))
    if max(n_jumps, longest) < _LEAST_JUMPS:
        return []
    cause = f"The spike times of {n_overlaid} units jump back, as if the clock restarted."
    remedy = "put them on one clock first, or give a table with a trial column."
    in_runs = n_rising > _RISING * n_steps + np.sqrt(n_steps)
    if in_runs and n_overlaid > sum(len(train) > 1 for train in times) / 2:
        raise ConvSeqError(
            f"{cause} If these are trials or sessions, {remedy} If not, sort the spikes by time."
        )
    return [f"{cause} They were sorted, which overlays trials or sessions. If that is so, {remedy}"]
