"""Add events and responses to a fit, by scanning a raster."""

from collections.abc import Container
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convseq.core.binned.ranges import ends_of, power_of_two
from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import binned_spikes
from convseq.core.hmm.chain import Template
from convseq.core.published import method as published
from convseq.core.published.optimise import Discovery
from convseq.core.runtime.runner import Runner
from convseq.core.scan import events as scan
from convseq.core.scan.response import response
from convseq.core.stats.corrections import q_values
from convseq.core.stats.event import Chance, threshold
from convseq.data.alignment import PHASES, alignment_rows
from convseq.data.nesting import containers
from convseq.data.options import Options
from convseq.data.raster import Raster
from convseq.data.result import Result, make_table
from convseq.data.spikes import origin_of

_RESPONSE_ROWS = 500_000  # the most that a result keeps
_ROWS_PER_WINDOW = 40
_NULL_LEVELS = 100
APART = 1e-5  # seconds; pynapple alters intervals that touch


class Found(NamedTuple):
    """One sequence's candidate events, of which those in the mask `kept` are reported.

    `times` is (candidates, PHASES) bins, with NaN for phases that one lacks, and `bounds` the bins
    beyond which each cannot be seen. `scores` are all that were scored, to be held against `null`.
    """

    times: np.ndarray
    bounds: np.ndarray
    columns: dict[str, np.ndarray]
    kept: np.ndarray
    scores: np.ndarray
    null: Chance


class Scanning(NamedTuple):
    """A raster, ready for the core, and how to scan it."""

    raster: Raster
    recording: Recording
    notes: list[str]
    options: Options
    runner: Runner

    def response_rows(self, least: int = 1) -> tuple[int, np.ndarray]:
        """Bins in each row of the responses, and the first bin of each."""
        pool = max(power_of_two(2 * self.recording.n_bins / _RESPONSE_ROWS), least)
        return pool, np.concatenate([np.arange(a, b, pool) for a, b in self.recording.epochs])

    def seconds(self, bins: np.ndarray, first_bins: np.ndarray) -> np.ndarray:
        """(events, n) bins as seconds, each row on the clock of the epoch with that first bin."""
        epoch = np.searchsorted(self.recording.epochs[:, 0], first_bins, side="right") - 1
        since = (bins - self.recording.epochs[epoch, :1]) * self.raster.bin_size
        answer: np.ndarray = self.raster.epochs[epoch, :1] + since
        return answer


def covered_phases(times: np.ndarray) -> np.ndarray:
    """(paths, 2): the lowest and highest phase at which (paths, PHASES) times are not NaN."""
    return ends_of(np.where(np.isfinite(times), PHASES, np.nan))


def _intervals(spans: np.ndarray, peak: np.ndarray, bounds: np.ndarray) -> dict[str, np.ndarray]:
    """An event is cut short at the edge of its epoch, and where the next one starts."""
    start, stop = np.clip(spans, bounds[:, :1], bounds[:, 1:]).T
    peak = np.clip(peak, start + APART, stop - 2 * APART)
    start[1:] = np.maximum(start[1:], peak[:-1] + 2 * APART)
    stop[:-1] = np.minimum(stop[:-1], start[1:] - APART)
    return {"start_time": start, "stop_time": stop, "peak_time": peak}


def _scanned(
    fit: Result, job: Scanning, sequences: pd.DataFrame, rows: list[dict[str, Any]],
    times: list[np.ndarray], pool: int, **fields: Any,
) -> Result:  # fmt: skip
    rows = [{"stem": False} | row for row in rows]
    events = make_table("events", rows, fit.unit_ids).sort_values(["peak_time", "sequence"])
    passing = np.concatenate([np.empty((0, len(PHASES))), *times])[events.index]
    sequences["n_events"] = np.bincount(events["sequence"], minlength=len(sequences))
    sequences["within"] = containers(sequences, events)
    source = dict(origin_of(job.raster))
    scanned = {"scan_bin_size": job.raster.bin_size, "response_pool": pool, "source": source}
    return replace(
        fit,
        sequences=sequences,
        events=events.reset_index(drop=True),
        alignment=make_table("alignment", [alignment_rows(events, passing)], fit.unit_ids),
        epochs=job.raster.epochs,
        parameters=fit.parameters | scanned,
        warnings=(*job.notes, *fit.warnings),
        **fields,
    )


