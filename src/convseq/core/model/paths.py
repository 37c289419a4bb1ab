"""The recursions over a chain's states: the best paths, their scores, and the expected timing."""

import numpy as np

from convseq.core.kernel.compiled import compiled

# In nats, the cost of moving 0, 1, 2 or 3 states in one step. Halts and bursts of speed are
# allowed, and must be paid for with evidence.
_MOVE_COSTS = (1.2, 0.0, 1.2, 3.6)
UNIT_CAP = 6.0  # nats; the most that one unit can say for or against one event
LEAST_SCORE = 2.0  # nats; weaker passages are not even candidates
_SLACK = 3  # steps by which the expected path may outrun the best one at each end
_NEVER = -1e30
_TINY = 1e-100  # keeps products of chances from vanishing


@compiled
def best_paths(
    fit: np.ndarray, per_step: np.ndarray, firsts: np.ndarray, moves: np.ndarray, path: np.ndarray
) -> np.ndarray:
    """Viterbi's algorithm. Fills in `path`, and returns passages' ends and starts, last first.

    `moves` is room to work in. At the edge of a range, up to half of the chain may be cut off.
    """
    n_states, count = fit.shape[1], 0
    half, spans = n_states // 2, np.zeros(2 * len(fit), np.int32)
    stay, _, skip, leap = _MOVE_COSTS
    # Scores are relative to the best path now in the background, which is the state before 0.
    before, now = np.zeros(n_states + 3), np.zeros(n_states)
    for index in range(len(firsts) - 2, -1, -1):
        first, last = firsts[index], firsts[index + 1]
        for state in range(n_states + 3):
            before[state] = -LEAST_SCORE if 2 <= state < 2 + max(half, 1) else _NEVER
        for step in range(first, last):
            scores, chosen = fit[step], moves[step]
            for state in range(n_states):
                best, move = before[state + 2], 1
                if before[state + 3] - stay > best:
                    best, move = before[state + 3] - stay, 0
                if before[state + 1] - skip > best:
                    best, move = before[state + 1] - skip, 2
                if before[state] - leap > best:
                    best, move = before[state] - leap, 3
                now[state], chosen[state] = best + scores[state] + per_step[state], move
            end = n_states - 1
            for state in range(half if step == last - 1 else end, end):
                end = state if now[state] > now[end] else end
            gain, path[step] = max(now[end], 0.0), end if now[end] > 0 else -1
            for state in range(n_states):
                before[state + 3] = now[state] - gain
        step = last - 1
        while step >= first:
            state, spans[count] = int(path[step]), step + 1
            if state < 0:
                step -= 1
                continue
            while state >= 0 and step >= first:
                path[step] = state
                state -= moves[step, state]
                step -= 1
            spans[count + 1] = step + 1
            count += 2
    return spans[:count]


@compiled
def capped_scores(
    rows: np.ndarray,
    starts: np.ndarray,
    path: np.ndarray,
    spans: np.ndarray,
    per_spike: np.ndarray,
    per_step: np.ndarray,
) -> np.ndarray:
    """Each passage's log-likelihood ratio, unit by unit. The tables are (states, members).

    Changes of pace are paid for with evidence, so their cost shrinks as that is capped.
    """
    scores, parts = np.zeros(len(spans)), np.zeros(per_spike.shape[1])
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
    return scores


@compiled
def expected_knots(
    fit: np.ndarray, per_step: np.ndarray, spans: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """The mean, over all paths near each span, of the step at which each state is entered.

    The chain gets a background state at each end. States that an edge cuts off go on at pace 1.
    """
    n_states = fit.shape[1]
    size, half, knots = n_states + 2, n_states // 2, np.zeros((len(spans), n_states + 1))
    chances = np.zeros((size, len(_MOVE_COSTS)))
    for state in range(size):
        for move in range(min(len(_MOVE_COSTS), size - state)):
            waiting = move == 0 and (state == 0 or state == size - 1)
            chances[state, move] = 1.0 if waiting else np.exp(-_MOVE_COSTS[move])
    for event in range(len(spans)):
        first = max(spans[event, 0] - _SLACK, limits[event, 0])
        count = min(spans[event, 1] + _SLACK, limits[event, 1]) - first
        likely, belief = np.zeros((count, size)), np.zeros((count + 1, size + len(_MOVE_COSTS)))
        future, ahead = np.zeros(size), np.zeros(size + len(_MOVE_COSTS))
        for state in range(size):
            belief[0, state] = state < (half if spans[event, 0] == limits[event, 0] else 1)
            future[state] = state >= (half + 1 if spans[event, 1] == limits[event, 1] else n_states)
        for step in range(count):
            best, total = 0.0, _TINY
            for state in range(n_states):
                likely[step, state + 1] = fit[first + step, state] + per_step[state]
                best = max(best, likely[step, state + 1])
            for state in range(size):
                for move in range(len(_MOVE_COSTS)):
                    belief[step + 1, state + move] += belief[step, state] * chances[state, move]
                likely[step, state] = np.exp(max(likely[step, state] - best, -60.0))
                belief[step + 1, state] *= likely[step, state]
                total += belief[step + 1, state]
            for state in range(size):
                belief[step + 1, state] = belief[step + 1, state] / total + _TINY
        for step in range(count - 1, -1, -1):
            total, place, earlier, later = 0.0, 0.0, 0.0, _TINY
            for state in range(size):
                total += belief[step + 1, state] * future[state]
                place += belief[step + 1, state] * future[state] * state
                ahead[state] = future[state] * likely[step, state]
                later += ahead[state]
            for state in range(n_states + 1):
                earlier += belief[step + 1, state] * future[state]
                knots[event, state] += earlier / total
                if step == 0:
                    cut = max(place / total - 1 - state, 0.0) if first == limits[event, 0] else 0.0
                    knots[event, state] += first - cut
                if step == count - 1 and first + count == limits[event, 1]:
                    knots[event, state] += max(state - place / total, 0.0)
            for state in range(size):
                future[state] = _TINY
                for move in range(len(_MOVE_COSTS)):
                    future[state] += ahead[state + move] * chances[state, move] / later
    return knots
