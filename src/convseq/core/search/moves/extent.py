"""Where chains begin and end: lengthen, trim and cut each one.

Chains are `bounded` if the window was given.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.model import measures
from convseq.core.model.joint import LEAST_EVENTS, Joint, Strand
from convseq.core.model.knots import ends_of, evened, mostly_seen, stretched
from convseq.core.model.measures import LEAST_PROGRESS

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
_TOLL = 0.12  # of a chain's typical gain per step, which each of its steps must earn
_STANDSTILL = 0.7  # the share that is discounted of what a state would earn with no order
_TAKEOVER = 0.7  # of a weaker chain's gain, with which a stronger one may take its time
_LULL = 0.75  # of the gain on both sides; two whole steps' worth below this make a lull
_LOOSE = 1.5  # steps; the interquartile range of the time in a lull, if it is a wait
_REPEAT = 0.3  # the likeness to itself, at some lag, of a pattern that holds a repeat
FOLLOWS = 0.75  # the share of both chains' events that must adjoin for a join


def reshape(joint: Joint, bounded: bool) -> None:
    """Give each chain the stretches, in and around its events, that beat the background.

    Stronger chains choose first. A long chain with no order becomes a background state.
    """
    turf, made, states = _Turf(joint), list[Strand](), []
    for k in turf.strongest_first:
        strand = joint.strands[k]
        if len(strand.knots) < LEAST_EVENTS:
            continue
        knots = evened(_single_periods(joint, k))
        size = knots.shape[1] - 1
        if size > _BRIEF:
            totals = joint.counts.totals_along(knots)
            if _is_state(joint, totals, len(knots)):
                states.append(totals.sum(1, keepdims=True))
                continue
        room = _MOST_STATES if size > _JOINED else room_for(knots, bounded)
        parts = turf.claim(k, knots, room, bounded)
        if len(parts) == 1:  # it keeps its links
            strand.totals, strand.knots = parts[0].totals, parts[0].knots
            strand.cut_short = parts[0].cut_short
        made += [strand] if len(parts) == 1 else [part.made_from(strand) for part in parts]
    joint.set_strands(made)
    for totals in states:
        joint.add_state(totals)


def _is_state(joint: Joint, totals: np.ndarray, n_events: int) -> bool:
    """Whether a chain does about as well with the same rates all along."""
    ratios = joint.held_out(totals)
    gain = measures.gains(joint, totals, ratios).sum()
    flat = measures.gains(joint, totals, ratios.mean(1, keepdims=True)).sum()
    return bool(gain - flat < min(_STATE_SHARE * gain, LEAST_PROGRESS * n_events * joint.temper))


class _Turf:
    """What each step gains over the background, and whether a chain has chosen it yet."""

    def __init__(self, joint: Joint) -> None:
        self._joint, self._background = joint, measures.background_evidence(joint)
        count = len(joint.strands)
        self._held = np.where(joint.holder < count, joint.evidence - self._background, 0)
        self._claimed = np.zeros(len(joint.counts), bool)
        strength = np.bincount(joint.holder, self._held, count + 1)[:-1]
        self.strongest_first = np.argsort(-strength, kind="stable")

    def claim(self, k: int, knots: np.ndarray, room: int, bounded: bool) -> list[Strand]:
        """The best stretch of up to `room` states for chain k, or one on each side of a wait."""
        counts, size = self._joint.counts, knots.shape[1] - 1
        margin = max(REACH, size // 4)
        knots = counts.within_ranges(stretched(knots, np.arange(-margin, size + margin + 1.0)))
        step, state, share, _ = counts.cells(knots)
        totals = counts.totals(step, state, share, size + 2 * margin)

        def along(by_step: np.ndarray) -> np.ndarray:
            return np.bincount(state, share * by_step[step], size + 2 * margin)

        alone, lasting = measures.gains_and_lasting(self._joint, totals) - along(self._background)
        gain = self._after_rivals(k, alone, along, margin)
        # What follows a run, such as eating, earns much but goes nowhere.
        gain -= _STANDSTILL * np.maximum(np.minimum(lasting, gain), 0)
        time, made = np.maximum(totals[..., -1].sum(0) / len(knots), 1), []
        for start, stop in pairwise([0, *waits_in(alone, knots), len(gain)]):
            if min(stop, margin + size) - max(start, margin) < min(LEAST_STATES, size):
                continue
            first, last = _best_stretch(gain, time, start, stop, room)
            kept = mostly_seen(knots[:, first : last + 1])
            if last - first >= LEAST_STATES and len(kept) >= LEAST_EVENTS:
                fills = bounded and last - first > room - LEAST_STATES
                cut = fills and _goes_on(alone, first, last)
                made.append(Strand(totals[:, first:last], kept, cut_short=cut))
                self._claimed[step[(state >= first) & (state < last)]] = True
        return made

    def _after_rivals(
        self, k: int, gain: np.ndarray, along: Callable[[np.ndarray], np.ndarray], margin: int
    ) -> np.ndarray:
        """Each state's gain, less what other events hold of the steps that `along` sums for it.

        In the `margin` at each end, chain k may take the time of chains that are yet to choose.
        """
        joint, held = self._joint, self._held
        outside = np.minimum(np.arange(len(gain)), np.arange(len(gain))[::-1]) < margin
        vacant = held * (~self._claimed & (joint.holder != k))
        closed = np.where(outside, along(held - vacant), along(held * self._claimed))
        gain = gain - np.maximum(closed, 0)
        # A rarer chain may be a branch, which a blur of all branches would nearly match.
        sizes = np.array([*(len(strand.spans) for strand in joint.strands), 0])
        price = np.where(sizes < FOLLOWS * sizes[k], 1, _TAKEOVER)[joint.holder]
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


def room_for(knots: np.ndarray, bounded: bool) -> int:
    """The most states that a chain with these events may have.

    An animal's doings follow each other without end, and only the time scale parts them. What
    keeps time, as a song or a film does, is one sequence at any length.
    """
    if bounded:
        return _WINDOW_STATES
    low, usual, high = np.percentile(np.diff(ends_of(knots)), [25, 50, 75])
    return _MOST_STATES if high - low < _KEEPS_TIME * usual else _FREE_STATES


def _single_periods(joint: Joint, k: int) -> np.ndarray:
    """Chain k's knots; or, if its pattern repeats, those of each repeat as an event."""
    knots, shape = joint.strands[k].knots, measures.shape(joint, k)
    products = shape @ shape.T
    likeness = np.array([products.trace(lag) for lag in range(len(products))])
    # Only a likeness that returns after it has gone is a repeat.
    likeness *= np.minimum.accumulate(likeness) < 0
    if (period := int(likeness.argmax())) < LEAST_STATES or likeness[period] < _REPEAT:
        return knots
    faintest = np.bincount(np.arange(len(products)) % period, products.diagonal()).argmin()
    starts = np.arange(faintest - period, len(products), period)
    starts = starts[(starts > -period / 4) & (starts < len(products) - 3 * period / 4)]
    if not len(starts):
        return knots
    repeats = [stretched(knots, start + np.arange(period + 1.0)) for start in starts]
    return max(mostly_seen(np.concatenate(repeats)), knots, key=len)


