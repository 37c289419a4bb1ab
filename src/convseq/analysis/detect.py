"""The main job: load, bin, fit, test and describe."""

import platform
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from typing import Any, Literal

import numpy as np
import scipy
import torch

import convseq
from convseq.adapters.epochs import with_epochs
from convseq.adapters.load import as_seconds, fresh_warnings, spikes_of
from convseq.analysis import binning, describe
from convseq.analysis.gaps import without_gaps
from convseq.analysis.scan import Scanning, scan_published, scan_refined
from convseq.analysis.synchrony import with_synchrony_noted
from convseq.core.binned.holdout import can_test
from convseq.core.hmm.chain import MIN_MEMBERS
from convseq.core.hmm.events import LEAST_EVENTS
from convseq.core.published import method as published
from convseq.core.published.optimise import Discovery
from convseq.core.runtime.runner import Runner
from convseq.core.search.fit import Plan, fit_refined
from convseq.core.search.proposals import filters as proposing_filters
from convseq.core.search.windows import candidate_widths
from convseq.data import limits
from convseq.data.options import Options, checked_choices
from convseq.data.raster import bin_counts, make_raster
from convseq.data.result import Result
from convseq.data.settings import Settings
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, warn

_BINS_PER_WINDOW = 100
_SHORTEST_WINDOW = 0.06  # seconds; it shows sequences down to about 10 ms
_LEAST_FRAMES = 12  # in the shortest window that is searched unasked


def detect_sequences(
    source: Any,
    *,
    window: float | Iterable[float] | Literal["auto"] = "auto",
    bin_size: float | None = None,
    n_sequences: int | Literal["auto"] = "auto",
    epochs: Any = None,
    units: str | Iterable[Any] | None = None,
    method: Literal["refined", "published"] = "refined",
    filters: Literal["free", "gaussian"] = "free",
    steps: int | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: str = "auto",
    progress: bool | None = None,
    settings: Settings | None = None,
    client: Any = None,
) -> Result:
    """Find repeating spike sequences.

    Parameters
    ----------
    source
        Anything that :func:`load_spikes` takes.
    window
        "auto" chooses among the time scales that the data can show, and reports ordered
        sequences alone. A number is about the longest sequence to look for, in seconds, and
        is quicker; a duration may exceed it by a sixth. With several windows each is searched,
        and a sequence is reported once.
    bin_size
        Seconds per bin; by default a hundredth of the shortest window. For a matrix, the length
        of a column.
    n_sequences
        How many sequences to fit. "auto" keeps the significant ones, which may be none.
    epochs
        The time to analyse: (n, 2) seconds, a host's interval object, a DataFrame or CSV file of
        starts and stops, the name of an NWB interval table or epoch tag, or a dict of these.
    units
        A list of ids, or a query on the unit metadata such as ``"quality == 'good'"``.
    method
        "refined" gives calibrated statistics. "published" is the paper's method, whose threshold
        is not a test; it needs a number for `n_sequences`.
    filters
        The filters that the convSeq loss optimises: free under a softmax, or Gaussian.
    steps
        Optimisation steps: by default 400 for the published method, and 30 where the refined one
        takes proposals from the convSeq loss.
    alpha
        The level for sequences' p-values and for the false discovery rates of events and members.
    seed
        The same seed gives the same result on the CPU.
    device
        "cpu", "cuda", "cuda:1" or "mps". "auto" is the CPU.
    progress
        Whether to show progress. None shows it on a terminal or in a notebook.
    settings
        Rarely changed settings.
    client
        A ``dask.distributed.Client`` over which to spread the refined method's time scales and
        sequences. The result is the same as without it.

    Returns
    -------
    Result
        Tables of sequences, events and units, with times in seconds on the source's clock.

    Raises
    ------
    ConvSeqError
        If the source or an option cannot be used.
    """
    if steps is None:
        steps = published.STEPS if method == "published" else proposing_filters.STEPS
    choices = checked_choices(
        {"method": method, "window": as_seconds(window), "n_sequences": n_sequences,
         "filters": filters, "steps": steps, "alpha": alpha, "seed": seed,
         "settings": Settings() if settings is None else settings}
    )  # fmt: skip
    for name in ("diversity_weight", "stop_after_peaks") if method == "refined" else ():
        if getattr(choices["settings"], name) != getattr(Settings(), name):
            raise ConvSeqError(f'{name} is a setting of method="published" alone. Leave it out.')
    with Runner(device, progress, client) as runner:
        runner.say("Reading")
        job = _prepare(
            spikes := spikes_of(source, bin_size, units), bin_size, epochs, choices, runner
        )
        result = _published(job) if method == "published" else _refined(job)
    result = with_synchrony_noted(result, spikes)
    warn(fresh_warnings(result.warnings, source))
    return result


