"""How well a sequence matches each moment of a recording."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import UNIT_CAP, Template
from convseq.core.runtime.compiled import compiled


def response(binned: BinnedSpikes, template: Template, rows: np.ndarray) -> np.ndarray:
    """For each row of bins, the best score of an event at the typical pace that is centred in it.

    `rows` holds the first bin of each.
    """
    chain, recording = template.chain, binned.recording
    per_spike, per_step = chain.terms(binned)
    middle = int((template.onset + template.duration / 2) / chain.step)
    scores = np.zeros(recording.n_bins // chain.step + 1, np.float32)
    _add_members(
        recording.bins, recording.spike_ranges(chain.units, recording.epochs),
        (recording.epochs - [0, 1]) // chain.step, per_spike.T.copy(), per_step.sum(0), chain.step,
        middle, UNIT_CAP, scores, scores.copy(),
    )  # fmt: skip
    return np.maximum.reduceat(scores, rows // chain.step)


@compiled
def _add_members(
    bins: np.ndarray, spikes: np.ndarray, epochs: np.ndarray, per_spike: np.ndarray,
    silence: np.ndarray, step: int, middle: int, cap: float, scores: np.ndarray, part: np.ndarray,
) -> None:  # fmt: skip
    """`epochs` are each one's first and last step, and `part` is room for one member's score."""
    for unit in range(len(per_spike)):
        for epoch in range(len(epochs)):
            for spike in range(spikes[unit, epoch, 0], spikes[unit, epoch, 1]):
                latest = bins[spike] // step + middle
                first = max(latest - per_spike.shape[1] + 1, epochs[epoch, 0])
                for centre in range(first, min(latest, epochs[epoch, 1]) + 1):
                    part[np.uint64(centre)] += per_spike[unit, np.uint64(latest - centre)]
        for centre in range(len(scores)):
            scores[centre] += min(max(part[centre] + silence[unit], -cap), cap)
            part[centre] = 0
