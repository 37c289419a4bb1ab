"""Posterior decoding: the most probable chain in each step, and the events along that path."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from convseq.core.hmm.inference import Posterior
from convseq.core.runtime.compiled import compiled

_COVERAGE = 0.6  # of its chain, which a passage must cover to be an event


class Path(NamedTuple):
    """For each step, the most probable `chain` and its posterior mean `state`.

    In the background, `chain` is the number of chains. For each chain, `spans` are the (events, 2)
    steps of its events, and `entry_times` are in steps too.
    """

    chain: np.ndarray
    state: np.ndarray
    spans: list[np.ndarray]
    entry_times: list[np.ndarray]


def decode(posterior: Posterior, sizes: list[int], firsts: np.ndarray) -> Path:
    """For chains of these sizes, in ranges that begin at the steps `firsts`."""
    n_steps, offsets = len(posterior.background), np.array([0, *sizes]).cumsum()
    lengths = offsets[1:] - offsets[:-1]
    chain, state = np.full(n_steps, len(sizes)), np.zeros(n_steps)
    in_background = posterior.background @ np.ones(posterior.background.shape[1], np.float32)
    chain_of = np.arange(len(sizes)).repeat(lengths)
    _most_probable(*posterior.chains, chain_of, offsets, in_background, chain, state)

    spans = _event_spans(chain, state, lengths, firsts)
    spans = spans[chain[spans[:, 0]].argsort(kind="stable")]
    owner = chain[spans[:, 0]]
    times = np.full((len(spans), max(sizes, default=0) + 1), np.nan)
    _fill_entry_times(state, spans, lengths[owner], times)
    parts = [slice(*pair) for pair in pairwise(owner.searchsorted(np.arange(len(offsets))))]
    entry_times = [times[part, : size + 1] for part, size in zip(parts, sizes, strict=True)]
    return Path(chain, state, [spans[part] for part in parts], entry_times)


@compiled
def _most_probable(
    steps: np.ndarray, states: np.ndarray, probabilities: np.ndarray, chain_of: np.ndarray,
    offsets: np.ndarray, in_background: np.ndarray, chain: np.ndarray, state: np.ndarray,
) -> None:  # fmt: skip
    """The mean is of the states within half a chain of the mode.

    Where a chain follows itself both of its ends are probable, and its middle is not.
    """
    entry = 0
    while entry < len(steps):
        step, total, best, first, last, mode = steps[entry], 0.0, 0.0, 0, 0, 0
        while entry < len(steps) and steps[entry] == step:
            opening, peak, mass, k = entry, entry, 0.0, chain_of[states[entry]]
            while entry < len(steps) and steps[entry] == step and chain_of[states[entry]] == k:
                peak = entry if probabilities[entry] > probabilities[peak] else peak
                mass, entry = mass + probabilities[entry], entry + 1
            total += mass
            if mass > best:
                best, first, last, mode = mass, opening, entry, states[peak]
        # The chains also share what the sparse posterior leaves out.
        if best * (1 - in_background[step]) > in_background[step] * total:
            k, mass, moment = chain_of[mode], 0.0, 0.0
            half = (offsets[k + 1] - offsets[k]) // 2
            for other in range(first, last):
                if mode - half <= states[other] <= mode + half:
                    mass += probabilities[other]
                    moment += probabilities[other] * states[other]
            chain[step], state[step] = k, moment / mass - offsets[k]


def _event_spans(
    chain: np.ndarray, state: np.ndarray, sizes: np.ndarray, firsts: np.ndarray
) -> np.ndarray:
    """The passages that cover most of their chain. A fall of a third of it starts a new one."""
    sizes = np.append(sizes, np.inf)
    breaks = np.ones(len(chain) + 1, bool)
    breaks[1:-1] = (chain[1:] != chain[:-1]) | (3 * (state[:-1] - state[1:]) > sizes[chain[1:]])
    breaks[firsts] = True
    edges = breaks.nonzero()[0]
    start, stop = edges[:-1], edges[1:]
    covered = np.maximum.reduceat(state, start) - state[start] + 1
    whole = np.minimum(covered, 3 * (stop - start)) >= _COVERAGE * sizes[chain[start]]
    return np.stack([start[whole], stop[whole]], 1)


@compiled
def _fill_entry_times(
    state: np.ndarray, spans: np.ndarray, sizes: np.ndarray, times: np.ndarray
) -> None:
    """When the running maximum of each span's mean state passes the start of each state."""
    for event in range(len(spans)):
        first, last, n_states = spans[event, 0], spans[event, 1], float(sizes[event])
        reached, when = state[first] if state[first] > 1.5 else 0.0, float(first)
        entered = int(reached) + (reached > int(reached))
        for step in range(first, last + 1):
            if step < last:
                further, time = max(state[step] + 0.5, reached + 1e-3), step + 0.5
            else:
                further = max(n_states, reached + 1e-3) if reached > n_states - 2 else reached + 0.5
                time = float(last)
            while entered <= min(n_states, further):
                share = (entered - reached) / (further - reached)
                times[event, entered], entered = when + (time - when) * share, entered + 1
            reached, when = further, time
