"""Look for fitted sequences in other data."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from convseq.adapters.epochs import with_epochs
from convseq.adapters.load import fresh_warnings
from convseq.analysis import binning, describe
from convseq.analysis.gaps import without_gaps
from convseq.analysis.replay import scan_replays, speeds_for
from convseq.analysis.scan import Scanning, scan_published, scan_refined
from convseq.analysis.sources import spikes_for
from convseq.analysis.synchrony import with_synchrony_noted
from convseq.core.replay.odds import step_of
from convseq.core.runtime.runner import Runner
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
        The time to scan, as in :func:`detect_sequences`; by default the whole source. With
        `speeds`, the source's named epochs are also counted one by one. To name your own, give a
        dict such as ``{"pre": [[0, 900]], "post": "sleep2"}``.
    speeds
        "replay" tries the speeds, in both directions, at which each sequence lasts from 50 to 600
        ms. Or give multiples of the typical pace, negative for reversed order, such as
        ``[10, 20, -10, -20]``. Each burst of the members is then tested for a sweep along all or
        part of each sequence. Short epochs, such as ripples, are taken as the bursts. None scans
        as the fit did.
    device, progress, client
        As in :func:`detect_sequences`.

    Returns
    -------
    Result
        New events and responses, in seconds on the source's clock. The filters, the units and
        the sequences' p-values are those of the fit. With `speeds` it also has ``bursts`` and
        ``sequences.replay_p_value``, and its summary gives the excess over chance. Sequences with
        no order are then not sought.
    """
    with Runner(device, progress, client) as runner:
        applied = applied_to(result, source, epochs, speeds, runner, chosen=epochs is not None)
    warn(fresh_warnings(applied.warnings, source))
    return applied


def applied_to(
    result: Result, source: Any, epochs: Any, speeds: Any, runner: Runner, *, chosen: bool
) -> Result:
    """The scan itself. `chosen` says whether the epochs are the user's."""
    options = replace(stored_options(result.parameters), applied=True, speeds=None)
    if speeds is not None:
        if options.method == "published":
            raise ConvSeqError('Other speeds need templates. Fit with method="refined".')
        options = replace(options, speeds=checked_speeds(speeds))
    runner.say("Reading")
    spikes, epochs = with_epochs(spikes_for(result, source), epochs)
    raster = (_raster if speeds is None else _replay_raster)(result, spikes, epochs, options)
    job = Scanning(raster, *binning.recording_of(raster, spikes), options, runner)
    if not result.sequences["significant"].any():
        job.notes.append(
            "The result has no significant sequence, so there was nothing to look for."
        )
    fit = _as_fitted(result, options.as_parameters() | {"device": str(runner.device)})
    if options.method == "published":
        applied = scan_published(fit, job)
    elif speeds is None:
        applied = scan_refined(fit, describe.templates_of(fit, raster), job)
    else:
        applied = scan_replays(fit, describe.templates_of(fit, raster), job, spikes, chosen)
    return with_synchrony_noted(applied, spikes)


def _as_fitted(result: Result, parameters: dict[str, Any]) -> Result:
    """With new parameters, and without what an earlier scan for replay found."""
    kept = {k: v for k, v in result.parameters.items() if k not in ("shuffled_names", "replay")}
    return replace(
        result,
        sequences=result.sequences.assign(replay_p_value=np.nan),
        events=result.events[: 0 if result.parameters.get("speeds") else None],
        bursts=result.bursts[:0],
        period_times=result.period_times[:0],
        parameters=kept | parameters,
        warnings=(),
    )


def _raster(result: Result, spikes: Spikes, epochs: Any, options: Options) -> Raster:
    if options.method == "published":
        size = binning.choose_bin_size(spikes, options.bin_size, options.bin_size)
    else:
        spikes, size = binning.cleaned(spikes, options.bin_size)
    _check_frames(options.windows[0], size, 1)
    return without_gaps(make_raster(spikes, size, epochs, options.windows[0]), spikes)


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