def _smooth(gain: np.ndarray) -> np.ndarray:
    answer: np.ndarray = np.maximum(gaussian_filter1d(gain, 1.5), 1e-6)
    return answer


def _trimmed(gain: np.ndarray, time: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """The run of states, from `first` to `last` at most, that earns most after its toll."""
    smooth = _smooth(gain)[first:last]
    toll = _TOLL * np.average(smooth, weights=smooth)
    # Compressed, so that a few strong states do not pay for a long silence before them.
    net = np.arcsinh(gain[first:last] / toll) - np.arcsinh(time[first:last])
    running = np.r_[0, net.cumsum()]
    stop = int((running - np.minimum.accumulate(running)).argmax())
    start = int(running[: stop + 1].argmin())
    spare = stop - start < LEAST_STATES
    return first + max(start - spare, 0), min(first + stop + spare, last)


def waits_in(gain: np.ndarray, knots: np.ndarray) -> list[int]:
    """The middles of lulls that take some events much longer than others, as a track's end does."""
    gain, waits = _smooth(gain), []
    sides = np.minimum(np.maximum.accumulate(gain), np.maximum.accumulate(gain[::-1])[::-1])
    depth = _LULL - gain / sides
    for first, last in np.flatnonzero(np.diff(np.r_[0, depth > 0, 0])).reshape(-1, 2):
        lasted = knots[:, min(last + 2, len(gain))] - knots[:, max(first - 2, 0)]
        lasted = lasted[np.isfinite(lasted)]
        if depth[first:last].sum() > 2 and (
            len(lasted) < LEAST_EVENTS or np.ptp(np.percentile(lasted, [25, 75])) > _LOOSE
        ):
            waits.append(round(np.average(np.arange(first, last) + 0.5, weights=depth[first:last])))
    return waits
