"""From spikes to the core's bins: the length of a bin, the epochs, and what is left out."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from convseq.adapters.epochs import with_epochs
from convseq.adapters.load import as_seconds, fresh_warnings, spikes_of
from convseq.analysis.artefacts import on_grid, timing_errors, without_copies, without_double_counts
from convseq.core.binned.recording import Recording
from convseq.data import intervals, limits
from convseq.data.options import bin_seconds
from convseq.data.raster import Raster, bin_counts, make_raster, ones_of
from convseq.data.spikes import Spikes, frame_of
from convseq.errors import ConvSeqError, warn

_UNNOTICED_STEPS = 4  # a bin that holds more steps of rounded times than this does not feel them


def bin_spikes(
    source: Any, bin_size: float, *, epochs: Any = None, units: str | Iterable[Any] | None = None
) -> Raster:
    """Bin spikes into a binary unit-by-time matrix.

    Bins start afresh in each epoch, hold their left edge, and are never partial, as in Elephant.

    Parameters
    ----------
    source
        Anything that :func:`load_spikes` takes.
    bin_size
        Seconds per bin.
    epochs, units
        As in :func:`detect_sequences`.

    Returns
    -------
    Raster
    """
    spikes = spikes_of(source, bin_size, units)
    size = bin_seconds("bin_size", as_seconds(bin_size))
    spikes, chosen = with_epochs(spikes, epochs)
    raster = make_raster(spikes, choose_bin_size(spikes, size, size), chosen)
    warn(fresh_warnings(raster.warnings, source))
    return raster


def recording_of(raster: Raster, spikes: Spikes | None = None) -> tuple[Recording, list[str]]:
    """The raster for the core, with exact copies of a unit silenced, and the notes so far.

    Its `spikes` say how well the units were timed.
    """
    edges = np.r_[0, bin_counts(raster.epochs, raster.bin_size).cumsum()]
    errors = 0.0 if spikes is None else timing_errors(spikes) / raster.bin_size
    recording = Recording(*ones_of(raster), np.c_[edges[:-1], edges[1:]], errors)
    recording, notes = without_copies(recording, raster.unit_ids)
    return recording, [*raster.warnings, *notes]


def cleaned(spikes: Spikes, size: float) -> tuple[Spikes, float]:
    """Spikes without known artefacts, and the nearest bin to `size` seconds that suits them."""
    spikes = without_double_counts(on_grid(spikes, size / _UNNOTICED_STEPS))
    frames = size / (frame_of(spikes) or size)
    whole = np.isclose(frames, round(frames), rtol=1e-9, atol=0)
    return spikes, size if whole else choose_bin_size(spikes, None, size)


def finest_bin(spikes: Spikes, chosen: np.ndarray | None) -> float:
    """The shortest bin, in seconds, of which the time holds no more than can be counted."""
    return 2 * intervals.total(spikes.epochs if chosen is None else chosen) / limits.MAX_BINS


def widths_of(windows: Iterable[float], bin_size: float, n_rows: int) -> list[int]:
    """Windows in bins, for filters with `n_rows` rows in all."""
    widths = sorted({round(window / bin_size) for window in windows})
    if widths[0] < limits.MIN_WIDTH:
        raise ConvSeqError(
            f"A window of {min(windows):g} s holds fewer than {limits.MIN_WIDTH} bins of "
            f"{bin_size:g} s. Use a longer window or shorter bins; both are in seconds."
        )
    remedy = "Use a longer bin_size, a shorter window or fewer sequences."
    limits.check(widths[-1], limits.MAX_WIDTH, "bins per window", 16 * n_rows, remedy)
    limits.check(n_rows * widths[-1], limits.MAX_WEIGHTS, "filter weights", 16, remedy)
    return widths


def choose_bin_size(spikes: Spikes, bin_size: Any, default: float) -> float:
    """The bin in seconds. Data that came in frames can only be binned in whole frames."""
    frame = frame_of(spikes)
    if bin_size is None:
        return default if frame is None else frame * max(int(default / frame + 1e-6), 1)
    size = bin_seconds("bin_size", as_seconds(bin_size))
    if frame is None:
        return size
    frames = round(size / frame)
    if frames < 1 or abs(size / frame - frames) > 0.01:
        raise ConvSeqError(
            f"This source comes in frames of {frame:g} s, which do not fit bins of {size:g} s. "
            "Use a whole number of frames."
        )
    return size if abs(size / frame - frames) < 1e-12 else frames * frame
