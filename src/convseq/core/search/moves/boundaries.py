"""Where chains begin and end: lengthen, trim and cut each one.

A state's gain is its held-out log-likelihood over the background's. Chains are `bounded` if the
window was given.
"""

from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.binned.ranges import best_run, ends_of
from convseq.core.hmm.alignment import (
    Occupancy,
    at_even_pace,
    interpolated,
    mostly_seen,
    occupancy,
)
from convseq.core.hmm.em import Fit
from convseq.core.hmm.events import COMPARABLE, LEAST_EVENTS
from convseq.core.hmm.model import Model, statistics_along
from convseq.core.search.objective import Move, after, background_log_likelihood
from convseq.core.search.order_gain import CLEAR_ORDER, Gains, gains_of
from convseq.core.search.similarity import pattern

LEAST_STATES = 4
REACH = 7  # steps; how far a chain may grow at once, and the longest gap that a join bridges
_BRIEF = 16  # states; units that stay active together for longer, in no order, are background
_ORDER_SHARE = 0.07  # of its gain; a long chain that owes less to its order is background
_WINDOW_STATES = 28  # in a given window, with room for the fields at its edges
_FREE_STATES = 34  # in a chosen window, unless the events keep time
_MOST_STATES = 400
_KEEPS_TIME = 0.1  # the interquartile range of the events' lengths, as a share of their median
_CUT_SHORT = 0.6  # of its gain per step, which a chain that was cut would still have beyond the cut
_PENALTY = 0.12  # for each step, as a share of the chain's typical gain per step
_UNORDERED_DISCOUNT = 0.7  # of what a state would gain with no order
_TAKEOVER = 0.7  # of a weaker chain's gain, with which a stronger one may take its time
_DIP = 0.75  # of the gain on both sides; two whole steps' worth below this make a dip
_LOOSE = 1.5  # steps; the interquartile range of the time in a dip, if it is a pause
_REPEAT = 0.3  # the autocorrelation, at some lag, of a pattern that holds a repeat


def with_new_boundaries(fit: Fit, bounded: bool) -> Model:
    """Give each chain the stretches, in and around its events, whose gain exceeds a penalty.

    Stronger chains choose first. A long chain with no order becomes a background state.
    """
    time, counts = _Allocation(fit), fit.counts
    kept = [k for k in time.strongest_first if len(fit.path.spans[k]) >= LEAST_EVENTS]
    periods = {k: _single_periods(fit, k) for k in kept}
    events = {k: at_even_pace(times) for k, times in periods.items()}
    wider = {k: counts.within_ranges(_with_margins(times)) for k, times in events.items()}
    cells = {k: occupancy(times, len(counts)) for k, times in wider.items()}
    statistics = [counts.statistics(*cells[k][:3], wider[k].shape[1] - 1) for k in kept]

    moves = [Move((k,), []) for k in time.strongest_first if k not in kept]
    states = []
    for k, gains in zip(kept, gains_of(fit, statistics), strict=True):
        size = events[k].shape[1] - 1
        if size > _BRIEF and _lacks_order(gains, size, len(events[k])):
            moves.append(Move((k,), []))
            states.append(statistics_along(counts, events[k]).sum(1, keepdims=True))
        elif periods[k].shape != fit.path.entry_times[k].shape:
            # It was cut to one period, and would grow back into the next.
            moves.append(time.allot(k, wider[k], cells[k], gains, size, size, bounded=False))
        else:
            # A chain of over twice the free length can only have been joined as it keeps time.
            most = _MOST_STATES if size > 2 * _FREE_STATES else most_states(events[k], bounded)
            moves.append(time.allot(k, wider[k], cells[k], gains, size, most, bounded))
    model = after(fit, moves)
    for state in states:
        model = model.with_background_state(state)
    return model


