"""The forward and backward recursions of the joint model, and the reading of their answer.

States lie end to end in blocks, each a chain or one background state. Block b has the states from
``offsets[b]`` to ``offsets[b + 1]``. ``moves[m, s]`` is the chance of arriving in state s from m
states before it. ``hub[a, b]`` is the chance of going from the last state of a to the first of b.
"""

import numpy as np

from convseq.core.kernel.compiled import compiled, vectorised

_JUMP = 1e-10  # the chance, in each step, of a jump to anywhere; no brief burst can pay for it
_NEGLIGIBLE = 1e-6
_LANES = 32  # a loop over a multiple of this has no slow remainder
LEAST_SHARE = 0.02  # of a step, below which a state's claim to it is dropped


@vectorised
def forward(
    likely: np.ndarray,
    opens: np.ndarray,
    offsets: np.ndarray,
    moves: np.ndarray,
    hub: np.ndarray,
    start: np.ndarray,
    belief: np.ndarray,
) -> np.ndarray:
    """Fills in the belief in each state given the past. Returns each step's likelihood."""
    size, n_blocks, wide = likely.shape[1], len(hub), _widened(hub)
    scale, jump = np.zeros(len(likely), np.float32), np.float32(_JUMP / size)
    past, flow = np.zeros(size + 2, np.float32), np.zeros(wide.shape[1], np.float32)
    same, former, earlier, prior = past[2:], past[1:], past, np.zeros(size, np.float32)
    stay, advance, skip = moves[0], moves[1], moves[2]
    for step in range(len(likely)):
        if opens[step]:
            for s in range(size):
                prior[s] = start[s] + jump
        else:
            for s in range(size):
                prior[s] = same[s] * stay[s] + former[s] * advance[s] + earlier[s] * skip[s] + jump
            for source in range(n_blocks):
                mass = former[offsets[source + 1]]
                if mass > _NEGLIGIBLE:
                    for block in range(len(flow)):
                        flow[block] += mass * wide[source, block]
            for block in range(n_blocks):
                prior[offsets[block]] += flow[block]
                flow[block] = 0
        total = np.float32(0)
        for s in range(size):
            prior[s] *= likely[step, s]
            total += prior[s]
        scale[step], inverse = total, np.float32(1) / total
        for s in range(size):
            belief[step, s] = same[s] = prior[s] * inverse
    return scale


