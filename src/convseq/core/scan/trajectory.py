"""Trace a replay's path, which may start and end anywhere and change its pace."""

import numpy as np

_SWITCH = 0.1  # the chance, in each step, that the pace is drawn again
_ENDING = 0.5  # how many times a path would end early, on average, over the whole chain
_MOST_NATS = 30.0  # in one step


def passing_steps(nats: np.ndarray, paces: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """When the path passes each mark, in steps from the start of its burst; NaN if it does not.

    `nats` is (steps, places). `paces` are in places per step, and all have one sign.
    """
    chance, places = _expected_path(np.exp(np.clip(nats, -_MOST_NATS, _MOST_NATS)), paces)
    under_way = np.flatnonzero(chance >= chance.max() / 2)
    steps, sign = np.arange(under_way[0], under_way[-1] + 1), np.sign(paces[0])
    rising = np.maximum.accumulate(sign * places[steps]) + 1e-6 * steps
    # Each place reaches half a place, and each step half a step, to either side.
    reached = np.r_[rising[0] - 0.5, rising, rising[-1] + 0.5]
    when = np.r_[steps[0], steps + 0.5, steps[-1] + 1]
    answer: np.ndarray = np.interp(sign * marks, reached, when, np.nan, np.nan)
    return answer


def _expected_path(odds: np.ndarray, paces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the chance that the path is under way, and its mean place."""
    n_places = odds.shape[1]
    distance = np.arange(n_places) - np.arange(n_places)[:, None]
    matrices = np.maximum(1 - np.abs(distance - paces[:, None, None]), 0)
    matrices *= 1 - _ENDING * np.abs(paces)[:, None, None] / n_places
    odds = odds.astype(np.longdouble)  # their product can pass the range of a double
    ending, entering = 1 - matrices.sum(2), 1 / matrices[:, 0].size

    def mixed(values: np.ndarray) -> np.ndarray:
        answer: np.ndarray = (1 - _SWITCH) * values + _SWITCH * values.mean(0)
        return answer

    beliefs, belief = np.empty((len(odds), *ending.shape), odds.dtype), np.zeros(ending.shape)
    for step, own in enumerate(odds):
        beliefs[step] = belief = ((mixed(belief)[:, None] @ matrices)[:, 0] + entering) * own
    future, total = np.ones(ending.shape), 0.0
    for step in range(len(odds) - 1, -1, -1):
        beliefs[step] *= future
        total += entering * (future * odds[step]).sum()
        future = mixed((matrices @ (future * odds[step])[:, :, None])[:, :, 0] + ending)
    by_place = beliefs.sum(1) + 1e-300
    place = by_place @ np.arange(n_places) / by_place.sum(1)
    return (by_place.sum(1) / total).astype(float), place.astype(float)
