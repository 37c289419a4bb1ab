"""Replay as a path along a chain, read from which units fire and not from how many.

A path may start and end anywhere, and its pace may change among the given ones.
"""

import numpy as np

from convseq.core.kernel.compiled import compiled

_SWITCH = 0.1  # the chance, in each step, that the pace is drawn again
_ENDING = 0.5  # how many times a path would end early, on average, over the whole chain
_STRAY = 0.5  # the share of a unit's spikes in a burst that have nothing to do with the path
_HUGE = 1e150  # at which sums are scaled down


def odds_table(excess: np.ndarray) -> np.ndarray:
    """(units, states): where along the chain each unit's spikes fall. Rows sum to 1."""
    shares: np.ndarray = excess / (excess.sum(1, keepdims=True) + 1e-12)
    return (1 - _STRAY) * shares + _STRAY / excess.shape[1]


def _early_ends(paces: np.ndarray, n_states: int) -> np.ndarray:
    """The chance that a path ends in a step. One that stays put lasts about as long as others."""
    return _ENDING * np.where(paces, np.abs(paces), 2) / n_states


def log_bayes_factors(odds: np.ndarray, firsts: np.ndarray, paces: np.ndarray) -> np.ndarray:
    """For each burst, the evidence for a path somewhere in it against none, in nats.

    `odds` is (steps, states), and burst b has the steps from ``firsts[b]`` to ``firsts[b + 1]``.
    `paces` are in states per step, and all have one sign.
    """
    forward = np.ascontiguousarray(odds if paces[0] >= 0 else odds[:, ::-1])
    answer: np.ndarray = _summed_paths(
        forward, firsts, np.abs(paces), _early_ends(paces, odds.shape[1])
    )
    return answer


@compiled
def _summed_paths(
    odds: np.ndarray, firsts: np.ndarray, paces: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """The forward algorithm, with the paths that have ended summed in `total`."""
    n_states, n_paces, lead = odds.shape[1], len(paces), odds.shape[1]
    evidence, mixed = np.zeros(len(firsts) - 1), np.zeros(lead + n_states)
    for burst in range(len(evidence)):
        belief, mean = np.zeros((n_paces, n_states)), np.zeros((2, n_states))
        entering, total, running, sums = 1 / (n_paces * n_states), 0.0, 0.0, np.zeros(n_paces)
        for step in range(firsts[burst], firsts[burst + 1]):
            before, after, own = mean[step % 2], mean[1 - step % 2], odds[step]
            for state in range(n_states):
                after[state] = 0
            for pace in range(n_paces):
                whole, row = int(paces[pace]), belief[pace]
                far = (paces[pace] - whole) * (1 - ends[pace])
                near, source = 1 - ends[pace] - far, mixed[lead - whole - 1 :]
                for state in range(n_states):
                    mixed[lead + state] = (1 - _SWITCH) * row[state] + _SWITCH / n_paces * before[
                        state
                    ]
                for state in range(n_states):
                    row[state] = (near * source[state + 1] + far * source[state] + entering) * own[
                        state
                    ]
                    after[state] += row[state]
                leaving = far * source[n_states]
                for state in range(n_states - whole, n_states):
                    leaving += (near + far) * mixed[lead + state]
                total += leaving + ends[pace] * (
                    (1 - _SWITCH) * sums[pace] + _SWITCH / n_paces * running
                )
                sums[pace] = 0
                for state in range(n_states):
                    sums[pace] += row[state]
            running = 0.0
            for pace in range(n_paces):
                running += sums[pace]
            if running > _HUGE:
                evidence[burst] += np.log(_HUGE)
                total, entering, running = total / _HUGE, entering / _HUGE, running / _HUGE
                for pace in range(n_paces):
                    sums[pace] /= _HUGE
                    for state in range(n_states):
                        belief[pace, state] /= _HUGE
                for state in range(n_states):
                    after[state] /= _HUGE
        evidence[burst] += np.log((total + running) / (firsts[burst + 1] - firsts[burst]))
    return evidence


def expected_path(odds: np.ndarray, paces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step of one burst: the chance that the path is under way, and its mean state.

    Also how much of the path each pace takes.
    """
    distance = np.arange(odds.shape[1]) - np.arange(odds.shape[1])[:, None]
    matrices = np.maximum(1 - np.abs(distance - paces[:, None, None]), 0)
    matrices *= 1 - _early_ends(paces, odds.shape[1])[:, None, None]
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
    by_state = beliefs.sum(1) + 1e-300
    state = by_state @ np.arange(odds.shape[1]) / by_state.sum(1)
    usage = beliefs.sum((0, 2)) / total
    return (by_state.sum(1) / total).astype(float), state.astype(float), usage.astype(float)
