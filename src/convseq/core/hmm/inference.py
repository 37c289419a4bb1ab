"""One pass of the joint model over some counts: which states hold each step, and how well."""

from typing import NamedTuple

import numpy as np

from convseq.core.hmm import recursions
from convseq.core.hmm.recursions import LEAST_SHARE
from convseq.core.hmm.transitions import Graph
from convseq.core.runtime.lanes import LANES, room
from convseq.core.runtime.threads import share_out

_PIECE = 640  # steps that are read at a time, so that their beliefs stay in the cache
_MARGIN = 40  # steps on each side of a piece, by which the model has forgotten how it began
_SPARE_ROWS = 5
_WORTH_A_CORE = 400_000  # steps times states


class Likelihood(NamedTuple):
    """The states' log-likelihoods in each step, as sums of rows of a table, four at a time.

    Step t has the fours from ``starts[t]`` to ``starts[t + 1]`` of `rows`, each row times its
    entry in `values`. It has at least one, and `opens` a range or not.
    """

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    table: np.ndarray
    opens: np.ndarray


class Claims(NamedTuple):
    """The shares of steps that states hold, in time order."""

    steps: np.ndarray
    states: np.ndarray
    shares: np.ndarray


class Posterior(NamedTuple):
    """`evidence` is each step's log-likelihood ratio, given the past, against the mean rates.

    The chains' states have `claims`, and `resting` is each background state's share of each step,
    padded to whole tiles. `taken` counts the stays, advances and skips from each state, and
    `links` the steps from each block to each. Its last row counts how ranges began.
    """

    evidence: np.ndarray
    claims: Claims
    resting: np.ndarray
    taken: np.ndarray
    links: np.ndarray


def read(data: Likelihood, graph: Graph, n_chains: int) -> Posterior:
    n_steps, n_blocks, size = len(data.opens), len(graph.firsts), graph.chances.shape[1]
    margin = max(_MARGIN, int((graph.lasts - graph.firsts).max()))
    count = max(round(n_steps * _MARGIN / (_PIECE * margin)), 1)
    kept = (np.arange(count)[:, None] + np.arange(2)) * n_steps // count
    spans = np.minimum(np.maximum(kept + np.array([-margin, margin]), 0), n_steps)
    scale, best = np.empty((2, n_steps), np.float32)
    by_step = scale, best, room(n_steps, n_blocks - n_chains)
    taken, links = room(count, 3, size), room(count, n_blocks, n_blocks + 1)
    model = tuple(data), tuple(graph), int(graph.firsts[n_chains])

    def read_some(own: slice) -> Claims:
        most = int((kept[own, 1] - kept[own, 0]).sum() / LEAST_SHARE) + 1
        claims = np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most, np.float32)
        work, by_span = _work(n_steps // count + 2 * margin + 1, size), (taken[own], links[own])
        made = recursions.both_ways(*model, spans[own], kept[own], work, by_step, by_span, claims)
        return Claims(*(column[:made] for column in claims))

    parts = share_out(read_some, count, n_steps * (size + 2 * LANES) // _WORTH_A_CORE)
    claims = Claims(*map(np.concatenate, zip(*parts, strict=True)))
    links = links.sum(0)[:, : n_blocks + 1].T
    return Posterior(np.log(scale) + best, claims, by_step[2], taken.sum(0), links)


def evidence_in(data: Likelihood, graph: Graph, spans: np.ndarray) -> np.ndarray:
    """The evidence of each step of the spans, end to end. Each span is read by itself."""
    scale, best = np.empty((2, (spans[:, 1] - spans[:, 0]).sum()), np.float32)
    work = _work(1, graph.chances.shape[1])
    recursions.forward(tuple(data), tuple(graph), spans, work, scale, best)
    answer: np.ndarray = np.log(scale) + best
    return answer


def _work(n_steps: int, size: int) -> tuple[np.ndarray, ...]:
    return (
        room(n_steps, size),
        room(n_steps, size + LANES),
        room(_SPARE_ROWS, size + 1),
        room(2, n_steps),
    )
