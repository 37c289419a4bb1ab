"""The recursions over a chain's states: the best paths, their scores, and the expected timing."""

from collections.abc import Iterable

import numpy as np

from convseq.core.binned.tally import Tally
from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.lanes import LANES, larger, room, straddling, tiled

# In nats, the cost of moving 0, 1, 2 or 3 states in one step. Halts and bursts of speed are
# allowed, and must be paid for with evidence.
_MOVE_COSTS = (1.2, 0.0, 1.2, 3.6)
UNIT_CAP = 6.0  # nats; the most that one unit can say for or against one event
LEAST_SCORE = 2.0  # nats; weaker passages are not even candidates
_SLACK = 3  # steps by which the expected path may outrun the best one at each end
_NEVER = -1e30
_TINY = 1e-100  # keeps products of chances from vanishing


def best_paths(
    fit: np.ndarray, per_step: np.ndarray, firsts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 2) steps of the best passages, and the state of each step within them.

    `fit` is (steps, states), padded to whole tiles, and range r begins at step ``firsts[r]``.
    At the edge of a range, up to half of the chain may be cut off.
    """
    n_states, rows = len(per_step), room(2, LANES + len(per_step)) + _NEVER
    # Scores are relative to the best path now in the background, which is the state before 0.
    rows[0, LANES - 1 : LANES - 1 + max(n_states // 2, 1)] = -LEAST_SCORE
    rows[1, LANES : LANES + n_states] = per_step
    scores = np.empty((len(fit) + 1, rows.shape[1]), np.float32)
    path, spans = np.empty(len(fit), np.int16), np.empty((len(fit), 2), np.int64)
    count = _viterbi(fit, rows[0], rows[1], n_states, firsts, scores, path, spans)
    return spans[:count][::-1].copy(), path


@compiled
def _viterbi(
    fit: np.ndarray, opening: np.ndarray, per_step: np.ndarray, n_states: int, firsts: np.ndarray,
    scores: np.ndarray, path: np.ndarray, spans: np.ndarray,
) -> int:  # fmt: skip
    """Fills in `path` and the `spans`, last first, and returns their number.

    Row t of `scores` is what step t starts from. A row's first tile is for the background.
    """
    fits, silence, start, tiles = tiled(fit), tiled(per_step), tiled(opening), tiled(scores)
    (stay, _, skip, leap), count = _MOVE_COSTS, 0
    for index in range(len(firsts) - 2, -1, -1):
        first, last = firsts[index], firsts[index + 1]
        for tile in range(len(start)):
            tiles[first, tile] = start[tile]
        for step in range(first, last):
            before, now, plain = tiles[step], tiles[step + 1], scores[step + 1][LANES:]
            now[0] = lower = start[0]
            for tile in range(1, len(now)):
                same = before[tile]
                near = larger(straddling(lower, same, -1), same - stay)
                far = larger(straddling(lower, same, -2) - skip, straddling(lower, same, -3) - leap)
                now[tile], lower = larger(near, far) + (fits[step, tile - 1] + silence[tile]), same
            end = n_states - 1
            for state in range(n_states // 2 if step == last - 1 else end, end):
                end = state if plain[state] > plain[end] else end
            gain = plain[end]
            path[step] = end if gain > 0 else -1
            for tile in range(1, len(now) if gain > 0 else 0):
                now[tile] -= gain
        step = last - 1
        while step >= first:
            state, spans[count, 1] = int(path[step]), step + 1
            if state < 0:
                step -= 1
                continue
            while state >= 0 and step >= first:
                path[step], move, best = state, 1, float(scores[step, LANES + state - 1])
                for own in range(len(_MOVE_COSTS)):
                    score = scores[step, LANES + state - own] - _MOVE_COSTS[own]
                    move, best = own if score > best else move, max(score, best)
                state, step = state - move, step - 1
            spans[count, 0], count = step + 1, count + 1
    return count


def capped_scores(
    spikes: Tally, path: np.ndarray, spans: np.ndarray, tables: Iterable[np.ndarray]
) -> np.ndarray:
    """Each passage's log-likelihood ratio, unit by unit, from a chain's `Evidence`.

    Changes of pace are paid for with evidence, so their cost shrinks as that is capped.
    """
    scores, (per_spike, per_step) = np.zeros(len(spans)), (table.T.copy() for table in tables)
    _score(
        spikes.rows,
        spikes.starts,
        path,
        spans,
        per_spike,
        per_step,
        np.zeros(spikes.n_rows),
        scores,
    )
    return scores


@compiled
def _score(
    rows: np.ndarray, starts: np.ndarray, path: np.ndarray, spans: np.ndarray,
    per_spike: np.ndarray, per_step: np.ndarray, parts: np.ndarray, scores: np.ndarray,
) -> None:  # fmt: skip
    for event in range(len(spans)):
        cost, capped, whole = 0.0, 0.0, 0.0
        for step in range(spans[event, 0], spans[event, 1]):
            state = path[step]
            for row in range(len(parts)):
                parts[row] += per_step[state, row]
            for spike in range(starts[step], starts[step + 1]):
                parts[rows[spike]] += per_spike[state, rows[spike]]
            if step > spans[event, 0]:
                cost += _MOVE_COSTS[min(max(state - path[step - 1], 0), 3)]
        for row in range(len(parts)):
            capped += min(max(parts[row], -UNIT_CAP), UNIT_CAP)
            whole += parts[row]
            parts[row] = 0
        scores[event] = capped * (1 - cost / max(whole, cost + LEAST_SCORE))


def expected_knots(
    fit: np.ndarray, per_step: np.ndarray, spans: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """The mean, over all paths near each span, of the step at which each state is entered.

    The chain gets a background state at each end. States that an edge cuts off go on at pace 1.
    """
    n_states = len(per_step)
    states, half, at_edge = np.arange(n_states + 2), n_states // 2, spans == limits
    chances = np.exp(-np.array(_MOVE_COSTS)) * (states[:, None] + np.arange(4) < len(states))
    chances[[0, -1], 0] = 1
    wide = np.clip(spans + np.array([-_SLACK, _SLACK]), limits[:, :1], limits[:, 1:])
    # Row 0 is the states in which a path may begin, and row 1 those in which it may end.
    ends = np.stack(
        [
            states < np.where(at_edge[:, :1], half, 1),
            states >= np.where(at_edge[:, 1:], half + 1, n_states),
        ],
        1,
    ).astype(float)
    work = np.zeros((2, np.diff(wide).max(initial=0) + 2, len(states) + len(_MOVE_COSTS)))
    time = np.zeros((len(spans), len(states)))
    _posteriors(fit, per_step, chances, wide, work[0], work[1], ends, time)
    opening, closing = (ends @ states).T[..., None]
    cut = wide == limits
    early = np.maximum(opening - 1 - states[:-1], 0) * cut[:, :1]
    late = np.maximum(states[:-1] - closing, 0) * cut[:, 1:]
    entry_times: np.ndarray = wide[:, :1] + time.cumsum(1)[:, :-1] - early + late
    return entry_times


@compiled
def _posteriors(
    fit: np.ndarray, per_step: np.ndarray, chances: np.ndarray, spans: np.ndarray,
    likely: np.ndarray, belief: np.ndarray, ends: np.ndarray, time: np.ndarray,
) -> None:  # fmt: skip
    """Sum each span's `time` in each state, and turn its `ends` into the posteriors there."""
    size, n_moves = chances.shape
    for event in range(len(spans)):
        first, count = spans[event, 0], spans[event, 1] - spans[event, 0]
        future, ahead = belief[-1], likely[-1]
        for state in range(size):
            belief[0, state], future[state] = ends[event, 0, state], ends[event, 1, state]
        for step in range(count):
            best, total, own, now = 0.0, _TINY, likely[step], belief[step + 1]
            for state in range(size):
                inside = 0 < state < size - 1
                own[state] = fit[first + step, state - 1] + per_step[state - 1] if inside else 0.0
                best, now[state] = max(best, own[state]), 0
            for state in range(size):
                for move in range(n_moves):
                    now[state + move] += belief[step, state] * chances[state, move]
                own[state] = np.exp(max(own[state] - best, -60.0))
                now[state] *= own[state]
                total += now[state]
            for state in range(size):
                now[state] = now[state] / total + _TINY
        for step in range(count - 1, -1, -1):
            total, later, now = 0.0, _TINY, belief[step + 1]
            for state in range(size):
                now[state], ahead[state] = (
                    now[state] * future[state],
                    future[state] * likely[step, state],
                )
                total, later = total + now[state], later + ahead[state]
            for state in range(size):
                now[state] /= total
                time[event, state] += now[state]
                future[state] = _TINY
                for move in range(n_moves):
                    future[state] += ahead[state + move] * chances[state, move] / later
        for state in range(size):
            ends[event, 0, state], ends[event, 1, state] = belief[1, state], belief[count, state]
