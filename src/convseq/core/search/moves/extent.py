"""Where chains begin and end: lengthen, trim and cut each one, and join those that go together."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.model.counts import evened, stretched
from convseq.core.model.joint import LEAST_EVENTS, Joint, Strand

LEAST_PROGRESS = 3.0  # nats per event that a chain must owe to its order, lest it be a state
_STATE_SHARE = 0.15  # of its gain; a long chain that owes less to its order is a state
_BRIEF = 16  # states; units that stay active together for longer, in no order, are in a state
_LEAST_STATES = 4
_REACH = 7  # steps; how far a chain may grow at once, and the longest gap that a join bridges
_TOLL = 0.12  # of a chain's typical gain per step, which each of its steps must earn
_LULL = 0.75  # of the gain on both sides; a whole step's worth below this makes a lull
_LOOSE = 1.5  # steps; the interquartile range of the time in a lull, if it is a wait
_REPEAT = 0.3  # the likeness to itself, at some lag, of a pattern that holds a repeat
_DEEP = 2.0
_TAKEOVER = 0.8
_CUT_SHORT = 0.2
_FOLLOWS = 0.75  # the share of both chains' events that must adjoin for a join


def reshape(joint: Joint, longest: int) -> None:
    """Give each chain the best stretch, of up to `longest` states, in and around its events.

    Stronger chains choose first. They take time from a weaker one if they predict it about as well.
    """
    background, counts = joint.background_evidence(), joint.counts
    held = np.where(joint.holder < len(joint.strands), joint.evidence - background, 0)
    strength = np.bincount(joint.holder, held, len(joint.strands) + 1)[:-1]
    claimed, made, states = np.zeros(len(counts), bool), [], []
    for k in np.argsort(-strength, kind="stable"):
        strand = joint.strands[k]
        if len(strand.knots) < LEAST_EVENTS:
            continue
        knots = evened(_single_periods(joint, strand))
        size, n_events = knots.shape[1] - 1, len(knots)
        margin = max(_REACH, size // 4)
        knots = counts.within_ranges(stretched(knots, np.arange(-margin, size + margin + 1.0)))
        step, state, share, _ = counts.cells(knots)
        totals, own = counts.totals(step, state, share, size + 2 * margin), slice(margin, -margin)

        def along(values: np.ndarray) -> np.ndarray:
            return np.bincount(state, share * values, size + 2 * margin)

        gain = joint.gains(totals, joint.held_out(totals)) - along(background[step])
        least = min(_STATE_SHARE * gain[own].sum(), LEAST_PROGRESS * n_events * joint.temper)
        if size > _BRIEF and joint.progress(totals[:, own], size) < least:
            states.append(totals[:, own].sum(1, keepdims=True))
            continue
        outside = (state < margin) | (state >= margin + size)
        closed = claimed[step] | (outside & (joint.holder[step] == k))
        weaker = along(held[step] * (outside & ~closed))
        waits = _waits(gain, knots)
        gain -= np.maximum(along(held[step] * closed), 0)
        gain -= weaker * (_smooth(gain) < _TAKEOVER * _smooth(weaker))
        time = np.maximum(totals[..., -1].sum(0) / n_events, 1)
        parts = list(pairwise([0, *waits, len(gain)]))
        parts = [(a, b) for a, b in parts if min(b, margin + size) - max(a, margin) >= _LEAST_STATES]
        for part in parts:
            first, last = whole = _trimmed(gain, time, *part)
            if last - first > longest:
                first, last = _trimmed(gain, time, *_centred(gain, first, last, longest))
            kept = knots[:, first : last + 1]
            kept = kept[np.isfinite(kept).mean(1) > 0.5]
            if last - first >= _LEAST_STATES and len(kept) >= LEAST_EVENTS:
                made.append(strand if len(parts) == 1 else Strand(totals, kept, strand.p_value))
                made[-1].totals, made[-1].knots = totals[:, first:last], kept
                made[-1].goes_on = gain[first:last].sum() < (1 - _CUT_SHORT) * gain[slice(*whole)].sum()
                claimed[step[(state >= first) & (state < last)]] = True
    joint.set_strands(made)
    for totals in states:
        joint.add_state(totals)


def _smooth(values: np.ndarray) -> np.ndarray:
    return gaussian_filter1d(values, 1.5)


def _single_periods(joint: Joint, strand: Strand) -> np.ndarray:
    """The strand's knots; or, if its pattern repeats, those of each repeat as an event."""
    k, knots = joint.strands.index(strand), strand.knots
    shape = joint.shape(joint.ratios[:, slice(*joint.offsets[k : k + 2])])
    products = (shape @ shape.T).cpu().numpy()
    likeness = np.array([np.trace(products, lag) for lag in range(len(products))])
    # Only a likeness that returns after it has gone is a repeat.
    likeness *= np.minimum.accumulate(likeness) < 0
    if (period := int(likeness.argmax())) < _LEAST_STATES or likeness[period] < _REPEAT:
        return knots
    faintest = np.bincount(np.arange(len(products)) % period, products.diagonal()).argmin()
    starts = np.arange(faintest - period, len(products), period)
    starts = starts[(starts > -period / 4) & (starts < len(products) - 3 * period / 4)]
    if not len(starts):
        return knots
    repeats = np.concatenate(
        [stretched(knots, start + np.arange(period + 1.0)) for start in starts]
    )
    repeats = repeats[np.isfinite(repeats).mean(1) > 0.5]
    return repeats if len(repeats) >= len(knots) else knots


