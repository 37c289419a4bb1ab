"""Look for fitted sequences in other data."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from convseq.adapters.load import choose_bin_size, choose_epochs, fresh_warnings, spikes_for
from convseq.analysis import describe
from convseq.analysis.scan import pace_of, scan_published, scan_refined
from convseq.core.kernel.runner import Runner, choose_device
from convseq.data import limits
from convseq.data.raster import make_raster
from convseq.data.result import Result
from convseq.errors import ConvSeqError, warn

_SPEED_RANGE = 100


def apply_sequences(
    result: Result,
    source: Any,
    *,
    epochs: Any = None,
    speeds: Iterable[float] | None = None,
    device: str = "auto",
    progress: bool | None = None,
    client: Any = None,
) -> Result:
    """Find a result's significant sequences in other data, without changing them.

    Parameters
    ----------
    result
        The fitted sequences.
    source
        Anything that :func:`load_spikes` takes. Units are matched by id. A matrix is taken to
        have the result's bin size; for another, load it with :func:`load_spikes` first.
    epochs
        The time to scan, as in :func:`detect_sequences`; by default the whole source.
    speeds
        Multiples of the fitted pace to try, negative for reversed order, such as
        ``[10, 20, -10, -20]`` for replay. Each event must then beat bursts of the same units in
        shuffled order, with the search over speeds allowed for. None scans as the fit did.
    device, progress, client
        As in :func:`detect_sequences`.

    Returns
    -------
    Result
        New events and responses, in seconds on the source's clock. The filters, the units and
        the sequences' p-values are those of the fit.
    """
    parameters, runner = result.parameters, Runner(choose_device(device), progress, client)
    chosen = None if speeds is None else _checked_speeds(speeds, parameters["method"])
    parameters |= {"applied": True, "speeds": chosen, "device": str(runner.device)}
    spikes = spikes_for(result, source, parameters["bin_size"])
    typical, _ = pace_of(chosen)
    fastest = 1.0 if chosen is None else max(map(abs, chosen))
    bin_size = parameters["bin_size"] / max(typical, fastest / 2)
    bin_size = choose_bin_size(
        spikes, bin_size if parameters["method"] == "published" else None, bin_size
    )
    window = float(np.min(parameters["window"])) / fastest
    if round(window / bin_size) < limits.MIN_WIDTH:
        raise ConvSeqError(
            f"At speed {fastest:g} the window lasts {window:g} s, under {limits.MIN_WIDTH} of "
            f"this source's frames of {bin_size:g} s. Use lower speeds, or spike times."
        )
    raster = make_raster(spikes, bin_size, choose_epochs(spikes, epochs), window)
    recording, notes = describe.recording_of(raster)
    if not result.sequences["significant"].any():
        notes.append("The result has no significant sequence, so there was nothing to look for.")
    scan = scan_published if parameters["method"] == "published" else scan_refined
    applied = scan(
        replace(result, parameters=parameters, warnings=()), raster, recording, runner, notes
    )
    warn(fresh_warnings(applied.warnings, source))
    return applied


def _checked_speeds(speeds: Iterable[float], method: str) -> list[float]:
    if method == "published":
        raise ConvSeqError('Other speeds need templates. Fit with method="refined".')
    try:
        values = np.unique(
            np.array(list(speeds) if isinstance(speeds, Iterable) else speeds, float)
        )
    except (TypeError, ValueError):
        values = np.empty(0)
    if not len(values) or not np.isfinite(values).all() or not values.all():
        raise ConvSeqError(
            f"speeds must be numbers other than 0, such as [10, -10], not {speeds!r}."
        )
    if np.abs(values).max() > _SPEED_RANGE * np.abs(values).min() or len(values) > _SPEED_RANGE:
        raise ConvSeqError(
            f"Give at most {_SPEED_RANGE} speeds, within a factor of {_SPEED_RANGE} of each other."
        )
    return [float(value) for value in values]
