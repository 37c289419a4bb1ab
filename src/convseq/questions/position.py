"""Where the animal is at each phase of a sequence, and so where a replayed path goes."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from convseq.analysis.sources import spikes_in
from convseq.data.alignment import PHASES, passing_times
from convseq.data.behaviour import Signal, as_signal
from convseq.data.result import Result
from convseq.data.spikes import Spikes, behaviour_of
from convseq.errors import ConvSeqError, listing

_FOLDS = 5  # of the events, and so the fewest that can be calibrated


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The position at each phase of each sequence, in the signal's own units.

    Make one with :func:`convseq.calibrate`. Position is the column ``x``. In two dimensions there
    are also ``y`` and the ``distance`` along the route.

    Attributes
    ----------
    name
        The signal's name, with its unit.
    curves
        One row per ``sequence`` and ``phase``: the median position, and its held-out ``error``.
    errors
        One row per ``sequence``. On events that were held out, ``error`` is the median distance
        from the calibrated position to the animal's, and ``error_90`` its 90th percentile.
        ``baseline`` is the median distance from one fixed position, with no phase to go by.
    """

    name: str
    curves: pd.DataFrame
    errors: pd.DataFrame
    _units: pd.DataFrame = field(default_factory=pd.DataFrame)

    def position_at(self, phases: ArrayLike, sequence: int) -> np.ndarray:
        """Turn phases into positions.

        Parameters
        ----------
        phases
            From 0 to 1, in any shape.
        sequence
            The number of a calibrated sequence.

        Returns
        -------
        numpy.ndarray
            In the signal's units, with a last axis for x and y if it has both.
        """
        if (curve := self.curves[self.curves["sequence"] == sequence]).empty:
            raise ConvSeqError(
                f"Sequence {sequence} is not calibrated. These are: "
                f"{listing(self.errors['sequence'], 20)}."
            )
        values = [np.interp(np.asarray(phases), PHASES, curve[axis]) for axis in self._axes]
        return np.stack(values, -1) if values[1:] else np.asarray(values[0])

    def paths(self, result: Result) -> pd.DataFrame:
        """Give each event's path as positions.

        Parameters
        ----------
        result
            The fit that was calibrated, or a scan for its sequences, such as for replay.

        Returns
        -------
        pandas.DataFrame
            Its ``alignment``, with the ``sequence``, the position and its ``error``.
        """
        rows = self._checked(result).alignment
        rows.insert(1, "sequence", result.events["sequence"].to_numpy()[rows["event"]])
        return rows.merge(self.curves).sort_values(["event", "time"], ignore_index=True)

    def bursts(self, scan: Result) -> pd.DataFrame:
        """Give the stretch that each candidate burst covers as positions.

        Parameters
        ----------
        scan
            A scan with ``speeds`` for the calibrated sequences.

        Returns
        -------
        pandas.DataFrame
            Its ``bursts`` that have a path, with ``start_x``, ``stop_x`` and their errors.
        """
        rows = self._checked(scan).bursts
        for end in "start", "stop":
            curves = self.curves.set_index("sequence").add_prefix(f"{end}_").reset_index()
            rows = rows.merge(curves)
        return rows

    @property
    def _axes(self) -> list[str]:
        return [axis for axis in "xy" if axis in self.curves]

    def _checked(self, result: Result) -> Result:
        if not result.units.equals(self._units):
            raise ConvSeqError("This result is not of the sequences that were calibrated.")
        return result

    def __repr__(self) -> str:
        table = self.errors.to_string(index=False, float_format="{:.3g}".format)
        return f"Held-out errors in {self.name}\n\n{table}"


def calibrate(
    result: Result, source: Any = None, *, behaviour: Any = None, behaviour_label: str = "Position"
) -> Calibration:
    """Learn the animal's position at each phase, and measure the error on held-out events.

    Parameters
    ----------
    result
        A fit, or a scan without ``speeds``.
    source
        The data, whose position is used.
    behaviour
        A position to use instead: (seconds, values) in one or two dimensions, or a pynapple Tsd.
    behaviour_label
        Its name and unit.

    Returns
    -------
    Calibration
        Of each sequence that has five or more events with a position.

    Raises
    ------
    ConvSeqError
        If there is no such sequence, or the result is of a scan for replay.
    """
    if result.parameters.get("speeds"):
        raise ConvSeqError("The animal is not where a replay is. Calibrate the fit.")
    spikes = None if source is None else spikes_in(result, source)
    if (signal := signal_of(result, spikes, behaviour, behaviour_label)) is None:
        raise ConvSeqError(
            "There is no position in the analysed time. Give a source that has one, or "
            "behaviour=(seconds, values)."
        )
    curves, errors, alignment = [], [], result.alignment
    for k, events in result.events.groupby("sequence"):
        places = signal.at(passing_times(alignment, events.index))
        if len(places := places[np.isfinite(places).all(2).any(1)]) >= _FOLDS:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # unseen phases
                curve, error = _calibrated(places)
            curves.append(pd.DataFrame({"sequence": k, "phase": PHASES, **curve}))
            errors.append({"sequence": k, "n_events": len(places), **error})
    if not curves:
        raise ConvSeqError(f"No sequence has {_FOLDS} events in which {signal.name} was sampled.")
    table = pd.concat(curves, ignore_index=True)
    return Calibration(signal.name, table, pd.DataFrame(errors), result.units)


def _calibrated(places: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """From (events, phases, dimensions) positions: the columns of a curve, and its errors."""
    fold = np.arange(len(places)) % _FOLDS
    predicted = np.array([np.nanmedian(places[fold != own], 0) for own in range(_FOLDS)])
    distance = np.linalg.norm(places - predicted[fold], axis=2)
    route = np.nanmedian(places, 0)
    curve = dict(zip("xy", route.T, strict=False))
    if "y" in curve:
        curve["distance"] = np.r_[0, np.nancumsum(np.linalg.norm(np.diff(route, axis=0), axis=1))]
    return curve | {"error": np.nanmedian(distance, 0)}, {
        "error": np.nanmedian(distance),
        "error_90": np.nanquantile(distance, 0.9),
        "baseline": np.nanmedian(np.linalg.norm(places - np.nanmedian(places, (0, 1)), axis=2)),
    }


def signal_of(result: Result, spikes: Spikes | None, behaviour: Any, label: str) -> Signal | None:
    """The given signal, or else the source's first in the analysed time."""
    if behaviour is not None:
        return as_signal(behaviour, label)
    signals = {} if spikes is None else behaviour_of(spikes).signals
    first, last = result.epochs[0, 0], result.epochs[-1, 1]
    meeting = (
        Signal(name, times, values)
        for name, (times, values) in signals.items()
        if times[0] < last and times[-1] > first
    )
    return next(meeting, None)
