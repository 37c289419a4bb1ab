"""The E-step: the posterior over states, and the log-likelihood.

Long ranges are cut into pieces that overlap by a margin, within which the model forgets how a
piece began. The pieces then fit a CPU's cache, and a GPU takes them side by side.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convseq.core.binned.ranges import ragged_range
from convseq.core.hmm import recursion
from convseq.core.hmm.transitions import Transitions
from convseq.core.runtime import recursion_loops
from convseq.core.runtime.devices import floats
from convseq.core.runtime.threads import checkpoint, parallel_map

LEAST_PROBABILITY = 0.02  # below which a state is left out of a sparse posterior
_LEAST_LOG = -25.0  # relative to a step's likeliest state; it keeps products within float32
_MARGIN = 40  # steps on each side of a piece, or the longest chain's if that is more
_MARGINS_PER_PIECE = 16
_BATCH_CELLS = {"cpu": 2**19, "gpu": 2**25}  # steps times states at a time

# The (steps, states) log-likelihoods of a slice of steps, on a device.
Emission = Callable[[slice], Tensor]


class Sparse(NamedTuple):
    """The entries of a (steps, states) posterior that matter, in time order."""

    steps: np.ndarray
    states: np.ndarray
    probabilities: np.ndarray


class Posterior(NamedTuple):
    """`log_likelihood` is each step's, given its past and relative to the baseline rates.

    `chains` is the posterior of the chains' states, and `background` is (steps, its states).
    `along` and `links` are the expected numbers of the transitions of those names. The last row of
    `links` counts how ranges began.
    """

    log_likelihood: np.ndarray
    chains: Sparse
    background: np.ndarray
    along: np.ndarray
    links: np.ndarray


def infer(
    emission: Emission,
    transitions: Transitions,
    n_chains: int,
    firsts: np.ndarray,
    device: torch.device,
) -> Posterior:
    """The posterior in ranges that begin at the steps `firsts`, the last of which is the end."""
    offsets, n_states = transitions.offsets, len(transitions.initial)
    batch_steps = _BATCH_CELLS["cpu" if device.type == "cpu" else "gpu"] // n_states
    margin = _margin(transitions)
    length = max(_MARGINS_PER_PIECE * margin, batch_steps if device.type == "cpu" else 0)
    pieces, opens = pieces_of(firsts, length, margin)
    initial = np.where(opens[:, None], transitions.initial, transitions.midway)
    n_chained = int(offsets[n_chains])

    def infer_batch(batch: slice) -> Posterior:
        checkpoint(0)
        start, first, last, stop = *pieces[batch.start, :2], *pieces[batch.stop - 1, 2:]
        log_likelihood, posterior, along, links = forward_backward(
            emission(slice(start, stop)), transitions, initial[batch], pieces[batch] - start
        )
        began = posterior[pieces[batch][opens[batch], 0] - start].sum(0)[offsets[:-1]]
        kept = slice(first - start, last - start)
        chains = sparse(posterior[kept], n_chained, int(first))
        background = posterior[kept, n_chained:n_states].copy()
        return Posterior(log_likelihood[kept], chains, background, along, np.vstack([links, began]))

    batches = (pieces[:, 1] + pieces[:, 2]) // (2 * max(batch_steps, 1))
    edges = [0, *(np.flatnonzero(batches[1:] != batches[:-1]) + 1).tolist(), len(pieces)]
    parts = parallel_map(infer_batch, (slice(*pair) for pair in pairwise(edges)))
    log_likelihood, chains, background, along, links = zip(*parts, strict=True)
    return Posterior(
        np.concatenate(log_likelihood),
        Sparse(*map(np.concatenate, zip(*chains, strict=True))),
        np.concatenate(background),
        np.add.reduce(along),
        np.add.reduce(links),
    )


def _margin(transitions: Transitions) -> int:
    return max(_MARGIN, int((transitions.offsets[1:] - transitions.offsets[:-1]).max()))


def pieces_of(firsts: np.ndarray, length: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """Pieces as the recursion takes them, and whether each begins its range."""
    sizes = firsts[1:] - firsts[:-1]
    counts = -(-sizes // length)
    place, owner = ragged_range(0 * counts, counts)
    edges = (place[:, None] + [0, 0, 1, 1]) * sizes[owner, None] // counts[owner, None]
    edges = np.minimum(np.maximum(edges + margin * np.array([-1, 0, 0, 1]), 0), sizes[owner, None])
    return firsts[owner, None] + edges, place == 0


def sparse(posterior: np.ndarray, n_states: int, first_step: int = 0) -> Sparse:
    """Of the first `n_states` states."""
    steps, states, values = recursion_loops.entries_above(posterior, n_states, LEAST_PROBABILITY)
    return Sparse(first_step + steps, states, values)


def log_likelihood_of(
    log_emission: Tensor, transitions: Transitions, lengths: np.ndarray
) -> np.ndarray:
    """Each step's, in spans of these lengths that lie end to end and may begin in any state."""
    firsts, margin = np.append(0, lengths.cumsum()), _margin(transitions)
    pieces, _ = pieces_of(
        firsts, firsts[-1] if log_emission.is_cpu else _MARGINS_PER_PIECE * margin, margin
    )
    initial = transitions.midway[None].repeat(len(pieces), 0)
    return forward_backward(log_emission, transitions, initial, pieces, backward=False)[0]


def forward_backward(
    log_emission: Tensor,
    transitions: Transitions,
    initial: np.ndarray,
    pieces: np.ndarray,
    backward: bool = True,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each step's log-likelihood and posterior, and the expected moves along and between blocks.

    `initial` and `pieces` are as in `recursion`. The posterior may have further, empty columns.
    """
    body = on_cpu if log_emission.is_cpu else on_any_device
    log_likelihood, posterior, along, links = body(
        log_emission, transitions, initial, pieces, backward
    )
    along[1, 1:], along[2, 2:] = along[1, :-1].copy(), along[2, :-2].copy()  # by where they arrive
    return log_likelihood, posterior, along * transitions.along, links * transitions.links


def on_cpu(
    log_emission: Tensor, transitions: Transitions, initial: np.ndarray, pieces: np.ndarray,
    backward: bool,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    arguments = *transitions[:3], transitions.jump, initial, pieces, _LEAST_LOG, backward
    return recursion_loops.forward_backward(log_emission.numpy(), *arguments)


def on_any_device(
    log_emission: Tensor, transitions: Transitions, initial: np.ndarray, pieces: np.ndarray,
    backward: bool,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    matrix, prior = (floats(part, log_emission.device) for part in (transitions.matrix(), initial))
    found = recursion.forward_backward(log_emission, matrix, prior, pieces, _LEAST_LOG, backward)
    log_likelihood, posterior, pairs = (tensor.cpu().numpy() for tensor in found)
    along = np.array([np.pad(pairs, (0, move)).diagonal(move) for move in range(3)])
    offsets = transitions.offsets
    return log_likelihood, posterior, along, pairs[np.ix_(offsets[1:] - 1, offsets[:-1])]
