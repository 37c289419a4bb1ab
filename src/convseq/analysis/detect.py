"""The main job: load, bin, fit, test and describe."""

import platform
from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import version
from typing import Any, Literal

import numpy as np

import convseq
from convseq.adapters.load import (
    as_seconds,
    choose_bin_size,
    choose_epochs,
    fresh_warnings,
    spikes_of,
)
from convseq.analysis import describe
from convseq.analysis.scan import scan_published, scan_refined
from convseq.core.fit import discover, refined
from convseq.core.kernel.runner import Runner, choose_device
from convseq.core.published import method as published
from convseq.data import limits
from convseq.data.raster import Raster, make_raster
from convseq.data.result import Result
from convseq.data.settings import Settings, positive_number, whole_number
from convseq.errors import ConvSeqError, warn


def detect_sequences(
    source: Any,
    *,
    window: float | Iterable[float],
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
        The longest sequence to look for, in seconds. About 1.5 times the expected duration works
        best. With several windows each is searched, and a sequence is reported once.
    bin_size
        Seconds per bin; by default a hundredth of the window. For a matrix, the length of a
        column.
    n_sequences
        How many sequences to fit. "auto" keeps the significant ones, which may be none.
    epochs
        The time to analyse: (n, 2) seconds, a host's interval object, or the name of an NWB
        interval table or epoch tag.
    units
        A list of ids, or a query on the unit metadata such as ``"quality == 'good'"``.
    method
        "refined" gives calibrated statistics. "published" is the paper's method, whose threshold
        is not a test; it needs a number for `n_sequences`.
    filters
        The filters that the convSeq loss optimises: free under a softmax, or Gaussian.
    steps
        Optimisation steps: by default 400 for the published method, and 30 in each round of
        discovery for the refined one.
    alpha
        The level for sequences' p-values and for the false discovery rate of events.
    seed
        The same seed gives the same result on the CPU.
    device
        "auto", "cpu", "cuda", "cuda:1" or "mps".
    progress
        Whether to show progress bars. None shows them on a terminal or in a notebook.
    settings
        Rarely changed settings.
    client
        A ``dask.distributed.Client`` over which to spread the refined method's searches and
        chunks. The result is the same as without it.

    Returns
    -------
    Result
        Tables of sequences, events and units, with times in seconds on the source's clock.

    Raises
    ------
    ConvSeqError
        If the source or an option cannot be used.
    """
    windows = sorted(
        {
            positive_number("window", value)
            for value in np.ravel(np.array(as_seconds(window), object))
        }
    )
    count = (
        None if n_sequences == "auto" else whole_number('n_sequences, unless "auto",', n_sequences)
    )
    seed, alpha = whole_number("seed", seed, least=0), positive_number("alpha", alpha)
    settings = Settings() if settings is None else settings
    _check_choices(method, filters, alpha, windows, count, settings)
    default_steps = published.STEPS if method == "published" else discover.STEPS
    how = discover.Discovery(
        filters, default_steps if steps is None else whole_number("steps", steps), settings
    )
    runner = Runner(choose_device(device), progress, client)

    spikes = spikes_of(source, bin_size, units)
    bin_size = choose_bin_size(spikes, bin_size, windows[0] / (100 if len(windows) == 1 else 50))
    widths = _widths(windows, bin_size, spikes.n_units, count or settings.max_sequences)
    raster = make_raster(spikes, bin_size, choose_epochs(spikes, epochs), windows[0])
    _check_raster(raster, widths[-1], method)
    parameters = {
        "method": method,
        "window": windows[0] if len(windows) == 1 else windows,
        "bin_size": bin_size,
        "n_sequences": count or "auto",
        "filters": filters,
        "steps": how.steps,
        "alpha": alpha,
        "seed": seed,
        "device": str(runner.device),
        "settings": asdict(settings),
        "tested": False,
        "applied": False,
        "speeds": None,
        "versions": _versions(),
    }

    recording, notes = describe.recording_of(raster)
    if method == "published" and count is not None:
        cells = count * recording.n_bins
        limits.check(
            cells,
            limits.MAX_PUBLISHED_CELLS,
            "response values",
            80,
            "Use the refined method, or fewer epochs.",
        )
        weights, loss = published.fit_published(recording, widths[0], count, how, seed, runner)
        fit = describe.published_fit(raster, weights, loss, parameters)
        result = scan_published(fit, raster, recording, runner, notes)
    else:
        findings, loss = refined.fit_refined(recording, widths, count, how, alpha, seed, runner)
        parameters["tested"] = refined.can_test(recording, widths[0])
        fit = describe.refined_fit(raster, findings, widths, loss, parameters)
        result = scan_refined(fit, raster, recording, runner, notes)
    warn(fresh_warnings(result.warnings, source))
    return result


def _check_choices(
    method: str,
    filters: str,
    alpha: float,
    windows: list[float],
    count: int | None,
    settings: object,
) -> None:
    if method not in ("refined", "published"):
        raise ConvSeqError(f'method must be "refined" or "published", not {method!r}.')
    if filters not in ("free", "gaussian"):
        raise ConvSeqError(f'filters must be "free" or "gaussian", not {filters!r}.')
    if alpha >= 1:
        raise ConvSeqError(f"alpha must be below 1, not {alpha:g}. The usual value is 0.05.")
    if not windows:
        raise ConvSeqError("window is empty. Give the longest sequence to look for, in seconds.")
    if not isinstance(settings, Settings):
        raise ConvSeqError(f"settings must be a convseq.Settings, not {type(settings).__name__}.")
    if method == "published" and (count is None or len(windows) > 1):
        raise ConvSeqError(
            "The published method needs one window, and a number for n_sequences (--sequences)."
        )


def _widths(windows: list[float], bin_size: float, n_units: int, n_sequences: int) -> list[int]:
    widths = sorted({round(window / bin_size) for window in windows})
    if widths[0] < limits.MIN_WIDTH:
        raise ConvSeqError(
            f"A window of {windows[0]:g} s holds fewer than {limits.MIN_WIDTH} bins of "
            f"{bin_size:g} s. Use a longer window or shorter bins; both are in seconds."
        )
    remedy = "Use longer bins, a shorter window or fewer sequences."
    limits.check(
        widths[-1], limits.MAX_WIDTH, "bins per window", 16 * n_units * n_sequences, remedy
    )
    limits.check(
        n_sequences, limits.MAX_SEQUENCES, "sequences", 16 * n_units * widths[-1], "Ask for fewer."
    )
    limits.check(
        n_sequences * n_units * widths[-1], limits.MAX_WEIGHTS, "filter weights", 16, remedy
    )
    return widths


def _check_raster(raster: Raster, width: int, method: str) -> None:
    active, least = np.count_nonzero(np.diff(raster._offsets)), 2 if method == "published" else 3
    if active < least:
        raise ConvSeqError(
            f"Only {active} of the {raster.shape[0]} units fire in the chosen time, and a sequence "
            f"needs at least {least}. Check units and epochs."
        )
    if (longest := np.diff(raster.epochs).max()) < (width - 0.5) * raster.bin_size:
        raise ConvSeqError(
            f"Every epoch is shorter than the longest window; the longest lasts {longest:g} s. "
            "Leave that window out."
        )


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy")}
    return {"convseq": convseq.__version__, "python": platform.python_version(), **libraries}
