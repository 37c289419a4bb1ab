"""Look for fitted sequences in other data."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from convseq.adapters.epochs import with_epochs
from convseq.adapters.load import fresh_warnings
from convseq.analysis import binning, describe
from convseq.analysis.cautions import with_cautions
from convseq.analysis.replay import scan_replays, speeds_for
from convseq.analysis.scan import Scanning, scan_published, scan_refined
from convseq.analysis.sources import spikes_for
from convseq.core.kernel.runner import Runner
from convseq.core.scan.replay import step_of
from convseq.data import limits
from convseq.data.options import Options, checked_speeds, stored_options
from convseq.data.raster import Raster, make_raster
from convseq.data.result import Result
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, warn

_BINS_PER_STEP = 16  # in a scan for replay


def apply_sequences(
    result: Result,
    source: Any,
    *,
    epochs: Any = None,
    speeds: Iterable[float] | Literal["replay"] | None = None,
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
        Anything that :func:`load_spikes` takes. Units are matched by id. The fit's own source is
        read with the fit's options. Another matrix is taken to have the result's bin size; for
        other options, load it with :func:`load_spikes` first.
    epochs
        The time to scan, as in :func:`detect_sequences`; by default the whole source.
    speeds
        "replay" tries the speeds, in both directions, at which each sequence lasts from 50 to 600
        ms. Or give multiples of the fitted pace, negative for reversed order, such as
        ``[10, 20, -10, -20]``. An event may then cover part of a sequence and change its pace,
        and must beat bursts with no order. Short epochs, such as ripples, are scanned whole.
        None scans as the fit did.
    device, progress, client
        As in :func:`detect_sequences`.

    Returns
    -------
    Result
        New events and responses, in seconds on the source's clock. The filters, the units and
        the sequences' p-values are those of the fit.
    """
    options = replace(stored_options(result.parameters), applied=True, speeds=None)
    if speeds is not None:
        if options.method == "published":
            raise ConvSeqError('Other speeds need templates. Fit with method="refined".')
        options = replace(options, speeds=checked_speeds(speeds))
    with Runner(device, progress, client) as runner:
        runner.say("Reading")
        spikes, epochs = with_epochs(spikes_for(result, source), epochs)
        raster = (_raster if speeds is None else _replay_raster)(result, spikes, epochs, options)
        job = Scanning(raster, *binning.recording_of(raster), options, runner)
        if not result.sequences["significant"].any():
            job.notes.append(
                "The result has no significant sequence, so there was nothing to look for."
            )
        kept = {k: v for k, v in result.parameters.items() if k != "shuffled_names"}
        parameters = kept | options.as_parameters() | {"device": str(runner.device)}
        fit = replace(result, parameters=parameters, warnings=())
        if options.method == "published":
            applied = scan_published(fit, job)
        else:
            scan = scan_refined if speeds is None else scan_replays
            applied = scan(fit, describe.templates_of(fit, raster), job)
    applied = with_cautions(applied, spikes)
    warn(fresh_warnings(applied.warnings, source))
    return applied


def _raster(result: Result, spikes: Spikes, epochs: Any, options: Options) -> Raster:
    if options.method == "published":
        size = binning.choose_bin_size(spikes, options.bin_size, options.bin_size)
    else:
        spikes, size = binning.cleaned(spikes, options.bin_size)
    _check_frames(options.windows[0], size, 1)
    return make_raster(spikes, size, epochs, options.windows[0])


def _replay_raster(result: Result, spikes: Spikes, epochs: Any, options: Options) -> Raster:
    """Epochs of any length are kept, and each is rounded up to whole bins."""
    found, size = result.sequences.query("significant"), options.bin_size
    speeds = [speeds_for(options, duration) for duration in found["duration"]]
    if steps := list(map(step_of, found["duration"], speeds)):
        size = max(min(steps) / _BINS_PER_STEP, binning.finest_bin(spikes, epochs))
    spikes, size = binning.cleaned(spikes, size)
    for window, own in zip(found["window"], speeds, strict=True):
        _check_frames(window, size, np.abs(own).max())
    return make_raster(spikes, size, epochs, whole=True)


def _check_frames(window: float, size: float, speed: float) -> None:
    if round(window / speed / size) < limits.MIN_WIDTH:
        raise ConvSeqError(
            f"At speed {speed:g} the window lasts {window / speed:g} s, under {limits.MIN_WIDTH} "
            f"of this source's frames of {size:g} s. Use lower speeds, or spike times."
        )
