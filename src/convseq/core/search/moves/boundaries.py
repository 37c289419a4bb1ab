"""Where chains begin and end: lengthen, trim and cut each one.

Chains are `bounded` if the window was given.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.hmm.alignment import ends_of, evened, mostly_seen, stretched
from convseq.core.hmm.em import LEAST_EVENTS, ChainStatistics, Model
from convseq.core.search import objective as measures
from convseq.core.search.objective import LEAST_PROGRESS

_STATE_SHARE = 0.07  # of its gain; a long chain that owes less to its order is a state
_BRIEF = 16  # states; units that stay active together for longer, in no order, are in a state
LEAST_STATES = 4
_WINDOW_STATES = 28  # in a given window, with room for the fields at its edges
_FREE_STATES = 34  # in a chosen window, unless the events keep time
_MOST_STATES = 400
_JOINED = 2 * _FREE_STATES  # a longer chain can only have been joined because it keeps time
_KEEPS_TIME = 0.1  # the interquartile range of the events' lengths, as a share of their median
_CUT_SHORT = 0.6  # of its gain per step, which a chain that was cut would still earn beyond the cut
REACH = 7  # steps; how far a chain may grow at once, and the longest gap that a join bridges
_PENALTY = 0.12  # of a chain's typical gain per step, which each of its steps must earn
_STANDSTILL = 0.7  # the share that is discounted of what a state would earn with no order
_TAKEOVER = 0.7  # of a weaker chain's gain, with which a stronger one may take its time
_LULL = 0.75  # of the gain on both sides; two whole steps' worth below this make a lull
_LOOSE = 1.5  # steps; the interquartile range of the time in a lull, if it is a wait
_REPEAT = 0.3  # the likeness to itself, at some lag, of a pattern that holds a repeat
FOLLOWS = 0.75  # the share of both chains' events that must adjoin for a join


def reshape(model: Model, bounded: bool) -> None:
    """Give each chain the stretches, in and around its events, that beat the background.

    Stronger chains choose first. A long chain with no order becomes a background state.
    """
    turf, made, states = _Turf(model), list[ChainStatistics](), []
    for k in turf.strongest_first:
        strand = model.strands[k]
        if len(strand.entry_times) < LEAST_EVENTS:
            continue
        entry_times = evened(_single_periods(model, k))
        size = entry_times.shape[1] - 1
        if size > _BRIEF:
            totals = model.counts.totals_along(entry_times)
            if _is_state(model, totals, len(entry_times)):
                states.append(totals.sum(1, keepdims=True))
                continue
        room = _MOST_STATES if size > _JOINED else room_for(entry_times, bounded)
        parts = turf.claim(k, entry_times, room, bounded)
        if len(parts) == 1:  # it keeps its links
            strand.totals, strand.entry_times = parts[0].totals, parts[0].entry_times
            strand.cut_short = parts[0].cut_short
        made += [strand] if len(parts) == 1 else [part.made_from(strand) for part in parts]
    model.set_strands(made)
    for totals in states:
        model.add_state(totals)


def _is_state(model: Model, totals: np.ndarray, n_events: int) -> bool:
    """Whether a chain does about as well with the same rates all along."""
    ratios = model.held_out(totals)
    gain = measures.gains(model, totals, ratios).sum()
    flat = measures.gains(model, totals, ratios.mean(1, keepdims=True)).sum()
    return bool(gain - flat < min(_STATE_SHARE * gain, LEAST_PROGRESS * n_events * model.temper))


class _Turf:
    """What each step gains over the background, and whether a chain has chosen it yet."""

    def __init__(self, model: Model) -> None:
        self._joint, self._background = model, measures.background_evidence(model)
        count = len(model.strands)
        self._held = np.where(model.holder < count, model.evidence - self._background, 0)
        self._claimed = np.zeros(len(model.counts), bool)
        strength = np.bincount(model.holder, self._held, count + 1)[:-1]
        self.strongest_first = np.argsort(-strength, kind="stable")

    def claim(
        self, k: int, entry_times: np.ndarray, room: int, bounded: bool
    ) -> list[ChainStatistics]:
        """The best stretch of up to `room` states for chain k, or one on each side of a wait."""
        counts, size = self._joint.counts, entry_times.shape[1] - 1
        margin = max(REACH, size // 4)
        entry_times = counts.within_ranges(
            stretched(entry_times, np.arange(-margin, size + margin + 1.0))
        )
        step, state, share, _ = counts.cells(entry_times)
        totals = counts.totals(step, state, share, size + 2 * margin)

        def along(by_step: np.ndarray) -> np.ndarray:
            return np.bincount(state, share * by_step[step], size + 2 * margin)

        alone, lasting = measures.gains_and_lasting(self._joint, totals) - along(self._background)
        gain = self._after_rivals(k, alone, along, margin)
        # What follows a run, such as eating, earns much but goes nowhere.
        gain -= _STANDSTILL * np.maximum(np.minimum(lasting, gain), 0)
        time, made = np.maximum(totals[..., -1].sum(0) / len(entry_times), 1), []
        for start, stop in pairwise([0, *waits_in(alone, entry_times), len(gain)]):
            if min(stop, margin + size) - max(start, margin) < min(LEAST_STATES, size):
                continue
            first, last = _best_stretch(gain, time, start, stop, room)
            kept = mostly_seen(entry_times[:, first : last + 1])
            if last - first >= LEAST_STATES and len(kept) >= LEAST_EVENTS:
                fills = bounded and last - first > room - LEAST_STATES
                cut = fills and _goes_on(alone, first, last)
                made.append(ChainStatistics(totals[:, first:last], kept, cut_short=cut))
                self._claimed[step[(state >= first) & (state < last)]] = True
        return made

    def _after_rivals(
        self, k: int, gain: np.ndarray, along: Callable[[np.ndarray], np.ndarray], margin: int
    ) -> np.ndarray:
        """Each state's gain, less what other events hold of the steps that `along` sums for it.

        In the `margin` at each end, chain k may take the time of chains that are yet to choose.
        """
        model, held = self._joint, self._held
        outside = np.minimum(np.arange(len(gain)), np.arange(len(gain))[::-1]) < margin
        vacant = held * (~self._claimed & (model.holder != k))
        closed = np.where(outside, along(held - vacant), along(held * self._claimed))
        gain = gain - np.maximum(closed, 0)
        # A rarer chain may be a branch, which a blur of all branches would nearly match.
        sizes = np.array([*(len(strand.spans) for strand in model.strands), 0])
        price = np.where(sizes < FOLLOWS * sizes[k], 1, _TAKEOVER)[model.holder]
        asked = outside * along(vacant * price)
        weaker = outside * along(vacant)
        answer: np.ndarray = gain - weaker * (_smooth(gain) < _smooth(asked))
        return answer


def _best_stretch(
    gain: np.ndarray, time: np.ndarray, start: int, stop: int, room: int
) -> tuple[int, int]:
    first, last = _trimmed(gain, time, start, stop)
    if last - first <= room:
        return first, last
    first += strongest_start(gain[first:last], room)
    return _trimmed(gain, time, first, first + room)


def strongest_start(gain: np.ndarray, room: int) -> int:
    """Where the stretch of `room` states begins that is best centred on the gain."""
    return int(np.convolve(gain, np.hanning(room), "valid").argmax())


def _goes_on(gain: np.ndarray, first: int, last: int) -> bool:
    """Whether the states a little beyond either end of a stretch earn nearly as much as its own."""
    gain = _smooth(gain)
    beyond = gain[np.clip([first - 3, last + 2], 0, len(gain) - 1)].max()
    return bool(beyond > _CUT_SHORT * gain[first:last].mean())


def room_for(entry_times: np.ndarray, bounded: bool) -> int:
    """The most states that a chain with these events may have.

    An animal's doings follow each other without end, and only the time scale parts them. What
    keeps time, as a song or a film does, is one sequence at any length.
    """
    if bounded:
        return _WINDOW_STATES
    low, usual, high = np.percentile(np.diff(ends_of(entry_times)), [25, 50, 75])
    return _MOST_STATES if high - low < _KEEPS_TIME * usual else _FREE_STATES


def _single_periods(model: Model, k: int) -> np.ndarray:
    """Chain k's entry_times; or, if its pattern repeats, those of each repeat as an event."""
    entry_times, shape = model.strands[k].entry_times, measures.shape(model, k)
    products = shape @ shape.T
    likeness = np.array([products.trace(lag) for lag in range(len(products))])
    # Only a likeness that returns after it has gone is a repeat.
    likeness *= np.minimum.accumulate(likeness) < 0
    if (period := int(likeness.argmax())) < LEAST_STATES or likeness[period] < _REPEAT:
        return entry_times
    faintest = np.bincount(np.arange(len(products)) % period, products.diagonal()).argmin()
    starts = np.arange(faintest - period, len(products), period)
    starts = starts[(starts > -period / 4) & (starts < len(products) - 3 * period / 4)]
    if not len(starts):
        return entry_times
    repeats = [stretched(entry_times, start + np.arange(period + 1.0)) for start in starts]
    return max(mostly_seen(np.concatenate(repeats)), entry_times, key=len)


