"""A stated clock is held against what else its source says, and the user's rate replaces it."""

from collections.abc import Iterable

import numpy as np

from convseq.adapters.reading import Reading, flag
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError

_SAME_RATE = 0.05  # the share by which two statements of one rate may differ
_SLOWEST = 0.25  # frames per second; a lower rate is more often a period


def frame_times(
    stamps: np.ndarray,
    reading: Reading,
    name: str = "",
    *,
    from_rate: bool = False,
    other_rate: float | None = None,
) -> np.ndarray:
    """Seconds of frames, whose `stamps` were recorded or else made `from_rate`.

    `other_rate` is what the source says of their rate elsewhere, in Hz.
    """
    known = np.flatnonzero(np.isfinite(stamps))
    step = np.median(np.diff(stamps[known]) / np.diff(known)) if len(known) > 1 else np.nan
    rate = reading.option("sampling_frequency")
    # Recorded stamps that go up by one or more count the ticks of a clock of that rate.
    if rate and (from_rate or not step >= 1):
        if abs(step * rate - 1) < _SAME_RATE / 100:
            return stamps
        reading.say(f"frames at {rate:.10g} Hz, in place of the source's clock")
        return np.nan_to_num(stamps[0]) + np.arange(len(stamps)) / rate
    step, stamps = step / (ticks := reading.ticks(name)), stamps / ticks
    remedy = f"Give the frames per second as {flag('sampling_frequency')}."
    if len(stamps) > 1 and len(known) < 2:
        raise ConvSeqError(f"The frames have no times: their rate is 0 or missing. {remedy}")
    if reading.assumed_seconds and step > 0:
        if other_rate and abs(step / other_rate - 1) < _SAME_RATE < abs(step * other_rate - 1):
            raise ConvSeqError(
                f"The frames are {step:g} s apart, but the imaging rate is {other_rate:g} Hz, so "
                f"one of the two holds a period. {remedy}"
            )
        if step > 1 / _SLOWEST:
            reading.notes.append(f"The frames are {step:g} s apart. Is that their rate? {remedy}")
    return stamps


def ticks_of_intervals(tables: Iterable[np.ndarray], spikes: Spikes, per_second: float) -> float:
    """Intervals may be in the spikes' unit of time or in seconds. The nearer span decides."""
    last = np.abs(np.concatenate([[0], *(rows[np.isfinite(rows)] for rows in tables)])).max()
    if not (last and (end := abs(spikes.epochs[-1, 1]))):
        return 1.0
    return min((1.0, per_second), key=lambda ticks: abs(np.log(last / ticks / end)))
