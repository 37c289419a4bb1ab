"""The forward-backward recursion for a CPU. `hmm/recursion.py` has it in torch, with its formulas.

These loops use the structure of the transitions: a step costs a few operations for each state, and
one for each pair of blocks. Rows are padded to whole vectors with states that cannot occur.
"""

from itertools import accumulate, pairwise

import numpy as np

from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.simd import (
    WIDTH,
    above,
    aligned,
    exp,
    full,
    highest,
    load,
    lowest_bit,
    maximum,
    padded,
    shifted,
    store,
    total,
)


def forward_backward(
    log_p: np.ndarray, offsets: np.ndarray, along: np.ndarray, links: np.ndarray, jump: float,
    initial: np.ndarray, pieces: np.ndarray, least_log: float, backward: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """log c, the padded posterior, and the `pairs` of `along` and of `links`."""
    (n_steps, n_states), n_blocks = log_p.shape, len(links)
    n_alphas = int((pieces[:, 3] - pieces[:, 0]).sum()) + 1 if backward else 1
    sizes = 4, 3, 3, len(initial), n_alphas, n_steps, backward * n_steps
    rows, edges = aligned(sum(sizes), n_states), list(accumulate(sizes, initial=0))
    moves, by_state, move_pairs, priors, alpha, p, posterior = (
        rows[a:b] for a, b in pairwise(edges)
    )
    rows[: edges[4] + 1] = 0
    moves[:3, :n_states], moves[3, :n_states], priors[:, :n_states] = along, jump, initial
    outward, inward, link_pairs, by_block = np.zeros(
        (4, n_blocks + 1, padded(n_blocks)), np.float32
    )
    outward[:-1, :n_blocks], inward[:-1, :n_blocks] = links, links.T

    (peak, scale) = np.ones((2, n_steps), np.float32)
    inverse = np.zeros(n_alphas, np.float32)
    _exponentiate(log_p, least_log, p, peak)
    shared = p, pieces, offsets.astype(np.uint32), moves, by_state, by_block, alpha, inverse
    _forward(*shared, outward[:-1], priors, scale)
    if backward:
        _backward(*shared, inward[:-1], posterior, move_pairs, link_pairs)
    return np.log(scale) + peak, posterior, move_pairs[:, :n_states], link_pairs[:-1, :n_blocks].T


@compiled
def _exponentiate(log_p: np.ndarray, least: float, p: np.ndarray, peak: np.ndarray) -> None:
    """p = exp(log p - peak), where `peak` is each step's highest."""
    whole = log_p.shape[1] // WIDTH
    for t in range(len(p)):
        store(p, t, p.shape[1] // WIDTH - 1, full(-np.inf))
        for v in range(whole):
            store(p, t, v, load(log_p, t, v))
        for s in range(whole * WIDTH, log_p.shape[1]):
            p[t, np.uint64(s)] = log_p[t, np.uint64(s)]
    for t in range(len(p)):
        top = load(p, t, 0)
        for v in range(1, p.shape[1] // WIDTH):
            top = maximum(top, load(p, t, v))
        peak[t] = highest(top)
    for t in range(len(p)):
        top = full(peak[t])
        for v in range(p.shape[1] // WIDTH):
            store(p, t, v, exp(maximum(load(p, t, v) - top, least)))


@compiled
def _forward(
    p: np.ndarray, pieces: np.ndarray, offsets: np.ndarray, moves: np.ndarray, by_state: np.ndarray,
    by_block: np.ndarray, alpha: np.ndarray, inverse: np.ndarray, links: np.ndarray,
    initial: np.ndarray, scale: np.ndarray,
) -> None:  # fmt: skip
    """Each step puts alpha c into the next row of `alpha`, if it has one, and 1 / c into `inverse`.

    `moves` are the probabilities of arriving by a stay, an advance, a skip and a jump.
    """
    row = 0
    for piece in range(len(pieces)):
        for t in range(pieces[piece, 0], pieces[piece, 3]):
            before, row = row, min(row + 1, len(alpha) - 1)
            for v in range(links.shape[1] // WIDTH):
                entering = full(0)
                for a in range(len(links)):
                    entering += load(links, a, v) * alpha[before, np.uint64(offsets[a + 1] - 1)]
                store(by_block, 0, v, entering)
            for b in range(len(links)):
                by_state[0, offsets[b]] = by_block[0, b]

            lower = full(0)
            mass = full(0)
            factor = inverse[before]
            is_first = t == pieces[piece, 0]
            for v in range(p.shape[1] // WIDTH):
                same = load(alpha, before, v)
                prior = same * load(moves, 0, v) + shifted(lower, same, -1) * load(moves, 1, v)
                prior += shifted(lower, same, -2) * load(moves, 2, v) + load(by_state, 0, v)
                prior = load(initial, piece, v) if is_first else prior * factor + load(moves, 3, v)
                joint = prior * load(p, t, v)
                store(alpha, row, v, joint)
                lower, mass = same, mass + joint
            c = total(mass)
            inverse[row] = np.float32(1) / c
            if pieces[piece, 1] <= t < pieces[piece, 2]:
                scale[t] = c


@compiled
def _backward(
    p: np.ndarray, pieces: np.ndarray, offsets: np.ndarray, moves: np.ndarray, by_state: np.ndarray,
    by_block: np.ndarray, alpha: np.ndarray, inverse: np.ndarray, inward: np.ndarray,
    posterior: np.ndarray, move_pairs: np.ndarray, link_pairs: np.ndarray,
) -> None:  # fmt: skip
    """`inward` and `link_pairs` are (to, from). `by_state[2]` is the next step's p beta / c."""
    end = len(alpha)
    for piece in range(len(pieces) - 1, -1, -1):
        first = pieces[piece, 1]
        last = pieces[piece, 2]
        stop = pieces[piece, 3]
        jump = full(0)
        # The step before the first that is kept only counts the transitions into that.
        for t in range(stop - 1, max(first - 1, pieces[piece, 0]) - 1, -1):
            row, is_last, is_kept = end - (stop - t), t == stop - 1, first <= t < last
            factor = inverse[row]
            counted = factor if t + 1 < last else np.float32(0)
            for a in range(len(inward)):
                by_block[1, a] = alpha[row, np.uint64(offsets[a + 1] - 1)] * counted
            for v in range(inward.shape[1] // WIDTH):
                leaving, ends = full(0), load(by_block, 1, v)
                for b in range(len(inward)):
                    arriving = full(by_state[2, offsets[b]])
                    leaving += load(inward, b, v) * arriving
                    store(link_pairs, b, v, load(link_pairs, b, v) + ends * arriving)
                store(by_block, 0, v, leaving)
            for a in range(len(inward)):
                by_state[1, np.uint64(offsets[a + 1] - 1)] = by_block[0, a]

            higher = advancing = skipping = anywhere = full(0)
            for v in range(p.shape[1] // WIDTH - 1, -1, -1):
                ahead, now = load(by_state, 2, v), load(alpha, row, v)
                advance, skip = ahead * load(moves, 1, v), ahead * load(moves, 2, v)
                beta = ahead * load(moves, 0, v) + shifted(advance, advancing, 1)
                beta += shifted(skip, skipping, 2) + load(by_state, 1, v) + jump
                beta = full(factor) if is_last else beta * factor
                if is_kept:
                    store(posterior, t, v, now * beta)
                now *= counted
                store(move_pairs, 0, v, load(move_pairs, 0, v) + now * ahead)
                store(move_pairs, 1, v, load(move_pairs, 1, v) + now * shifted(ahead, higher, 1))
                store(move_pairs, 2, v, load(move_pairs, 2, v) + now * shifted(ahead, higher, 2))
                beta *= load(p, t, v)
                store(by_state, 2, v, beta)
                higher, advancing, skipping = ahead, advance, skip
                anywhere += beta * load(moves, 3, v)
            jump = full(total(anywhere))
        end -= stop - pieces[piece, 0]


def entries_above(posterior: np.ndarray, n_states: int, least: float) -> tuple[np.ndarray, ...]:
    """The rows, columns and values above `least` in the first columns. Rows sum to at most 1."""
    n_states = min(n_states, posterior.shape[1])  # the loop checks no bounds
    if posterior.shape[1] % WIDTH or not posterior.flags.c_contiguous:
        posterior, given = np.zeros((len(posterior), padded(n_states)), np.float32), posterior
        posterior[:, :n_states] = given[:, :n_states]
    most = len(posterior) * min(n_states, int(1 / least) + 1) + 1
    (rows, columns), values = np.empty((2, most), np.int32), np.empty(most, np.float32)
    count = _fill_entries(posterior, n_states, np.float32(least), rows, columns, values)
    return rows[:count], columns[:count], values[:count]


@compiled
def _fill_entries(
    matrix: np.ndarray, n_columns: int, least: float, rows: np.ndarray, columns: np.ndarray,
    values: np.ndarray,
) -> int:  # fmt: skip
    count = 0
    for row in range(len(matrix)):
        for v in range(-(-n_columns // WIDTH)):
            bits = above(load(matrix, row, v), least)
            while bits:
                column, bits = WIDTH * v + lowest_bit(bits), bits & (bits - 1)
                rows[count] = row
                columns[count] = column
                values[count] = matrix[row, column]
                count += column < n_columns and count + 1 < len(rows)
    return count
