"""How well a sequence matches each moment of a recording."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.paths import UNIT_CAP
from convseq.core.runtime.compiled import compiled, first_at
from convseq.core.stats.latency import Template


def response(binned: BinnedSpikes, template: Template, rows: np.ndarray) -> np.ndarray:
    """For each row of bins, the best score of an event at the typical pace that is centred in it.

    `rows` holds the first bin of each.
    """
    chain, middle = template.chain, template.onset + template.duration / 2
    recording, table = binned.recording, chain.evidence(binned)
    scores = np.zeros(recording.n_bins // chain.step + 1, np.float32)
    edges = recording.epochs.ravel().astype(recording.bins.dtype)
    _respond(
        recording.bins, recording.offsets, edges, chain.units, table.per_spike,
        table.per_step.sum(1), chain.step, int(middle / chain.step), scores, scores.copy(),
    )  # fmt: skip
    return np.maximum.reduceat(scores, rows // chain.step)


@compiled
def _respond(
    bins: np.ndarray,
    offsets: np.ndarray,
    edges: np.ndarray,
    units: np.ndarray,
    per_spike: np.ndarray,
    silence: np.ndarray,
    step: int,
    middle: int,
    scores: np.ndarray,
    own: np.ndarray,
) -> None:
    for row in range(len(units)):
        worth, silent, end, opens, closes = per_spike[row], silence[row], 0, 0, 0
        for spike in range(offsets[units[row]], offsets[units[row] + 1]):
            if bins[spike] >= end:
                epoch = first_at(edges, np.int64(0), len(edges), float(bins[spike]) + 0.5)
                end = edges[epoch]
                opens, closes = edges[epoch - 1] // step, (end - 1) // step
            place = bins[spike] // step + middle
            for other in range(max(place - len(worth) + 1, opens), min(place, closes) + 1):
                own[np.uint64(other)] += worth[np.uint64(place - other)]
        for place in range(len(scores)):
            scores[place] += min(max(own[place] + silent, -UNIT_CAP), UNIT_CAP)
            own[place] = 0