@vectorised
def backward(
    likely: np.ndarray,
    opens: np.ndarray,
    offsets: np.ndarray,
    moves: np.ndarray,
    hub: np.ndarray,
    scale: np.ndarray,
    belief: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Turns the beliefs into posteriors. Returns how often each move and each link was taken.

    Moves are counted at the state that they leave. The links' last row counts how ranges began.
    """
    size, n_blocks, wide = likely.shape[1], len(hub), _widened(hub)
    taken, onward = np.zeros((3, size), np.float32), np.zeros((3, size), np.float32)
    links = np.zeros((n_blocks + 1, wide.shape[1]), np.float32)
    future, ahead = np.zeros(size, np.float32), np.zeros(size + 2, np.float32)
    next_, over, entries = ahead[1:], ahead[2:], np.zeros(wide.shape[1], np.float32)
    for move in range(3):
        for s in range(size - move):
            onward[move, s] = moves[move, s + move]
    stay, advance, skip = onward[0], onward[1], onward[2]
    stayed, advanced, skipped = taken[0], taken[1], taken[2]
    # Each loop touches few arrays, or it would not be given vector instructions.
    for step in range(len(likely) - 1, -1, -1):
        if step == len(likely) - 1 or opens[step + 1]:
            for s in range(size):
                future[s] = 1
        for s in range(size):
            belief[step, s] *= future[s]
        if opens[step]:
            for block in range(n_blocks):
                links[n_blocks, block] += belief[step, offsets[block]]
            continue
        before, inverse, anywhere = belief[step - 1], np.float32(1) / scale[step], np.float32(0)
        for s in range(size):
            ahead[s] = future[s] * likely[step, s] * inverse
            anywhere += ahead[s]
        jump = anywhere * np.float32(_JUMP / size)
        for s in range(size):
            future[s] = stay[s] * ahead[s] + advance[s] * next_[s] + skip[s] * over[s] + jump
        for s in range(size):
            stayed[s] += ahead[s] * before[s]
        for s in range(size):
            advanced[s] += next_[s] * before[s]
        for s in range(size):
            skipped[s] += over[s] * before[s]
        for block in range(n_blocks):
            entries[block] = ahead[offsets[block]]
        for source in range(n_blocks):
            last, total = offsets[source + 1] - 1, np.float32(0)
            mass = before[last]
            if mass > _NEGLIGIBLE:
                for block in range(len(entries)):
                    flow = wide[source, block] * entries[block]
                    links[source, block] += mass * flow
                    total += flow
                future[last] += total
    for move in range(3):
        for s in range(size):
            taken[move, s] *= onward[move, s]
    return taken, links[:, :n_blocks]


@compiled
def _widened(hub: np.ndarray) -> np.ndarray:
    wide = np.zeros((len(hub), -(-len(hub) // _LANES) * _LANES), np.float32)
    for source in range(len(hub)):
        for block in range(len(hub)):
            wide[source, block] = hub[source, block]
    return wide


@vectorised
def claims(
    posterior: np.ndarray, offsets: np.ndarray, n_chains: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each step, the chain that most likely holds it (or `n_chains`), and its mean state there.

    Also the (n, 2) steps and states of all chains' claims that matter, and each one's share.
    """
    holder, place = np.zeros(len(posterior), np.int32), np.zeros(len(posterior), np.float32)
    room, count = 16 * len(posterior), 0
    cells, shares = np.zeros((room, 2), np.int32), np.zeros(room, np.float32)
    for step in range(len(posterior)):
        now, best = posterior[step], np.float32(0)
        for s in range(offsets[n_chains], len(now)):
            best += now[s]
        holder[step] = n_chains
        for chain in range(n_chains):
            own, mass = now[offsets[chain] : offsets[chain + 1]], np.float32(0)
            for s in range(len(own)):
                mass += own[s]
            for s in range(len(own) if mass > LEAST_SHARE else 0):
                if own[s] > LEAST_SHARE and count < room:
                    cells[count, 0], cells[count, 1], shares[count] = (
                        step,
                        offsets[chain] + s,
                        own[s],
                    )
                    count += 1
            if mass > best:
                best, holder[step], place[step] = mass, chain, _place(own)
    return holder, place, cells[:count], shares[:count]


@compiled
def _place(belief: np.ndarray) -> float:
    """The mean of the states within half a chain of the likeliest.

    Where a chain follows itself both of its ends are likely, and its middle is not.
    """
    mode, mass, moment = 0, 0.0, 0.0
    for s in range(len(belief)):
        if belief[s] > belief[mode]:
            mode = s
    for s in range(len(belief)):
        if 2 * abs(s - mode) <= len(belief):
            mass, moment = mass + belief[s], moment + belief[s] * s
    return moment / mass


@compiled
def fill_knots(place: np.ndarray, spans: np.ndarray, knots: np.ndarray) -> None:
    """Fills in when each span's mean state passes the start of each state that it reaches."""
    n_states = knots.shape[1] - 1
    for event in range(len(spans)):
        first, last = spans[event, 0], spans[event, 1]
        reached, when = float(place[first]) if place[first] > 1.5 else 0.0, float(first)
        state = int(np.ceil(reached))
        for step in range(first, last + 1):
            if step < last:
                further, time = max(place[step] + 0.5, reached + 1e-3), step + 0.5
            else:
                further = max(n_states, reached + 1e-3) if reached > n_states - 2 else reached + 0.5
                time = float(last)
            while state <= min(n_states, further):
                knots[event, state] = when + (time - when) * (state - reached) / (further - reached)
                state += 1
            reached, when = further, time
