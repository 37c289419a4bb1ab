"""Events in continuous traces, timed at the steepest point of each rise.

That time does not depend on a cell's brightness, as the crossing of a threshold does.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which imports scipy.signal only if there are traces
from scipy.ndimage import gaussian_filter1d, label, maximum, maximum_position

_ZEROS = 0.2  # the least share of them among counts or deconvolved events
_SMOOTHINGS = (0, 1, 2, 4, 8, 16)  # SDs of a Gaussian, in frames
_CLEAR = 6.0  # SDs; noise alone gives no such rise
_MOST_RISES = 0.8  # of the clear rises at the best smoothing, which the chosen one must show
_SAMPLE = 50  # traces by which the smoothing is chosen


class Rises(NamedTuple):
    """Each trace's frames with an event, and the SD over cells of how many frames a rise takes."""

    frames: list[np.ndarray]
    spread: float


def is_sparse(values: np.ndarray) -> bool:
    """Whether values could be counts or deconvolved events. Traces have few zeros."""
    return bool((values == 0).mean() > _ZEROS and not (values < 0).any())


def rises_in(traces: np.ndarray, threshold: float, clock: np.ndarray) -> Rises:
    """The rises of over `threshold` robust SDs in (cells, frames) traces, which may hold NaN.

    `clock` numbers the frames. Where it skips more than one, the recording was interrupted.
    """
    smoothing = _finest_smoothing(traces[:: len(traces) // _SAMPLE + 1], clock)
    frames, widths = [], []
    for row in traces:
        known = np.flatnonzero(np.isfinite(row))
        if len(known) and is_sparse(row[known]):
            frames.append(known[_in_nonzero_runs(row[known].astype(float), threshold)])
            continue
        slope = _slope(row, clock, smoothing)
        frames.append(known[peaks := _peaks(slope, threshold)])
        if len(clear := peaks[slope[peaks] > _CLEAR]):
            bases = slope[clear], np.zeros_like(clear), np.full_like(clear, len(slope) - 1)
            widths.append(
                np.median(scipy.signal.peak_widths(slope, clear, prominence_data=bases)[0])
            )
    # An interquartile range is 1.349 SDs, and no single odd cell widens it.
    return Rises(frames, float(np.ptp(np.percentile(widths or [0], [25, 75])) / 1.349))


def _finest_smoothing(traces: np.ndarray, clock: np.ndarray) -> int:
    """More smoothing shows fainter rises, and times them less well."""
    counts = [
        sum(len(_peaks(_slope(row, clock, own), _CLEAR)) for row in traces if not is_sparse(row))
        for own in _SMOOTHINGS
    ]
    return _SMOOTHINGS[int(np.argmax(np.array(counts) >= _MOST_RISES * max(counts)))]


def _slope(trace: np.ndarray, clock: np.ndarray, smoothing: int) -> np.ndarray:
    """The change into each known frame, in robust SDs. It is 0 beside an interruption."""
    if (known := np.isfinite(trace)).sum() < 2:
        return np.zeros(known.sum())
    slope = np.diff(trace[known].astype(float), prepend=np.nan)
    slope[1:][np.diff(clock[known]) > 2] = np.nan
    if smoothing:
        slope = gaussian_filter1d(slope, smoothing, mode="constant", cval=np.nan, truncate=3)
    if not (seen := np.isfinite(slope)).any():
        return np.zeros(len(slope))
    return np.where(seen, _standardised(np.where(seen, slope, 0), seen), 0)


def _standardised(values: np.ndarray, usable: np.ndarray | slice = slice(None)) -> np.ndarray:
    """In robust SDs from the median. Mostly equal values have only a plain SD."""
    values = values - np.median(values[usable])
    spread = 1.4826 * np.median(np.abs(values[usable])) or values[usable].std() or 1
    answer: np.ndarray = values / spread
    return answer


def _peaks(slope: np.ndarray, threshold: float) -> np.ndarray:
    """Noise on the flank of a rise makes no second one."""
    found = scipy.signal.find_peaks(np.r_[slope, 0], threshold, prominence=threshold, wlen=1001)
    peaks: np.ndarray = found[0]
    return peaks


def _in_nonzero_runs(trace: np.ndarray, threshold: float) -> np.ndarray:
    """Zeros already part the events of a deconvolved trace, so each has one rise."""
    runs, count = label(trace > 0)
    high = 1 + np.flatnonzero(maximum(_standardised(trace), runs, range(1, count + 1)) > threshold)
    return np.array(maximum_position(np.diff(trace, prepend=0), runs, high), int).ravel()
