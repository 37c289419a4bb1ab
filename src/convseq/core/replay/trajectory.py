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
    """For each step, the relative chance that the path is under way, and its mean place."""
    n_places = odds.shape[1]
    distance = np.arange(n_places) - np.arange(n_places)[:, None]
    matrices = np.maximum(1 - np.abs(distance - paces[:, None, None]), 0)
    matrices *= 1 - _ENDING * np.abs(paces)[:, None, None] / n_places
    ending, entering = 1 - matrices.sum(2), 1 / matrices[:, 0].size

    def mixed(values: np.ndarray) -> np.ndarray:
        answer: np.ndarray = (1 - _SWITCH) * values + _SWITCH * values.mean(0)
        return answer

    # The product of the odds can pass the range of a double, so each message has a log scale.
    beliefs, scales = np.empty((len(odds), *ending.shape)), np.empty(len(odds))
    belief, scale = np.zeros(ending.shape), 0.0
    for step, own in enumerate(odds):
        belief = (mixed(belief)[:, None] @ matrices)[:, 0] + entering * np.exp(-scale)
        belief, scale = _rescaled(belief * own, scale)
        beliefs[step], scales[step] = belief, scale
    future, scale = np.ones(ending.shape), 0.0
    for step in range(len(odds) - 1, -1, -1):
        beliefs[step] *= future
        scales[step] += scale
        future = (matrices @ (future * odds[step])[:, :, None])[:, :, 0] + ending * np.exp(-scale)
        future, scale = _rescaled(mixed(future), scale)
    by_place = beliefs.sum(1) + 1e-300
    log_chance = np.log(by_place.sum(1)) + scales
    return np.exp(log_chance - log_chance.max()), by_place @ np.arange(n_places) / by_place.sum(1)


def _rescaled(message: np.ndarray, scale: float) -> tuple[np.ndarray, float]:
    """The same `message * exp(scale)`, with a message of at most 1 and a scale of at least 0."""
    shift = max(np.log(message.max()), -scale)
    return message * np.exp(-shift), scale + shift
