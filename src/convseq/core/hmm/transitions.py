"""How the joint model moves: along each chain, and between chains and background states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.lanes import LANES, room

_JUMP = 1e-10  # the chance, in each step, of a jump to anywhere; no brief burst can pay for it
_CUT_OFF = 0.1  # of an even share; the chance that a range begins in the first half of a chain
_LEAST_STAY = 0.8  # the chance that a background state lasts another step
_USUAL_MOVES = (4.0, 12.0, 4.0)  # made-up stays, advances and skips that every chain starts with
_USUAL_LINKS = (1.5, 3.5)  # the same for links, to all chains and to all background states


class Graph(NamedTuple):
    """States that lie end to end in blocks, each a chain or one background state.

    Block b runs from state ``firsts[b]`` to ``lasts[b]``, and only the states in `tiles` are used.
    ``chances[m, s]`` is, for m up to 2, the chance of arriving in s from m states before it; and
    then that of a jump there, of a range beginning there, and of being there midway in a range.
    ``hub[a, b]`` is the chance of going from the last state of a to the first of b, and `inward`
    its transpose. Rows are padded to whole tiles.
    """

    tiles: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray
    chances: np.ndarray
    hub: np.ndarray
    inward: np.ndarray


@dataclass(frozen=True)
class Transitions:
    """`links` counts the steps from each block to each, chains first and then background states.

    Its last row counts how ranges began. `stay` is each background state's chance of lasting.
    """

    links: np.ndarray
    stay: np.ndarray

    @staticmethod
    def among(n_states: int) -> "Transitions":
        return Transitions(np.zeros((n_states + 1, n_states)), np.full(n_states, _LEAST_STAY))

    @staticmethod
    def counted(links: np.ndarray, stayed: np.ndarray, time: np.ndarray) -> "Transitions":
        """From how often each background state lasted, in so much time."""
        return Transitions(links, np.clip((stayed + 9) / (time + 10), _LEAST_STAY, 0.999))

    @property
    def _states(self) -> np.ndarray:
        return np.arange(len(self.links) - 1)[-len(self.stay) :]

    def with_chains(self, former: list[int], n_events: list[int]) -> "Transitions":
        """Chains keep the links of their `former` index. A new one, -1, may follow anything."""
        index = np.r_[former, self._states].astype(int)
        links = np.pad(self.links, (0, 1))[np.r_[index, len(self.links) - 1]][:, index]
        leaving, fresh = links.sum(1) + 1, np.flatnonzero(index < 0)
        links[:, fresh] = np.outer(leaving / leaving.sum(), np.take(n_events, fresh))
        return Transitions(links, self.stay)

    def with_another_state(self) -> "Transitions":
        links = np.insert(np.pad(self.links, ((0, 0), (0, 1))), -1, 0, axis=0)
        return Transitions(links, np.r_[self.stay, _LEAST_STAY])

    def moves(self, sizes: list[int], taken: list[np.ndarray]) -> "Moves":
        """For chains of these sizes, with these stays, advances and skips taken."""
        count, lengths = len(sizes), np.array(sizes + [1] * len(self.stay))
        offsets, block = (
            np.concatenate([[0], lengths.cumsum()]),
            np.arange(len(lengths)).repeat(lengths),
        )
        own, place = np.zeros((len(lengths), 3)), np.arange(len(block)) - offsets[block]
        own[:count], own[count:, 0] = np.reshape(taken, (count, 3)) + _USUAL_MOVES, self.stay
        own[:count] /= own[:count].sum(1, keepdims=True)
        along = own.T.take(block, 1) * (place >= np.arange(3)[:, None])
        links = self.links.astype(float, order="C")
        # The background has no arrow of time.
        links[count:-1, count:] = (links[count:-1, count:] + links[count:-1, count:].T) / 2
        return Moves(count, offsets, along, links)


class Moves(NamedTuple):
    """The transitions, state by state, from which a graph of some of the chains is made.

    Block b has the states from ``offsets[b]`` on, and they have their chances `along` it.
    """

    n_chains: int
    offsets: np.ndarray
    along: np.ndarray
    links: np.ndarray

    def graph(self, chains: np.ndarray | list[int], *, midway: bool = False) -> Graph:
        """Among some chains and the background. With `midway`, a range may begin in any state."""
        rows = np.array([*chains, *range(self.n_chains, len(self.offsets))], int)
        blocks, chances = rows[:-1], room(6, self.offsets[-1])
        hub = room(2, len(rows), len(blocks))
        _fill_hub(self.links, rows, len(chains), self.along[0, self.offsets[1:] - 1], hub)
        firsts, ends = self.offsets[blocks], self.offsets[blocks + 1]
        _fill_chances(self.along, firsts, ends, hub[0, -1], midway, chances)
        tiles = chances[3].reshape(-1, LANES).any(1).nonzero()[0]
        tiles, firsts, lasts = (own.astype(np.uint32) for own in (tiles, firsts, ends - 1))
        return Graph(tiles, firsts, lasts, chances, hub[0, :-1], hub[1, :-1])


@compiled
def _fill_hub(
    links: np.ndarray, rows: np.ndarray, n_chains: int, stay: np.ndarray, hub: np.ndarray
) -> None:
    """The chances of the links among some blocks, both ways round. The last row begins a range."""
    n_blocks = len(rows) - 1
    usual = _USUAL_LINKS[0] / max(n_chains, 1), _USUAL_LINKS[1] / (n_blocks - n_chains)
    for a in range(n_blocks + 1):
        leaving = 1e-12
        for b in range(n_blocks):
            if a != b or a < n_chains:
                hub[0, a, b] = count = links[rows[a], rows[b]] + usual[int(b >= n_chains)]
                leaving += count
        for b in range(n_blocks):
            hub[0, a, b] /= leaving
            if a < n_blocks:
                hub[1, b, a] = hub[0, a, b] = hub[0, a, b] * (1 - stay[rows[a]])


@compiled
def _fill_chances(
    along: np.ndarray, firsts: np.ndarray, ends: np.ndarray, opening: np.ndarray, midway: bool,
    chances: np.ndarray,
) -> None:  # fmt: skip
    n_states = 0
    for block in range(len(firsts)):
        n_states += ends[block] - firsts[block]
    for block in range(len(firsts)):
        first, even = firsts[block], 1 / n_states
        for state in range(first, ends[block]):
            for move in range(3):
                chances[move, state] = along[move, state]
            early = state - first < (ends[block] - first) // 2
            begins = (_CUT_OFF * early + _JUMP) * even + opening[block] * (state == first)
            chances[3, state], chances[5, state] = _JUMP * even, (begins + even) / 2
            chances[4, state] = chances[5, state] if midway else begins
