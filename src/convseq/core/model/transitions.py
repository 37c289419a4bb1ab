"""How the joint model moves: along each chain, and between chains and background states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from convseq.core.kernel.lanes import LANES, room

_JUMP = 1e-10  # the chance, in each step, of a jump to anywhere; no brief burst can pay for it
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
    chances: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray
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
        along = own.T[:, block] * (place >= np.arange(3)[:, None])
        links = self.links.astype(float)
        # The background has no arrow of time.
        links[count:-1, count:] = (links[count:-1, count:] + links[count:-1, count:].T) / 2
        return Moves(count, offsets, block, along, place < lengths[block] // 2, links)


class Moves(NamedTuple):
    """The transitions, state by state, from which a graph of some of the chains is made.

    Each state has its `block` and its chances `along` that. An edge may cut off those `early`.
    """

    n_chains: int
    offsets: np.ndarray
    block: np.ndarray
    along: np.ndarray
    early: np.ndarray
    links: np.ndarray

    def graph(self, chains: np.ndarray | list[int], *, midway: bool = False) -> Graph:
        """Among some chains and the background. With `midway`, a range may begin in any state."""
        count, n_blocks = len(chains), len(self.offsets) - 1
        rows = np.array([*chains, *range(self.n_chains, n_blocks + 1)], int)
        blocks, n_states = rows[:-1], n_blocks - self.n_chains
        links = self.links[rows[:, None], blocks]
        links[:, :count] += _USUAL_LINKS[0] / max(count, 1)
        links[:, count:] += _USUAL_LINKS[1] / n_states
        np.fill_diagonal(links[count:-1, count:], 0)
        links /= links.sum(1, keepdims=True) + 1e-12

        used, firsts, lasts = (
            np.zeros(n_blocks, bool),
            self.offsets[blocks],
            self.offsets[blocks + 1] - 1,
        )
        used[blocks] = True
        states = used[self.block].nonzero()[0]
        chances, even = room(6, len(self.block)), 1 / len(states)
        chances[:3, : len(self.block)], chances[3, states] = self.along, _JUMP * even
        chances[4, states] = (0.1 * self.early[states] + _JUMP) * even
        chances[4, firsts] += links[-1]
        chances[5, states] = (chances[4, states] + even) / 2
        chances[4] = chances[4 + midway]
        hub = room(2, len(blocks), len(blocks))
        hub[0, :, : len(blocks)] = onward = links[:-1] * (1 - self.along[0, lasts, None])
        hub[1, :, : len(blocks)] = onward.T
        tiles = np.bincount(states // LANES).nonzero()[0].astype(np.uint32)
        return Graph(tiles, chances, firsts.astype(np.uint32), lasts.astype(np.uint32), *hub)