def _smooth(gain: np.ndarray) -> np.ndarray:
    answer: np.ndarray = np.maximum(gaussian_filter1d(gain, 1.5), 1e-6)
    return answer


def _trimmed(gain: np.ndarray, time: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """The run of states, from `first` to `last` at most, that earns most after its penalty."""
    smooth = _smooth(gain)[first:last]
    penalty = _PENALTY * np.average(smooth, weights=smooth)
    # Compressed, so that a few strong states do not pay for a long silence before them.
    net = np.arcsinh(gain[first:last] / penalty) - np.arcsinh(time[first:last])
    running = np.r_[0, net.cumsum()]
    stop = int((running - np.minimum.accumulate(running)).argmax())
    start = int(running[: stop + 1].argmin())
    spare = stop - start < LEAST_STATES
    return first + max(start - spare, 0), min(first + stop + spare, last)


def waits_in(gain: np.ndarray, entry_times: np.ndarray) -> list[int]:
    """The middles of lulls that take some events much longer than others, as a track's end does."""
    gain, waits = _smooth(gain), []
    sides = np.minimum(np.maximum.accumulate(gain), np.maximum.accumulate(gain[::-1])[::-1])
    depth = _LULL - gain / sides
    for first, last in np.flatnonzero(np.diff(np.r_[0, depth > 0, 0])).reshape(-1, 2):
        lasted = entry_times[:, min(last + 2, len(gain))] - entry_times[:, max(first - 2, 0)]
        lasted = lasted[np.isfinite(lasted)]
        if depth[first:last].sum() > 2 and (
            len(lasted) < LEAST_EVENTS or np.ptp(np.percentile(lasted, [25, 75])) > _LOOSE
        ):
            waits.append(round(np.average(np.arange(first, last) + 0.5, weights=depth[first:last])))
    return waits