def _centred(gain: np.ndarray, first: int, last: int, size: int) -> tuple[int, int]:
    """The `size` states, from `first` to `last` at most, that have most gain near their middle."""
    start = first + int(np.convolve(gain[first:last], np.hanning(size), "valid").argmax())
    return start, start + size


def _trimmed(gain: np.ndarray, time: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """The run of states, from `first` to `last` at most, that earns most after its toll."""
    smooth = np.maximum(gaussian_filter1d(gain, 1.0)[first:last], 1e-9)
    net = (gain - _TOLL * np.average(smooth, weights=smooth) * time)[first:last]
    running = np.r_[0, net.cumsum()]
    stop = int((running - np.minimum.accumulate(running)).argmax())
    start = int(running[: stop + 1].argmin())
    spare = stop - start < _LEAST_STATES
    return first + max(start - spare, 0), min(first + stop + spare, last)


def _waits(gain: np.ndarray, knots: np.ndarray) -> list[int]:
    """The middles of lulls that take some events much longer than others, as a track's end does."""
    gain, waits = np.maximum(gaussian_filter1d(gain, 1.5), 1e-6), []
    sides = np.minimum(np.maximum.accumulate(gain), np.maximum.accumulate(gain[::-1])[::-1])
    depth = _LULL - gain / sides
    for first, last in np.flatnonzero(np.diff(np.r_[0, depth > 0, 0])).reshape(-1, 2):
        lasted = knots[:, min(last + 2, len(gain))] - knots[:, max(first - 2, 0)]
        lasted = lasted[np.isfinite(lasted)]
        if depth[first:last].sum() > _DEEP and (
            len(lasted) < LEAST_EVENTS or np.ptp(np.percentile(lasted, [25, 75])) > _LOOSE
        ):
            waits.append(round(np.average(np.arange(first, last), weights=depth[first:last]) + 0.5))
    return waits


def join(joint: Joint, longest: int) -> bool:
    """Make one chain of two that nearly always follow each other, with no wait between."""
    strands, counts = joint.strands, joint.counts
    events = sorted((*span, k, e) for k, s in enumerate(strands) for e, span in enumerate(s.spans))
    start, stop, chain, event = np.array(events, int).reshape(-1, 4).T
    adjoin = np.flatnonzero(
        (start[1:] - stop[:-1] <= _REACH) & (np.diff(counts.range_of(start)) == 0)
    )
    pairs = np.zeros((len(strands), len(strands)))
    np.add.at(pairs, (chain[adjoin], chain[adjoin + 1]), 1)
    np.fill_diagonal(pairs, 0)
    sizes = np.array([max(len(strand.spans), 1) for strand in strands])
    share = pairs / np.maximum.outer(sizes, sizes) * (pairs >= LEAST_EVENTS)
    gain, free, made = joint.evidence - joint.background_evidence(), np.ones(len(strands), bool), []
    for a, b in sorted(np.argwhere(share >= _FOLLOWS).tolist(), key=lambda ab: -share[*ab]):
        if free[a] and free[b]:
            own = adjoin[(chain[adjoin] == a) & (chain[adjoin + 1] == b)]
            knots = evened(np.c_[strands[a].knots[event[own]], strands[b].knots[event[own + 1]]])
            step, state, shares, _ = counts.cells(knots)
            size = knots.shape[1] - 1
            if size <= longest and not _waits(np.bincount(state, shares * gain[step], size), knots):
                made.append(joint.strand_at(knots, strands[a], strands[b]))
                free[[a, b]] = False
    joint.set_strands([*(s for s, left in zip(strands, free, strict=True) if left), *made])
    return bool(made)
