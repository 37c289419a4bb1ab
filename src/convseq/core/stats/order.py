"""The claim that the members keep an order within events."""

import numpy as np
from scipy.special import ndtr

from convseq.core.kernel.timeline import spikes_within
from convseq.core.model.scene import Scene
from convseq.core.stats.sequence import Trial

TAKES_PART = 0.25  # of the mean evidence of a unit's bumps
_CENTRING_ROUNDS = 10
_PRIOR_EVENTS = 1.0  # draws a unit's predicted time towards the middle until it has been seen


def order_p_value(scene: Scene, made: list[Trial]) -> float:
    """Spikes that placed an event would favour the chain's order, so only the others count."""
    scores = [_order_z(scene, trial) for trial in made]
    # The mean of standard normals has a variance of at most 1, however they depend. With few
    # members one half may hold all the evidence, so the better half gets a share of the level.
    both, better = ndtr(-sum(scores) / 2), 2 * ndtr(-max(scores, default=0))
    return float(min(2 * both, 2 * better, 1))


def _order_z(scene: Scene, trial: Trial) -> float:
    """How well the members' times in earlier events predict those in the next, in SDs."""
    times, fired = _mean_times(scene, trial)
    sizes = np.maximum(fired.sum(1, keepdims=True), 1)

    def centred(values: np.ndarray) -> np.ndarray:
        answer: np.ndarray = (values - (values * fired).sum(1, keepdims=True) / sizes) * fired
        return answer

    times = centred(times)
    guess = centred((times.cumsum(0) - times) / (fired.cumsum(0) - fired + _PRIOR_EVENTS))
    permuted = (times**2).sum(1) * (guess**2).sum(1) / np.maximum(sizes[:, 0] - 1, 1)
    # Permutation takes all units' times to be equally noisy. The second variance does not.
    variance = max(permuted.sum(), ((times * guess) ** 2).sum())
    return float((times * guess).sum() / np.sqrt(variance + 1e-12))


def _mean_times(scene: Scene, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """(events, members) mean times as a share of the event, and whether the member fired.

    The span is centred on the spikes. Otherwise a unit with more background would be drawn
    towards its middle, away from a burst that all share, and that would look like an order.
    """
    # A unit that only falls silent fires before and after, which says nothing of an order.
    worth = trial.tested.worth(scene).sum(1)
    events, units = trial.events, trial.tested.units[worth >= TAKES_PART * worth.mean()]
    spans = events.seen[:, [0, -1]]
    row, event, time = spikes_within(scene.recording, units, spans)
    time, centre, inside = time / np.diff(spans)[event, 0], 0.5, np.ones(len(time), bool)
    for _ in range(_CENTRING_ROUNDS):
        centre = time[inside].mean() if inside.any() else centre
        inside = np.abs(time - centre) <= min(centre, 1 - centre)
    cell, shape = (event * len(units) + row)[inside], (len(events), len(units))
    totals, counts = (
        np.bincount(cell, w, np.prod(shape)).reshape(shape) for w in (time[inside], None)
    )
    return totals / np.maximum(counts, 1), counts > 0
