"""Trace a replay's path, which may start and end anywhere and change its pace.

The states are each pace at each place, with one more before the path and one after it.
"""

import numpy as np
import torch

from convseq.core.hmm.recursion import forward_backward

_SWITCH = 0.1  # the probability, in each step, that the pace is drawn again
_ENDING = 0.5  # how many times a path would end early, on average, over the whole chain
_MOST_NATS = 30.0  # in one step


def passing_steps(nats: list[np.ndarray], paces: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """When each burst's path passes each mark, in steps from its start; NaN if it does not.

    `nats` are (steps, places). `paces` are in places per step, and all have one sign.
    """
    stops = np.cumsum([len(own) for own in nats])
    posterior = _posterior(np.concatenate(nats).clip(-_MOST_NATS, _MOST_NATS), stops, paces)
    return np.array(
        [_passing(own + 1e-300, paces, marks) for own in np.split(posterior, stops[:-1])]
    )


def _passing(posterior: np.ndarray, paces: np.ndarray, marks: np.ndarray) -> np.ndarray:
    probability, sign = posterior.sum(1), np.sign(paces[0])
    under_way = np.flatnonzero(probability >= probability.max() / 2)
    steps = np.arange(under_way[0], under_way[-1] + 1)
    places = posterior[steps] @ np.arange(posterior.shape[1]) / probability[steps]
    rising = np.maximum.accumulate(sign * places) + 1e-6 * steps
    # Each place reaches half a place, and each step half a step, to either side.
    reached = np.r_[rising[0] - 0.5, rising, rising[-1] + 0.5]
    when = np.r_[steps[0], steps + 0.5, steps[-1] + 1]
    answer: np.ndarray = np.interp(sign * marks, reached, when, np.nan, np.nan)
    return answer


def _posterior(nats: np.ndarray, stops: np.ndarray, paces: np.ndarray) -> np.ndarray:
    """(steps, places), in double precision, since hundreds of units give very long odds."""
    (n_steps, n_places), n_paces = nats.shape, len(paces)
    distance = np.arange(n_places) - np.arange(n_places)[:, None]
    moves = np.maximum(1 - np.abs(distance - paces[:, None, None]), 0)
    moves *= 1 - _ENDING * np.abs(paces)[:, None, None] / n_places
    switches = (1 - _SWITCH) * np.eye(n_paces) + _SWITCH / n_paces
    within = np.einsum("ab,bij->aibj", switches, moves).reshape(n_paces * n_places, -1)

    matrix = np.pad(within, 1)
    matrix[0, 1:-1] = 1 / len(within)
    matrix[1:-1, -1] = 1 - within.sum(1)
    matrix[[0, -1], [0, -1]] = 1
    log_p = np.pad(np.tile(nats, n_paces), ((0, 0), (1, 1)))
    # No state is quite out of reach, which keeps the recursion within range.
    logs, steps, initial = map(torch.from_numpy, (log_p, matrix + 1e-200, matrix[:1]))
    starts = np.r_[0, stops[:-1]]
    bursts = np.c_[starts, starts, stops, stops]
    posterior = forward_backward(logs, steps, initial, bursts, -2 * _MOST_NATS).posterior
    answer: np.ndarray = posterior[:, 1:-1].numpy().reshape(n_steps, n_paces, n_places).sum(1)
    return answer