def scan_published(fit: Result, job: Scanning) -> Result:
    """Add the peaks above the paper's threshold to a fit."""
    options, sequences, epochs = job.options, fit.sequences, job.recording.epochs
    how = Discovery(options.filters, 0, options.settings)
    found = published.detect_peaks(job.recording, fit.filters, how, options.seed, job.runner.device)
    if not options.applied:
        sequences["significant"] = [len(peaks) > 0 for peaks in found.peaks]
    sequences["threshold"], rows, times = found.threshold, [], []
    unknown = dict.fromkeys(("p_value", "q_value", "speed", "strength"), np.nan)
    for k in np.flatnonzero(sequences["significant"]).tolist():
        peaks = found.peaks[k]
        bounds = job.seconds(epochs[np.searchsorted(epochs[:, 1], peaks, side="right")], peaks)
        times.append(
            job.seconds(peaks[:, None] + 0.5 + (PHASES - 0.5) * fit.filters.shape[2], peaks)
        )
        spans = _intervals(times[-1][:, [0, -1]], times[-1][:, len(PHASES) // 2], bounds)
        rows.append({"sequence": k, **spans, "score": found.responses[k, peaks], **unknown})
    pool, starts = job.response_rows()
    responses = np.maximum.reduceat(found.responses, starts, axis=1).T.copy()
    return _scanned(fit, job, sequences, rows, times, pool, responses=responses)


def scan_refined(fit: Result, templates: dict[int, Template], job: Scanning) -> Result:
    """Add to a fit its events at their own pace."""
    options, significant, found = job.options, fit.sequences["significant"], {}
    widths = sorted({template.width for template in templates.values()})
    pool, rows = job.response_rows(power_of_two(min(widths, default=0) / _ROWS_PER_WINDOW))
    responses = np.zeros((len(rows), len(significant)), np.float32)
    job.runner.enter("Finding and testing events", 0 if options.applied else 0.85, 1)
    for width in widths:
        binned = binned_spikes(job.recording, width, job.runner.device_name)
        group = {k: template for k, template in templates.items() if template.width == width}
        for k, template in group.items():
            responses[:, k] = response(binned, template, rows)
        wanted = [k for k in group if significant[k]]
        chains, copies = [group[k].chain for k in wanted], options.settings.surrogates
        scanned = scan.scan(binned, chains, copies, options.seed, job.runner)
        for k, (events, null) in zip(wanted, scanned, strict=True):
            template = group[k]
            times = template.times(events, PHASES)
            strength = scan.strengths(binned, template.chain, events) * template.pace
            speed = template.duration / np.maximum(times[:, -1] - times[:, 0], 1) / template.pace
            slots = job.recording.n_bins / template.duration  # the events that would fit
            p_value = np.clip(null.expected(events.score) / slots, 1e-300, 1)
            columns = {
                "score": events.score,
                "p_value": p_value,
                "speed": speed,
                "strength": strength,
            }
            kept = events.score >= threshold(events.score, null, options.alpha)
            found[k] = Found(times, events.bounds, columns, kept, events.score, null)
    note_lost(fit.sequences, found, job)
    fit = replace(fit, parameters=fit.parameters | {"score": "poisson"})  # for the report
    return with_events(fit, job, _at_the_rate(found, options.alpha), pool, responses)


def _at_the_rate(found: dict[int, Found], alpha: float) -> dict[int, Found]:
    """Keep what passes at the false discovery rate, both within its sequence and over all."""
    expected = [own.null.expected(own.scores) for own in found.values()]
    pooled = q_values(len(found) * np.concatenate([np.empty(0), *expected]))
    overall = np.split(pooled, np.cumsum([len(counts) for counts in expected])[:-1])
    passed = {}
    for (k, own), counts, q_overall in zip(found.items(), expected, overall, strict=False):
        q_value = np.maximum(q_values(counts), q_overall)
        columns = own.columns | {"q_value": np.maximum(q_value, own.columns["p_value"])}
        passed[k] = own._replace(columns=columns, kept=own.kept & (q_value <= alpha))
    return passed


def note_lost(sequences: pd.DataFrame, sought: Container[int], job: Scanning) -> None:
    if lost := [k for k in np.flatnonzero(sequences["significant"]).tolist() if k not in sought]:
        job.notes.append(f"Sequences {lost} have too few members in this source to be looked for.")


def with_events(
    fit: Result, job: Scanning, found: dict[int, Found], pool: int, responses: np.ndarray
) -> Result:
    """Add to a fit the candidates that are kept, and the table of scores against chance."""
    alpha, sequences = job.options.alpha, fit.sequences
    rows, times, null, thresholds = [], [], [], np.full(len(sequences), np.nan)
    for k, own in found.items():
        kept, first_bins = own.kept, own.bounds[own.kept, 0]
        times.append(job.seconds(own.times[kept], first_bins))
        middle = (
            np.array([np.nanmedian(own_times) for own_times in times[-1]])
            if np.isnan(times[-1]).any()
            else times[-1][:, len(PHASES) // 2]
        )
        spans = _intervals(ends_of(times[-1]), middle, job.seconds(own.bounds[kept], first_bins))
        rows.append({"sequence": k, **spans, **{name: v[kept] for name, v in own.columns.items()}})
        levels = np.geomspace(1, 1.2 * own.scores.max(initial=20), _NULL_LEVELS)
        chance = own.null.expected(levels)
        needed = levels[chance <= alpha].min(initial=levels[-1])
        thresholds[k] = own.columns["score"][kept].min(initial=needed)
        observed = len(own.scores) - np.searchsorted(np.sort(own.scores), levels)
        null.append({"sequence": k, "score": levels, "n_observed": observed, "n_expected": chance})
    sequences["threshold"] = thresholds
    table = make_table("null", null, fit.unit_ids)
    return _scanned(fit, job, sequences, rows, times, pool, responses=responses, null=table)
