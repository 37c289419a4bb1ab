"""The stretches that two fitted sequences have in common, as routes have a stem.

There the same units fire in the same order. Some may differ in rate, as splitter cells do.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Template
from convseq.core.search.similarity import time_warp

_ALIKE = 0.6  # the cosine of two states' patterns, above which they coincide
_SMOOTHING = 1.5  # states; the SD by which those cosines are smoothed along the path
_FAINT = 0.2  # of a chain's typical norm; a state that has no more is like no other
_LEAST_PHASE = 0.1  # of either sequence, in a stretch


def shared_stretches(first: Template, second: Template, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(stretches, 2, 2): the phases at which each starts and stops, in each sequence.

    `a` and `b` are the sequences' `directions`.
    """
    cosines = a @ b.T
    _, path = time_warp(np.maximum(cosines - _ALIKE / 2, 0))
    alike = gaussian_filter1d(cosines[*path.T], _SMOOTHING) > _ALIKE
    found = []
    for start, stop in np.flatnonzero(np.diff(alike, prepend=False, append=False)).reshape(-1, 2):
        ends = path[[start, stop - 1]].T
        phases = np.array(list(map(_phases, (first, second), ends + np.array([0, 1]))))
        # Routes that cross at one place coincide too, but then the end is like the start.
        moves = max(cosines[ends[0], ends[1, ::-1]]) < _ALIKE / 2
        if moves and np.diff(phases).min() >= _LEAST_PHASE:
            found.append(phases)
    return np.reshape(found, (-1, 2, 2))


def directions(binned: BinnedSpikes, template: Template) -> np.ndarray:
    """(states, units) rates above each unit's median, with their variance stabilised, of norm 1."""
    chain = template.chain
    rates = np.maximum(binned.rate[chain.units] * chain.step + chain.excess.T, 0)
    roots = np.zeros((chain.n_states, binned.recording.n_units))
    roots[:, chain.units] = np.sqrt(rates * binned.weight[chain.units])
    roots = np.maximum(roots - np.median(roots, 0), 0)
    norms = np.linalg.norm(roots, axis=1, keepdims=True)
    answer: np.ndarray = roots / np.hypot(norms, _FAINT * norms.mean() + 1e-9)
    return answer


def _phases(template: Template, states: np.ndarray) -> np.ndarray:
    answer: np.ndarray = (states * template.chain.step - template.onset) / template.duration
    return answer.clip(0, 1)
