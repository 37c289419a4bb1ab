"""The binary unit-by-time matrix, and how spikes are binned into it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from convseq.data import intervals, limits
from convseq.data.spikes import Spikes, source_of
from convseq.errors import ConvSeqError, listing

_LONG = 4 * 3600.0  # seconds
_SILENT_FASTEST, _SILENT_MEAN = 0.06, 0.02  # Hz


@dataclass(frozen=True, eq=False, repr=False)
class Raster:
    """A binary N x T matrix, held sparse. Make one with :func:`convseq.bin_spikes`.

    Attributes
    ----------
    unit_ids
        The id of each row.
    bin_size
        Seconds per bin. A bin holds its left edge and not its right.
    epochs
        (n, 2) seconds that the bins cover exactly. Their bins follow one another in the matrix.
    warnings
        What was noticed while reading and binning.
    """

    unit_ids: np.ndarray
    bin_size: float
    epochs: np.ndarray
    warnings: tuple[str, ...]
    _bins: np.ndarray  # row n has ones at _bins[_offsets[n]:_offsets[n + 1]]
    _offsets: np.ndarray
    _rows: np.ndarray
    _origin: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """(units, bins)."""
        return len(self.unit_ids), int(bin_counts(self.epochs, self.bin_size).sum())

    @property
    def times(self) -> np.ndarray:
        """The start of each bin, in seconds."""
        return to_seconds(self.epochs, self.bin_size, np.arange(self.shape[1]))

    def to_dense(self) -> np.ndarray:
        """Make the N x T boolean array, which takes one byte per cell."""
        n_units, n_bins = self.shape
        limits.check(
            n_units * n_bins, limits.MAX_DENSE_CELLS, "cells", 1, "Bin fewer epochs or units."
        )
        dense = np.zeros(self.shape, bool)
        dense[np.repeat(np.arange(n_units), np.diff(self._offsets)), self._bins] = True
        return dense

    def __repr__(self) -> str:
        n_units, n_bins = self.shape
        return (
            f"Raster({n_units} units x {n_bins:,} bins of {self.bin_size:g} s, "
            f"{len(self._bins):,} ones)"
        )


def ones_of(raster: Raster) -> tuple[np.ndarray, np.ndarray]:
    """Bins and offsets: row n has ones at ``bins[offsets[n]:offsets[n + 1]]``."""
    return raster._bins, raster._offsets


def bin_counts(epochs: np.ndarray, bin_size: float) -> np.ndarray:
    """The bins in each epoch of a raster."""
    return np.rint(np.diff(epochs)[:, 0] / bin_size).astype(np.int64)


def to_seconds(epochs: np.ndarray, bin_size: float, places: np.ndarray) -> np.ndarray:
    """Places along a raster's bins, whole or not, in seconds. Bin k starts at place k."""
    counts = bin_counts(epochs, bin_size)
    firsts = counts.cumsum() - counts
    epoch = np.maximum(np.searchsorted(firsts, places, side="right") - 1, 0)
    return epochs[epoch, 0] + (places - firsts[epoch]) * bin_size


def to_bins(
    epochs: np.ndarray, bin_size: float, times: np.ndarray, resolution: float = 0.0
) -> np.ndarray:
    """The raster's bin for each time, or -1 outside it."""
    counts, slack = bin_counts(epochs, bin_size), _slack(epochs, bin_size, resolution)
    if len(epochs) == 1:
        epoch: Any = 0
    else:
        epoch = np.maximum(
            np.searchsorted(epochs[:, 0] - slack * bin_size, times, side="right") - 1, 0
        )
    place = np.floor((times - epochs[epoch, 0]) / bin_size + slack)
    inside = (place >= 0) & (place < counts[epoch])
    return np.where(inside, place + (counts.cumsum() - counts)[epoch], -1).astype(np.int32)


def _slack(epochs: np.ndarray, bin_size: float, resolution: float) -> float:
    """How far under an edge, in bins, rounding can have left a time that belongs on it."""
    rounding = max(2 * float(np.spacing(np.abs(epochs).max())), resolution / 2)
    return min(max(1e-8, rounding / bin_size), 0.5)


def as_spikes(raster: Raster) -> Spikes:
    """One spike at the start of each occupied bin."""
    times = to_seconds(raster.epochs, raster.bin_size, raster._bins)
    return Spikes(
        tuple(np.split(times, raster._offsets[1:-1])),
        raster.unit_ids,
        pd.DataFrame(index=pd.Index(raster.unit_ids, name="unit_id")),
        raster.epochs,
        warnings=raster.warnings,
        _rows=raster._rows,
        _frame=raster.bin_size,
        _origin=raster._origin,
    )


