"""The transition probabilities, and their M-step.

States lie end to end in blocks: first the chains, and then the background states, each a block of
one. Within a chain the state stays, advances by one or skips one. A link leads from the last state
of a block to the first state of a block.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_JUMP = 1e-10  # the probability of a jump to anywhere; no brief burst outweighs it
_CUT_OFF = 0.1  # of a uniform probability, with which a range begins in a chain's first half
_LEAST_STAY = 0.8  # the probability that a background state lasts another step
_PRIOR_MOVES = (4.0, 12.0, 4.0)  # Dirichlet pseudocounts of stays, advances and skips
_PRIOR_LINKS = (1.5, 3.5)  # the same for links, to all chains and to all background states


class Transitions(NamedTuple):
    """Block b has the states from ``offsets[b]`` on.

    ``along[m, s]`` is the probability of going from state s - m to s, for m up to 2.
    ``links[a, b]`` is that of going from the last state of block a to the first of b.
    `initial` is the distribution of the state in which a range begins.
    """

    offsets: np.ndarray
    along: np.ndarray
    links: np.ndarray
    initial: np.ndarray

    @property
    def jump(self) -> float:
        """The probability of going from any state to any one state."""
        return _JUMP / len(self.initial)

    @property
    def midway(self) -> np.ndarray:
        """The distribution of the state at a step whose past is not known."""
        return (self.initial + np.float32(1 / len(self.initial))) / 2

    def matrix(self) -> np.ndarray:
        """The dense (from, to) transition matrix."""
        matrix = np.full(2 * self.initial.shape, self.jump, np.float32)
        for move, probability in enumerate(self.along[: len(matrix)]):
            matrix += np.diag(probability[move:], move)
        matrix[np.ix_(self.offsets[1:] - 1, self.offsets[:-1])] += self.links
        return matrix


@dataclass(frozen=True)
class LinkCounts:
    """``links[a, b]`` is the expected number of links from block a to b.

    Its last row counts how ranges began. `stay` is each background state's self-transition.
    """

    links: np.ndarray
    stay: np.ndarray

    @staticmethod
    def empty(n_background: int) -> "LinkCounts":
        links = np.zeros((n_background + 1, n_background))
        return LinkCounts(links, np.full(n_background, _LEAST_STAY))

    @staticmethod
    def expected(links: np.ndarray, stays: np.ndarray, steps: np.ndarray) -> "LinkCounts":
        """From each background state's expected self-transitions in its expected steps."""
        return LinkCounts(links, np.clip((stays + 9) / (steps + 10), _LEAST_STAY, 0.999))

    def with_chains(self, former: list[int], n_events: list[int] | None = None) -> "LinkCounts":
        """Chains keep the links of their `former` index. A new one, -1, may follow anything."""
        size = len(self.links) - 1
        rows = np.array([*former, *range(size - len(self.stay), size + 1)])
        links = self.links[rows][:, rows[:-1]]
        if n_events is not None:
            new = np.flatnonzero(rows < 0)
            links[new] = links[:, new] = 0
            leaving = links.sum(1) + 1
            links[:, new] = np.outer(leaving / leaving.sum(), np.take(n_events, new))
        return LinkCounts(links, self.stay)

    def with_background_state(self) -> "LinkCounts":
        links = np.insert(np.pad(self.links, ((0, 0), (0, 1))), -1, 0, axis=0)
        return LinkCounts(links, np.append(self.stay, _LEAST_STAY))


def estimate_transitions(
    counts: LinkCounts, sizes: list[int], moves: list[np.ndarray]
) -> Transitions:
    """Posterior means, for chains of these sizes with these expected stays, advances and skips."""
    n_chains, n_background = len(sizes), len(counts.stay)
    lengths = np.array([0, *sizes] + [1] * n_background)
    offsets, lengths = lengths.cumsum(), lengths[1:]

    by_block = np.zeros((len(lengths), 3))
    by_block[:n_chains] = np.array(moves).reshape(-1, 3) + _PRIOR_MOVES
    by_block[:n_chains] /= by_block[:n_chains].sum(1, keepdims=True)
    by_block[n_chains:, 0] = counts.stay
    place = np.arange(offsets[-1]) - offsets[:-1].repeat(lengths)
    along = by_block.T.repeat(lengths, 1) * (place >= [[0], [1], [2]])

    links = counts.links.astype(float)
    links[:, :n_chains] += _PRIOR_LINKS[0] / max(n_chains, 1)
    links[:, n_chains:] += _PRIOR_LINKS[1] / n_background
    among_background = links[n_chains:-1, n_chains:]
    # The background is reversible, so that it cannot stand in for a sequence.
    among_background[:] = (among_background + among_background.T) / 2
    np.fill_diagonal(among_background, 0)
    links /= links.sum(1, keepdims=True) + 1e-12
    links[:-1] *= 1 - by_block[:, :1]

    initial = (_CUT_OFF * (place < lengths.repeat(lengths) // 2) + _JUMP) / len(place)
    initial[offsets[:-1]] += links[-1]
    return Transitions(
        offsets, *(np.ascontiguousarray(part, np.float32) for part in (along, links[:-1], initial))
    )
