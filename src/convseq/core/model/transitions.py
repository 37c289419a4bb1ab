"""How the joint model moves: along each chain, and between chains and background states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_LEAST_STAY = 0.8  # the chance that a background state lasts another step
_USUAL_MOVES = (4.0, 12.0, 4.0)  # made-up stays, advances and skips that every chain starts with
_USUAL_LINKS = (1.5, 3.5)  # the same for links, to all chains and to all background states


class Graph(NamedTuple):
    """The arguments of the recursions, which describe them."""

    offsets: np.ndarray
    moves: np.ndarray
    hub: np.ndarray
    start: np.ndarray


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

    def graph(self, chains: np.ndarray, sizes: list[int], taken: list[np.ndarray]) -> Graph:
        """Among some chains, of these sizes and with these moves taken, and the background."""
        count, n_states = len(chains), len(self.stay)
        offsets = np.cumsum([0, *sizes] + [1] * n_states)
        moves, start = np.zeros((3, offsets[-1]), np.float32), np.zeros(offsets[-1], np.float32)
        for own, first, last in zip(taken, offsets, offsets[1:], strict=False):
            for move, chance in enumerate((own + _USUAL_MOVES) / (own.sum() + sum(_USUAL_MOVES))):
                moves[move, first + move : last] = chance
            start[first : (first + last) // 2] = 0.1 / offsets[-1]  # an edge may cut off half
        moves[0, offsets[count] :] = self.stay

        blocks = np.append(chains, self._states)
        links = self.links[np.append(blocks, -1)][:, blocks].astype(float)
        # The background has no arrow of time.
        links[count:-1, count:] = (links[count:-1, count:] + links[count:-1, count:].T) / 2
        links += np.repeat(np.divide(_USUAL_LINKS, [max(count, 1), n_states]), [count, n_states])
        np.fill_diagonal(links[count:-1, count:], 0)
        links /= links.sum(1, keepdims=True) + 1e-12
        start[offsets[:-1]] += links[-1]
        hub = links[:-1] * (1 - moves[0, offsets[1:] - 1, None])
        return Graph(offsets, moves, hub.astype(np.float32), start)