def _prepare(
    spikes: Spikes, bin_size: Any, epochs: Any, choices: dict[str, Any], runner: Runner
) -> Scanning:
    """Settle the bins and the windows, and bin the spikes."""
    windows, refined = choices["windows"], choices["method"] == "refined"
    spikes, chosen = with_epochs(spikes, epochs)
    default = min(windows, default=_SHORTEST_WINDOW) / _BINS_PER_WINDOW * (1 + (len(windows) > 1))
    default = default if windows else max(default, binning.finest_bin(spikes, chosen))
    size = binning.choose_bin_size(spikes, bin_size, default)
    if refined:
        spikes, size = binning.cleaned(spikes, size)
    shortest = min(windows, default=max(_SHORTEST_WINDOW, _LEAST_FRAMES * size))
    widths = binning.widths_of(
        windows or [shortest], size, spikes.n_units * (choices["n_sequences"] or 1)
    )
    raster = make_raster(spikes, size, chosen, shortest)
    longest = bin_counts(raster.epochs, size).max()
    raster = without_gaps(raster, spikes)
    recording, notes = binning.recording_of(raster, spikes)
    active, least = np.count_nonzero(np.diff(recording.offsets)), MIN_MEMBERS if refined else 2
    if active < least:
        raise ConvSeqError(
            f"Only {active} of the {spikes.n_units} units fire in the chosen time, and a fit "
            f"needs at least {least}. Check units and epochs."
        )
    if longest < widths[-1]:
        raise ConvSeqError(
            f"Every epoch is shorter than the longest window; the longest lasts {longest * size:g} "
            "s. Leave that window out."
        )
    windows = windows or tuple(width * size for width in candidate_widths(recording, widths[0]))
    tested = refined and can_test(recording, widths[0])
    options = Options(**choices | {"windows": windows}, bin_size=size, tested=tested)
    return Scanning(raster, recording, notes, options, runner)


def _published(job: Scanning) -> Result:
    options, count = job.options, job.options.n_sequences or 1
    remedy = "Use the refined method, or fewer epochs."
    limits.check(
        count * job.recording.n_bins, limits.MAX_PUBLISHED_CELLS, "response values", 80, remedy
    )
    how, width = (
        Discovery(options.filters, options.steps, options.settings),
        round(options.windows[0] / options.bin_size),
    )
    filters, loss = published.fit_published(
        job.recording, width, count, how, options.seed, job.runner
    )
    fit = describe.published_fit(job.raster, filters, loss=loss, parameters=_parameters(job))
    return scan_published(fit, job)


def _refined(job: Scanning) -> Result:
    options, recording = job.options, job.recording
    widths = sorted({round(window / options.bin_size) for window in options.windows})
    how = Discovery(options.filters, options.steps, options.settings)
    plan = Plan(widths, options.automatic, options.n_sequences, how, options.alpha, options.seed)
    found, loss = fit_refined(recording, plan, job.runner)
    job.notes.extend(describe.coverage_notes(recording))
    parameters = _parameters(job) | {"model": "joint"}  # for the report's account of the method
    while True:
        fit = describe.refined_fit(
            job.raster, found, options, np.ones(len(found)), loss=loss, parameters=parameters
        )
        result = scan_refined(fit, describe.templates_of(fit, job.raster), job)
        eventless = result.sequences["significant"] & (result.sequences["n_events"] < LEAST_EVENTS)
        if options.n_sequences or not eventless.any():
            result = replace(result, shared=describe.shared_table(job, found))
            return describe.at_typical_pace(result, job.raster, found, options)
        found = list(compress(found, ~eventless))


def _parameters(job: Scanning) -> dict[str, Any]:
    return job.options.as_parameters() | {"device": str(job.runner.device), "versions": _versions()}


def _versions() -> dict[str, str]:
    libraries = {own.__name__: str(own.__version__) for own in (torch, np, scipy)}
    return {"convseq": convseq.__version__, "python": platform.python_version(), **libraries}