def _with_margins(entry_times: np.ndarray) -> np.ndarray:
    """With further states at both ends, into which the chain may grow."""
    size = entry_times.shape[1] - 1
    margin = max(REACH, size // 4)
    return interpolated(entry_times, np.arange(-margin, size + margin + 1.0))


def _lacks_order(wider: Gains, size: int, n_events: int) -> bool:
    """Whether the middle `size` states do about as well with the same rates all along."""
    margin = (wider.ratios.shape[1] - size) // 2
    gains = Gains(
        wider.statistics[:, margin:-margin], wider.ratios[:, margin:-margin], wider.baseline
    )
    gain, flat = gains.whole().sum(), gains.under(gains.ratios.mean(1, keepdims=True)).sum()
    return bool(
        gain - flat < min(_ORDER_SHARE * gain, CLEAR_ORDER * n_events * gains.baseline.beta)
    )


class _Allocation:
    """What each step gains over the background, and whether a chain has taken it yet."""

    def __init__(self, fit: Fit) -> None:
        self._background, self._chain = background_log_likelihood(fit), fit.path.chain
        self._n_events = np.array([*map(len, fit.path.spans), 0])
        in_chain = self._chain < len(fit.model.chains)
        self._gain = np.where(in_chain, fit.posterior.log_likelihood - self._background, 0)
        self._taken = np.zeros(len(fit.counts), bool)
        strength = np.bincount(self._chain, self._gain, len(self._n_events))[:-1]
        self.strongest_first: list[int] = np.argsort(-strength, kind="stable").tolist()

    def allot(
        self, k: int, times: np.ndarray, cells: Occupancy, gains: Gains, size: int, most: int,
        bounded: bool,
    ) -> Move:  # fmt: skip
        """The best stretch of up to `most` states for chain k, or one on each side of a pause.

        The chain has `size` states, in the middle of those of its entry `times`.
        """
        n_states = times.shape[1] - 1
        margin = (n_states - size) // 2
        background = cells.by_state(self._background[cells.steps], n_states)
        alone, unordered = gains.whole() - background, gains.unordered() - background
        gain = self._less_rivals(k, alone, cells, margin)
        # What follows a run, such as eating, gains much but has no order.
        gain -= _UNORDERED_DISCOUNT * np.maximum(np.minimum(unordered, gain), 0)
        dwell = np.maximum(gains.statistics[..., -1].sum(0) / len(times), 1)
        parts, cut_short = [], []
        for start, stop in pairwise([0, *pauses_in(alone, times), n_states]):
            if min(stop, margin + size) - max(start, margin) < min(LEAST_STATES, size):
                continue
            first, last = _best_stretch(gain, dwell, start, stop, most)
            part = mostly_seen(times[:, first : last + 1])
            if last - first >= LEAST_STATES and len(part) >= LEAST_EVENTS:
                fills = bounded and last - first > most - LEAST_STATES
                parts.append(part)
                cut_short.append(fills and _goes_on(alone, first, last))
                self._taken[cells.steps[(cells.states >= first) & (cells.states < last)]] = True
        return Move((k,), parts, cut_short=cut_short)

    def _less_rivals(self, k: int, gain: np.ndarray, cells: Occupancy, margin: int) -> np.ndarray:
        """Each state's gain, less what other events gain in its steps.

        In the `margin` at each end, chain k may take the time of chains that are yet to choose.
        """
        size, steps = len(gain), cells.steps
        held, taken, chain = self._gain[steps], self._taken[steps], self._chain[steps]
        outside = (cells.states < margin) | (cells.states >= size - margin)
        lost = held * (taken | (outside & (chain == k)))
        gain = gain - np.maximum(cells.by_state(lost, size), 0)
        contested = held * (outside & ~taken & (chain != k))
        # A rarer chain may be a branch, which a blur of all branches would nearly match.
        price = np.where(self._n_events < COMPARABLE * self._n_events[k], 1, _TAKEOVER)[chain]
        outbid = _smooth(gain) < _smooth(cells.by_state(contested * price, size))
        answer: np.ndarray = gain - outbid * cells.by_state(contested, size)
        return answer


def _best_stretch(
    gain: np.ndarray, dwell: np.ndarray, start: int, stop: int, most: int
) -> tuple[int, int]:
    first, last = _trimmed(gain, dwell, start, stop)
    if last - first <= most:
        return first, last
    first += strongest_start(gain[first:last], most)
    return _trimmed(gain, dwell, first, first + most)


def _trimmed(gain: np.ndarray, dwell: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """The run of states, from `first` to `last` at most, that gains most after its penalty."""
    smooth = _smooth(gain)[first:last]
    penalty = _PENALTY * (smooth @ smooth) / smooth.sum()
    # Compressed, so that a few strong states do not pay for a long silence before them.
    net = np.arcsinh(gain[first:last] / penalty) - np.arcsinh(dwell[first:last])
    start, stop = best_run(net)
    spare = stop - start < LEAST_STATES
    return first + max(start - spare, 0), min(first + stop + spare, last)


def strongest_start(gain: np.ndarray, size: int) -> int:
    """Where the stretch of `size` states begins that is best centred on the gain."""
    return int(np.convolve(gain, np.hanning(size), "valid").argmax())


def _goes_on(gain: np.ndarray, first: int, last: int) -> bool:
    """Whether the states a little beyond either end of a stretch gain nearly as much as it does."""
    gain = _smooth(gain)
    beyond = gain[np.clip([first - 3, last + 2], 0, len(gain) - 1)].max()
    return bool(beyond > _CUT_SHORT * gain[first:last].mean())


def most_states(entry_times: np.ndarray, bounded: bool) -> int:
    """The most states that a chain with these events may have.

    An animal's doings follow each other without end, and only the time scale parts them. What
    keeps time, as a song or a film does, is one sequence at any length.
    """
    if bounded:
        return _WINDOW_STATES
    low, median, high = np.percentile(np.diff(ends_of(entry_times)), [25, 50, 75])
    return _MOST_STATES if high - low < _KEEPS_TIME * median else _FREE_STATES


def _single_periods(fit: Fit, k: int) -> np.ndarray:
    """Chain k's entry times; or, if its pattern repeats, those of each repeat as an event."""
    times, rates = fit.path.entry_times[k], pattern(fit, k)
    products, states = rates @ rates.T, np.arange(len(rates))
    lags = np.abs(states[:, None] - states)
    autocorrelation = np.bincount(lags.ravel(), np.triu(products).ravel())
    # Only a correlation that returns after it has gone is a repeat.
    autocorrelation *= np.minimum.accumulate(autocorrelation) < 0
    period = int(autocorrelation.argmax())
    if period < LEAST_STATES or autocorrelation[period] < _REPEAT:
        return times
    faintest = np.bincount(states % period, products.diagonal()).argmin()
    starts = np.arange(faintest - period, len(states), period)
    starts = starts[(starts > -period / 4) & (starts < len(states) - 3 * period / 4)]
    if not len(starts):
        return times
    repeats = [interpolated(times, start + np.arange(period + 1.0)) for start in starts]
    return max(mostly_seen(np.concatenate(repeats)), times, key=len)


def pauses_in(gain: np.ndarray, entry_times: np.ndarray) -> list[int]:
    """The middles of dips in the gain that take some events much longer than others."""
    gain, pauses = _smooth(gain), []
    sides = np.minimum(np.maximum.accumulate(gain), np.maximum.accumulate(gain[::-1])[::-1])
    depth = _DIP - gain / sides
    for first, last in np.flatnonzero(np.diff(depth > 0)).reshape(-1, 2) + 1:
        lasted = entry_times[:, min(last + 2, len(gain))] - entry_times[:, max(first - 2, 0)]
        lasted = lasted[np.isfinite(lasted)]
        if depth[first:last].sum() > 2 and (
            len(lasted) < LEAST_EVENTS or np.ptp(np.percentile(lasted, [25, 75])) > _LOOSE
        ):
            pauses.append(
                round(np.average(np.arange(first, last) + 0.5, weights=depth[first:last]))
            )
    return pauses


def _smooth(gain: np.ndarray) -> np.ndarray:
    answer: np.ndarray = np.maximum(gaussian_filter1d(gain, 1.5), 1e-6)
    return answer
