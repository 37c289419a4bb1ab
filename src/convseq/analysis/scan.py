"""Add events and responses to a fit, by scanning a raster."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from convseq.analysis import describe
from convseq.core.fit import sweep
from convseq.core.fit.discover import Discovery
from convseq.core.kernel.runner import Runner
from convseq.core.kernel.timeline import Recording, power_of_two
from convseq.core.model.pursue import EVENT_COST, NATURAL, Pace
from convseq.core.published import method as published
from convseq.core.stats import chance
from convseq.data.raster import Raster
from convseq.data.result import Result, make_table
from convseq.data.settings import Settings

_RESPONSE_ROWS = 500_000  # the most that a result keeps
_WEAKEST_REPLAY = 0.1  # replay recruits few of a sequence's cells


def pace_of(speeds: list[float] | None) -> tuple[float, Pace]:
    """The typical speed, and the stretches relative to it."""
    if speeds is None:
        return 1.0, NATURAL
    typical = float(np.exp(np.log(np.abs(speeds)).mean()))
    return typical, Pace(tuple(typical / speed for speed in speeds), False, _WEAKEST_REPLAY)


def _response_pool(recording: Recording, least: int = 1) -> int:
    return max(power_of_two(2 * recording.n_bins / _RESPONSE_ROWS), least)


def _scanned(
    fit: Result,
    raster: Raster,
    sequences: pd.DataFrame,
    rows: list[dict[str, Any]],
    pool: int,
    notes: list[str],
    **fields: Any,
) -> Result:
    events = make_table("events", rows, fit.unit_ids).sort_values(
        ["peak_time", "sequence"], ignore_index=True
    )
    sequences["n_events"] = np.bincount(events["sequence"], minlength=len(sequences))
    source = {**raster._origin, "rows": raster._rows.tolist()}
    parameters = fit.parameters | {
        "scan_bin_size": raster.bin_size,
        "response_pool": pool,
        "source": source,
    }
    return replace(
        fit,
        sequences=sequences,
        events=events,
        epochs=raster.epochs,
        parameters=parameters,
        warnings=(*notes, *fit.warnings),
        **fields,
    )


def scan_published(
    fit: Result, raster: Raster, recording: Recording, runner: Runner, notes: list[str]
) -> Result:
    """Add the peaks above the paper's threshold to a fit."""
    parameters, sequences, width = fit.parameters, fit.sequences, fit.filters.shape[2]
    how = Discovery(
        parameters["filters"], 0, Settings(gaussian_width=parameters["settings"]["gaussian_width"])
    )
    found = published.detect_peaks(recording, fit.filters, how, parameters["seed"], runner.device)
    if not parameters["applied"]:
        sequences["significant"] = [len(peaks) > 0 for peaks in found.peaks]
    sequences["threshold"], rows = found.threshold, []
    for k in np.flatnonzero(sequences["significant"]).tolist():
        peaks, unknown = (
            found.peaks[k],
            dict.fromkeys(("p_value", "q_value", "speed", "strength"), np.nan),
        )
        times = describe.event_rows(raster, k, peaks, np.full(len(peaks), width * raster.bin_size))
        rows.append({**times, "score": found.responses[k, peaks], **unknown})
    pool = _response_pool(recording)
    starts = np.concatenate([np.arange(first, last, pool) for first, last in recording.epochs])
    responses = np.maximum.reduceat(found.responses, starts, axis=1).T.copy()
    return _scanned(fit, raster, sequences, rows, pool, notes, responses=responses)


def scan_refined(
    fit: Result, raster: Raster, recording: Recording, runner: Runner, notes: list[str]
) -> Result:
    """Add to a fit the events that pass at its false discovery rate."""
    parameters, sequences = fit.parameters, fit.sequences
    alpha, speeds = parameters["alpha"], parameters["speeds"]
    typical, pace = pace_of(speeds)
    templates = describe.templates_of(fit, raster, typical)
    significant, ordered = (
        sequences["significant"].to_numpy(),
        (sequences["order_p_value"] <= alpha).to_numpy(),
    )
    if lost := [k for k in np.flatnonzero(significant).tolist() if k not in templates]:
        notes.append(f"Sequences {lost} have too few members in this source to be looked for.")
    widths = window_widths(sequences, raster, typical)
    pool = _response_pool(recording, power_of_two(min(widths, default=0) / 40))
    n_rows = int((-(-np.diff(recording.epochs) // pool)).sum())
    responses = np.zeros((n_rows, len(sequences)), np.float32)
    tested: dict[int, chance.Tested] = {}
    for width in sorted({widths[k] for k in templates}):
        group = [k for k in templates if widths[k] == width]
        targets = [sweep.Target(templates[k], significant[k], ordered[k]) for k in group]
        swept = sweep.sweep(
            recording,
            width,
            targets,
            pace,
            pool=pool,
            runner=runner,
            surrogates=parameters["settings"]["surrogates"],
            seed=parameters["seed"],
        )
        responses[:, group] = swept.responses.T
        tested |= {group[index]: test for index, test in swept.tested.items()}

    rows, null, thresholds = [], [], np.full(len(sequences), np.nan)
    for (k, test), (p, q) in zip(
        tested.items(), chance.p_and_q(list(tested.values())), strict=True
    ):
        kept = chance.worth_reporting(test, q, alpha)
        events, speed = test.events[kept], typical / test.events.stretch[kept]
        if speeds is not None:  # exactly the numbers that were given
            speed = np.array(speeds)[np.abs(speed[:, None] - speeds).argmin(1)]
        times = describe.event_rows(
            raster, k, events.centre, sequences["duration"][k] / np.abs(speed)
        )
        rows.append(
            {
                **times,
                "score": events.score,
                "p_value": p[kept],
                "q_value": q[kept],
                "speed": speed,
                "strength": events.strength,
            }
        )
        levels = np.geomspace(
            1 if speeds else EVENT_COST, 1.2 * test.events.score.max(initial=4 * EVENT_COST), 100
        )
        expected = test.null.expected(levels)
        needed = levels[expected <= (4 if len(events) else 1) * alpha].min(initial=levels[-1])
        thresholds[k] = events.score.min(initial=needed)
        observed = (test.events.score[:, None] >= levels).sum(0)
        null.append(
            {"sequence": k, "score": levels, "n_observed": observed, "n_expected": expected}
        )
    sequences["threshold"] = thresholds
    return _scanned(
        fit,
        raster,
        sequences,
        rows,
        pool,
        notes,
        responses=responses,
        null=make_table("null", null, fit.unit_ids),
    )


def window_widths(sequences: pd.DataFrame, raster: Raster, pace: float) -> list[int]:
    return [max(round(window / pace / raster.bin_size), 2) for window in sequences["window"]]
