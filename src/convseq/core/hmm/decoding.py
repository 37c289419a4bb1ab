"""From the states' claims to events: which chain holds each step, and how far it has got."""

import numpy as np

from convseq.core.hmm.inference import Posterior
from convseq.core.runtime.compiled import compiled

_WHOLE = 0.6  # of its chain, which a passage must cover to be an event


def holders(reading: Posterior, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the chain that most likely holds it (or their number), and its mean state.

    Chain k has the states from ``offsets[k]`` to ``offsets[k + 1]``.
    """
    n_chains, resting = len(offsets) - 1, reading.resting
    holder, place = np.full(len(resting), n_chains, np.int32), np.zeros(len(resting), np.float32)
    owner = np.arange(n_chains, dtype=np.uint32).repeat(offsets[1:] - offsets[:-1])
    rest = resting @ np.ones(resting.shape[1], np.float32)
    _hold(*reading.claims, owner, offsets, rest, holder, place)
    return holder, place


@compiled
def _hold(
    steps: np.ndarray, states: np.ndarray, shares: np.ndarray, owner: np.ndarray,
    offsets: np.ndarray, rest: np.ndarray, holder: np.ndarray, place: np.ndarray,
) -> None:  # fmt: skip
    """The place is the mean of the states within half a chain of the likeliest.

    Where a chain follows itself both of its ends are likely, and its middle is not.
    """
    claim = 0
    while claim < len(steps):
        step, claimed, most, first, last, mode = steps[claim], 0.0, 0.0, 0, 0, 0
        while claim < len(steps) and steps[claim] == step:
            opening, peak, mass, chain = claim, claim, 0.0, owner[states[claim]]
            while claim < len(steps) and steps[claim] == step and owner[states[claim]] == chain:
                peak = claim if shares[claim] > shares[peak] else peak
                mass, claim = mass + shares[claim], claim + 1
            claimed += mass
            if mass > most:
                most, first, last, mode = mass, opening, claim, int(states[peak])
        # The chains also hold the shares that were too small to be claimed.
        if most * (1 - rest[step]) > rest[step] * claimed:
            chain, mass, moment = owner[mode], 0.0, 0.0
            half = (offsets[chain + 1] - offsets[chain]) // 2
            for own in range(first, last):
                if mode - half <= states[own] <= mode + half:
                    mass, moment = mass + shares[own], moment + shares[own] * states[own]
            holder[step], place[step] = chain, moment / mass - offsets[chain]


def events_of(
    holder: np.ndarray, place: np.ndarray, opens: np.ndarray, offsets: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each chain's (events, 2) spans of steps, and their entry_times."""
    sizes, spans = offsets[1:] - offsets[:-1], np.empty((len(holder), 2), np.int64)
    spans = spans[: _passages(holder, place, opens, sizes, spans)]
    chains = holder[spans[:, 0]]
    order = chains.argsort(kind="stable")
    spans, chains = spans[order], chains[order]
    entry_times = np.full((len(spans), sizes.max(initial=0) + 1), np.nan)
    _fill_knots(place, spans, sizes[chains], entry_times)
    edges = chains.searchsorted(np.arange(len(offsets))).tolist()
    return [
        (spans[first:last], entry_times[first:last, : size + 1])
        for first, last, size in zip(edges, edges[1:], sizes.tolist(), strict=False)
    ]


@compiled
def _passages(
    holder: np.ndarray, place: np.ndarray, opens: np.ndarray, sizes: np.ndarray, spans: np.ndarray
) -> int:
    """Fills in the spans of the passages that cover most of their chain. Returns their number."""
    count, step = 0, 0
    while step < len(holder):
        first, chain, furthest, step = step, holder[step], place[step], step + 1
        if chain == len(sizes):
            continue
        while step < len(holder) and holder[step] == chain and not opens[step]:
            if place[step] - place[step - 1] < -sizes[chain] / 3:  # a chain may follow itself
                break
            furthest, step = max(furthest, place[step]), step + 1
        spans[count, 0], spans[count, 1] = first, step
        count += min(furthest - place[first] + 1, 3 * (step - first)) >= _WHOLE * sizes[chain]
    return count


@compiled
def _fill_knots(
    place: np.ndarray, spans: np.ndarray, sizes: np.ndarray, entry_times: np.ndarray
) -> None:
    """Fills in when each span's mean state passes the start of each state that it reaches."""
    for event in range(len(spans)):
        first, last, n_states = spans[event, 0], spans[event, 1], sizes[event]
        reached, when = float(place[first]) if place[first] > 1.5 else 0.0, float(first)
        state = int(np.ceil(reached))
        for step in range(first, last + 1):
            if step < last:
                further, time = max(place[step] + 0.5, reached + 1e-3), step + 0.5
            else:
                further = max(n_states, reached + 1e-3) if reached > n_states - 2 else reached + 0.5
                time = float(last)
            while state <= min(n_states, further):
                entry_times[event, state] = when + (time - when) * (state - reached) / (
                    further - reached
                )
                state += 1
            reached, when = further, time