def make_raster(
    spikes: Spikes,
    bin_size: float,
    epochs: np.ndarray | None,
    window: float | None = None,
    *,
    whole: bool = False,
) -> Raster:
    """Bin the time that was asked for and observed. Epochs shorter than `window` are left out.

    With `whole`, an epoch gets one more bin for its end, where the next epoch leaves room.
    """
    notes = list(spikes.warnings)
    usable = _usable_time(spikes, bin_size, epochs, notes)
    lengths = np.diff(usable)[:, 0]
    if lengths.sum() > limits.MAX_SECONDS:
        raise _implausible(lengths.sum(), max(map(len, spikes.times)) / lengths.sum())
    if epochs is None:
        check_rates(spikes, usable)
    limits.check(
        lengths.sum() / bin_size,
        limits.MAX_BINS,
        "bins",
        4,
        f"Use longer bins or fewer epochs. {limits.WRONG_UNIT}",
    )
    slack = _slack(usable, bin_size, 0)
    counts = np.floor(lengths / bin_size + slack)
    if whole:
        room = np.r_[np.diff(usable[:, 0]), np.inf] / bin_size
        counts += (lengths / bin_size > counts + slack) & (counts + 1 <= room)
    long_enough = counts >= (1 if window is None else round(window / bin_size))
    measure = f"bin ({bin_size:g} s)" if window is None else f"window ({window:g} s)"
    if not long_enough.any():
        raise ConvSeqError(
            f"Every epoch is shorter than the {measure}; the longest lasts {lengths.max():g} s. "
            "Shorten it, or give longer epochs."
        )
    if short := int((~long_enough).sum()):
        notes.append(
            f"{short:,} epochs ({lengths[~long_enough].sum():g} s in all) are shorter than the "
            f"{measure} and were left out."
        )
    if spikes._resolution > bin_size / 2:
        notes.append(
            f"The times were stored as float32, which resolves only {spikes._resolution:.2g} s "
            f"here, too coarse for bins of {bin_size:g} s. Export them as float64."
        )
    usable = usable[long_enough]
    covered = np.c_[usable[:, 0], usable[:, 0] + counts[long_enough] * bin_size]
    covered[:-1, 1] = np.minimum(covered[:-1, 1], covered[1:, 0])

    ones, offsets, at_ends, unobserved = np.empty(spikes.n_spikes, np.int32), [0], 0, 0
    for train in spikes.times:
        train = train[intervals.contains(usable, train)] if whole else train
        bins = to_bins(covered, bin_size, train, spikes._resolution)
        if len(outside := train[bins < 0]):
            on_stop = np.isin(outside, usable[:, 1])
            at_ends += int((intervals.contains(usable, outside) | on_stop).sum())
            unobserved += len(outside) if epochs is None else 0
            bins = bins[bins >= 0]
        bins = bins[np.diff(bins, prepend=-1) > 0]
        ones[offsets[-1] : offsets[-1] + len(bins)] = bins
        offsets.append(offsets[-1] + len(bins))
    if at_ends:
        notes.append(
            f"{at_ends:,} spikes at the ends of epochs, after the last whole bin, were left out."
        )
    if unobserved > at_ends:
        notes.append(f"{unobserved - at_ends:,} spikes outside the analysed time were left out.")
    return Raster(
        spikes.unit_ids,
        bin_size,
        covered,
        tuple(notes),
        ones[: offsets[-1]],
        np.array(offsets),
        spikes._rows,
        source_of(spikes),
    )


def check_rates(spikes: Spikes, epochs: np.ndarray) -> None:
    """Times in the wrong unit look like a very long recording of nearly silent cells."""
    seconds = intervals.total(epochs)
    if (spikes._open_ended or spikes._assumed_seconds) and np.ptp(epochs) > _LONG:
        rates = np.array([np.diff(t.searchsorted(epochs)).sum() for t in spikes.times]) / seconds
        if 0 < rates.max() < _SILENT_FASTEST and rates.mean() < _SILENT_MEAN:
            raise _implausible(float(np.ptp(epochs)), rates.max())


def _implausible(seconds: float, fastest: float) -> ConvSeqError:
    return ConvSeqError(
        f"A span of {seconds:,.0f} s ({seconds / 86_400:,.1f} days), with the fastest unit at "
        f"{fastest:.2g} Hz, is implausible. {limits.WRONG_UNIT} If a stray time or a long pause is "
        f"the cause, give epochs as numbers, of up to {limits.MAX_SECONDS / 86_400:.0f} days."
    )


def _usable_time(
    spikes: Spikes, bin_size: float, epochs: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    """What was asked for, less the time in which any unit was not observed."""
    start, stop = spikes.epochs[0, 0], spikes.epochs[-1, 1]
    if not spikes._open_ended:
        usable = spikes.epochs if epochs is None else intervals.intersect(epochs, spikes.epochs)
    elif epochs is None:
        last = np.floor(
            (stop - start) / bin_size + _slack(spikes.epochs, bin_size, spikes._resolution)
        )
        usable = np.array([[start, start + (last + 1) * bin_size]])
    else:
        usable = epochs if ((epochs[:, 0] <= stop) & (epochs[:, 1] > start)).any() else epochs[:0]
    if not len(usable):
        raise ConvSeqError(
            f"The epochs lie outside the recording, which runs from {start:.3f} to {stop:.3f} s. "
            "Give them in seconds on that clock."
        )
    usable = intervals.subtract(usable, spikes._invalid)
    if not len(usable):
        raise ConvSeqError(
            "All of the chosen time is marked in invalid_times. Choose other epochs."
        )
    if spikes._observed is None:
        return usable
    own = [
        usable if seen is None else intervals.intersect(usable, seen) for seen in spikes._observed
    ]
    for seen in {seen.tobytes(): seen for seen in own}.values():
        usable = intervals.intersect(usable, seen)
    durations = np.array([intervals.total(seen) for seen in own])
    briefest = listing(spikes.unit_ids[np.argsort(durations, kind="stable")], 5)
    if not len(usable):
        raise ConvSeqError(
            "There is no chosen time at which all units were observed (obs_intervals). Choose "
            f"units that were recorded together; the most briefly observed are {briefest}."
        )
    if (lost := durations.max() - intervals.total(usable)) > bin_size:
        notes.append(
            f"The units have different obs_intervals, so only the {intervals.total(usable):g} s "
            f"common to all are used, and {lost:g} s are not. To use more, leave out the most "
            f"briefly observed units: {briefest}."
        )
    return usable
