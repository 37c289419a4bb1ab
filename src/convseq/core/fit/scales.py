"""The windows to search when none is given, and one account of each sequence among them."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from convseq.core.fit.refine import fills
from convseq.core.fit.search import MIN_WINDOWS, Finding
from convseq.core.kernel.timeline import Recording

_RATIO = 3.5  # between windows, at most; each shows sequences from about a sixth of its length
_CORE = 0.8  # the share of a chain's evidence by whose span it is measured
_LONGER = 1.2  # times; a chain that is not so much longer than another adds nothing to it
_LIKE = 0.5  # of the evidence per state in its best piece, which a whole sequence keeps up
_EXTRA_EVENTS = 1.5  # the factor within which two chains have the same number of events
_FAIR_SHARE = 0.5  # of the other's evidence, with which a piece or a whole may stand for it
_LULL = 0.5  # of the evidence per state on both sides, below which there is a lull
_LONG_LULL = 1 / 6  # of a chain's core; such a lull parts two sequences
_MOST_PIECES = 2.5  # times as many events as the whole
_MOSTLY = 0.5  # of a piece's evidence and events, which lie within the whole


def ladder(recording: Recording, shortest: int) -> list[int]:
    """Windows in bins, from `shortest` to the longest that can be tested and fits in an epoch."""
    longest = int(min(recording.n_bins // MIN_WINDOWS, np.diff(recording.epochs).max()))
    if longest <= shortest:
        return [shortest]
    count = int(np.ceil(np.log(longest / shortest) / np.log(_RATIO)))
    return sorted({int(width) for width in np.rint(np.geomspace(shortest, longest, count + 1))})


def reconciled(shorter: list[Finding], longer: list[Finding]) -> list[Finding]:
    """The findings of shorter windows and of a longer one, with each sequence once.

    A longer chain takes the place of its pieces, unless it is a blur of separate sequences, as a
    whole lap of a track is.
    """
    kept, added = list(shorter), []
    for finding in longer:
        pieces = [piece for piece in shorter if _is_piece(piece, finding)]
        standing = [piece for piece in pieces if _stands(piece, finding)]
        if not standing or _is_whole(finding, standing):
            kept = [own for own in kept if not any(own is piece for piece in pieces)]
            added.append(finding)
    return kept + added


def _is_piece(piece: Finding, whole: Finding) -> bool:
    """Whether the events of one lie within those of the other, and in the same units.

    What recurs within an event, or mostly occurs elsewhere, is a sequence of its own.
    """
    first, last = (
        np.searchsorted(piece.events.middles, whole.events.knots[:, end]) for end in (0, -1)
    )
    worth, inside = piece.worth.sum(1), (last - first).sum()
    return bool(
        worth @ np.isin(piece.chain.units, whole.chain.units) > _MOSTLY * worth.sum()
        and _MOSTLY * min(len(piece.events), len(whole.events))
        < inside
        <= _EXTRA_EVENTS * len(whole.events)
        and len(piece.events) <= _MOST_PIECES * len(whole.events)
    )


def _stands(piece: Finding, whole: Finding) -> bool:
    """Whether a piece marks the same events as the whole, with a fair share of its evidence."""
    return bool(
        len(piece.events) <= _EXTRA_EVENTS * len(whole.events)
        and piece.worth.sum() >= _FAIR_SHARE * whole.worth.sum()
    )


def _is_whole(finding: Finding, pieces: list[Finding]) -> bool:
    """Whether a chain goes on beyond its pieces, with no lull and at a like strength.

    Its window must be the next one up, since coarser steps would hide a lull.
    """
    longest, core = max(pieces, key=_core), _core(finding)
    cut_short = fills(longest.width, longest.chain) and not fills(finding.width, finding.chain)
    span = max(round(_core(longest) / finding.chain.step), 1)
    density = finding.worth.sum(0)
    strength = (
        _CORE
        * density.sum()
        / (core / finding.chain.step + 1)
        / uniform_filter1d(density, span).max()
    )
    return bool(
        finding.width <= 1.01 * _RATIO * max(piece.width for piece in pieces)
        and core > (1 if cut_short else _LONGER) * _core(longest)
        and strength > _LIKE
        and not _has_lull(finding)
        and finding.worth.sum() > _FAIR_SHARE * longest.worth.sum()
        and len(finding.events) <= _EXTRA_EVENTS * len(longest.events)
    )


def _core(finding: Finding) -> float:
    """The fewest bins in a row that hold most of the evidence, less the blur of one step."""
    shares = np.r_[0, finding.worth.sum(0).cumsum()] / finding.worth.sum()
    starts, axis = np.linspace(0, 1 - _CORE, 11), finding.chain.axis
    spans = np.interp(starts + _CORE, shares, axis) - np.interp(starts, shares, axis)
    return float(spans.min() - finding.chain.step)


def _has_lull(finding: Finding) -> bool:
    density = uniform_filter1d(finding.worth.sum(0), 3)
    sides = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return bool((density < _LULL * sides).sum() * finding.chain.step >= _LONG_LULL * _core(finding))
