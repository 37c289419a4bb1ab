"""The forward and backward recursions of the joint model, as compiled loops.

`data` are the fields of a `Likelihood`, and `graph` those of a `Graph`. `work` is room for each
step's likelihoods, as shares of the best, for its beliefs, and for some rows more.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from convseq.core.runtime.compiled import compiled, inner
from convseq.core.runtime.lanes import (
    LANES,
    exp,
    highest,
    lanes_above,
    larger,
    spread,
    straddling,
    tiled,
    total,
)

LEAST_SHARE = 0.02  # of a step, below which a state's claim to it is dropped
_LEAST_LOG = -25.0  # relative to a step's best state; it keeps products within float32
Arrays = tuple[np.ndarray, ...]


@compiled
def forward(
    data: Arrays,
    graph: Arrays,
    spans: np.ndarray,
    work: Arrays,
    scale: np.ndarray,
    best: np.ndarray,
) -> None:
    """Each step's likelihood given its span's past is ``scale * exp(best)``, laid end to end.

    The beliefs of a step sum to its scale. With one row of `work`, none are kept.
    """
    starts, rows, values, logs, opens = data
    tiles, firsts, lasts, chances, hub, _ = graph
    plain, flow, entering = work[1], work[2][0], work[2][1]
    table, likely, belief, chance = tiled(logs), tiled(work[0]), tiled(plain), tiled(chances)
    links, flows, entries = tiled(hub), tiled(flow), tiled(entering)
    done, row, inverse, zero = 0, 0, np.float32(1), spread(0)
    for span in range(len(spans)):
        for step in range(spans[span, 0], spans[span, 1]):
            before, row = row, min(step - spans[span, 0], len(likely) - 1)
            now, past, own, top = belief[row], belief[before], likely[row], spread(-np.inf)
            for four in range(starts[step], starts[step + 1]):
                unit, count = rows[four], values[four]
                a, b, c, d = table[unit[0]], table[unit[1]], table[unit[2]], table[unit[3]]
                p, q, r, s = count[0], count[1], count[2], count[3]
                top, begun = spread(-np.inf), spread(four > starts[step])
                for tile in tiles:
                    more = (a[tile] * p + b[tile] * q) + (c[tile] * r + d[tile] * s)
                    own[tile] = summed = own[tile] * begun + more
                    top = larger(top, summed)
            best[done] = peak = highest(top)

            for column in range(links.shape[1]):
                arriving = zero
                for source in range(len(lasts)):
                    arriving += links[source, column] * plain[before, lasts[source]]
                flows[column] = arriving
            for block in range(len(firsts)):
                entering[firsts[block]] = flow[block]

            lower, mass = zero, zero
            afresh = 4 if opens[step] else 5 if step == spans[span, 0] else 0  # a row of `chances`
            for tile in tiles:
                same = past[tile]
                prior = same * chance[0, tile] + straddling(lower, same, -1) * chance[1, tile]
                prior += straddling(lower, same, -2) * chance[2, tile] + entries[tile]
                prior = prior * inverse + chance[3, tile]
                if afresh:
                    prior = chance[afresh, tile]
                own[tile] = share = exp(larger(own[tile] - peak, _LEAST_LOG))
                now[tile] = held = prior * share
                lower, mass = same, mass + held
            scale[done] = total(mass)
            inverse, done = np.float32(1) / scale[done], done + 1


@inner
def _backward(
    opens: np.ndarray, graph: Arrays, work: Arrays, scale: np.ndarray, first: int, last: int,
    moved: np.ndarray, linked: np.ndarray,
) -> None:  # fmt: skip
    """Turn the beliefs from `first` on into posteriors, and count what is taken before `last`."""
    _, firsts, lasts, chances, _, hub = graph
    plain, spare = work[1], work[2]
    flow, leaving, ends, onward = spare[0], spare[2], spare[3], spare[4]
    likely, belief, chance, links = tiled(work[0]), tiled(plain), tiled(chances), tiled(hub)
    flows, exits, endings, ahead = tiled(flow), tiled(leaving), tiled(ends), tiled(onward)
    taken, used, zero, jump = tiled(moved), tiled(linked), spread(0), np.float32(0)
    for step in range(len(opens) - 1, max(first - 2, -1), -1):
        closes, inverse = step == len(opens) - 1 or opens[step + 1], np.float32(1) / scale[step]
        counted = np.float32(0) if closes or step + 1 >= last else inverse
        for source in range(len(lasts)):
            ends[source] = plain[step, lasts[source]] * counted
        for column in range(links.shape[1]):
            linking, ending = zero, endings[column]
            for block in range(len(firsts)):
                share = links[block, column] * onward[firsts[block]]
                used[block, column] += share * ending
                linking += share
            flows[column] = linking
        for source in range(len(lasts)):
            leaving[lasts[source]] = flow[source]

        now, own, advancing, skipping, anywhere = belief[step], likely[step], zero, zero, zero
        for tile in range(chance.shape[1] - 1, -1, -1):
            advance, skip = ahead[tile] * chance[1, tile], ahead[tile] * chance[2, tile]
            stayed, held = ahead[tile] * chance[0, tile], now[tile]
            advanced, skipped = straddling(advance, advancing, 1), straddling(skip, skipping, 2)
            taken[0, tile] += stayed * (held * counted)
            taken[1, tile] += advanced * (held * counted)
            taken[2, tile] += skipped * (held * counted)
            future = spread(1) if closes else stayed + advanced + skipped + jump + exits[tile]
            now[tile] = held * (future * inverse)
            ahead[tile] = seen = own[tile] * (future * inverse)
            advancing, skipping, anywhere = advance, skip, anywhere + seen * chance[3, tile]
        jump = total(anywhere)
        for block in range(len(firsts) if opens[step] and first <= step < last else 0):
            linked[block, len(lasts)] += plain[step, firsts[block]]


@compiled
def both_ways(
    data: Arrays, graph: Arrays, chained: int, spans: np.ndarray, kept: np.ndarray, work: Arrays,
    by_step: Arrays, by_span: Arrays, claims: Arrays,
) -> int:  # fmt: skip
    """Read each span, and fill in a `Posterior` for the steps of it that are `kept`.

    The first `chained` states are those of chains. Returns the number of their claims.
    """
    (scales, bests, resting), (moved, linked), (steps, states, shares) = by_step, by_span, claims
    plain, scale, best, count = work[1], work[3][0], work[3][1], 0
    belief, background = tiled(plain), tiled(resting)
    for span in range(len(spans)):
        start, first, last = spans[span, 0], kept[span, 0], kept[span, 1]
        forward(data, graph, spans[span : span + 1], work, scale, best)
        opens = data[4][start : spans[span, 1]]
        _backward(opens, graph, work, scale, first - start, last - start, moved[span], linked[span])
        for step in range(first, last):
            row = step - start
            scales[step], bests[step], own = scale[row], best[row], tiled(plain[row][chained:])
            for tile in range(background.shape[1]):
                background[step, tile] = own[tile]
            for tile in range(-(-chained // LANES)):
                marks = np.int64(lanes_above(belief[row, tile], LEAST_SHARE))
                while marks:
                    state, marks = tile * LANES + trailing_zeros(marks), marks & (marks - 1)
                    steps[count], states[count], shares[count] = step, state, plain[row, state]
                    count += state < chained
    return count
