"""Between the core's bins and a result's tables, in both directions."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from convseq.core.fit import refined
from convseq.core.kernel.timeline import Recording
from convseq.core.model.templates import MIN_JITTER, MIN_MEMBERS, Events, Template
from convseq.data.raster import Raster, bin_counts, to_seconds
from convseq.data.result import Result, make_table
from convseq.errors import listing

_FULL_WINDOW = 0.9
_APART = 1e-5  # seconds; pynapple alters intervals that touch


def recording_of(raster: Raster) -> tuple[Recording, list[str]]:
    """The raster for the core, with exact copies of a unit silenced, and the notes so far."""
    edges = np.r_[0, bin_counts(raster.epochs, raster.bin_size).cumsum()]
    bins, offsets, notes = raster._bins, raster._offsets, list(raster.warnings)
    first_with: dict[bytes, int] = {}
    sizes = np.diff(offsets)
    copies = np.array(
        [
            10 <= len(own) < edges[-1] / 2
            and first_with.setdefault(hashlib.blake2b(own.data).digest(), unit) != unit
            for unit, own in enumerate(np.split(bins, offsets[1:-1]))
        ]
    )
    # Many equal trains are a noise-free pattern, and not a slip in curation.
    if 0 < copies.sum() <= max(len(sizes) // 4, 1):
        bins, offsets = bins[np.repeat(~copies, sizes)], np.r_[0, (sizes * ~copies).cumsum()]
        notes.append(
            f"{copies.sum()} units are exact copies of others and were not used: "
            f"{listing(raster.unit_ids[copies])}."
        )
    return Recording(bins, offsets, np.c_[edges[:-1], edges[1:]]), notes


def _unscanned(
    raster: Raster, sequences: list[dict[str, Any]], units: list[dict[str, Any]], **fields: Any
) -> Result:
    ids = raster.unit_ids
    return Result(
        sequences=make_table(
            "sequences", [{k: [v] for k, v in row.items()} for row in sequences], ids
        ),
        units=make_table("units", units, ids),
        events=make_table("events", [], ids),
        null=make_table("null", [], ids),
        unit_ids=ids,
        epochs=raster.epochs,
        responses=np.empty((0, len(sequences)), np.float32),
        **fields,
    )


def _ranks(*keys: np.ndarray) -> np.ndarray:
    """Each item's place when sorted by the keys, the first of them foremost."""
    return np.argsort(np.lexsort(keys[::-1]))


def published_fit(
    raster: Raster, filters: np.ndarray, loss: np.ndarray, parameters: dict[str, Any]
) -> Result:
    """The paper's filters as a result without events. Each filter's interval is its window."""
    window, sequences, units = filters.shape[2] * raster.bin_size, [], []
    for k, weights in enumerate(filters):
        latency = weights.argmax(1) * raster.bin_size
        sequences.append(
            {
                "sequence": k,
                "significant": False,
                "p_value": np.nan,
                "order_p_value": np.nan,
                "n_events": 0,
                "n_members": len(weights),
                "duration": window,
                "threshold": np.nan,
                "window": window,
            }
        )
        units.append(
            {
                "sequence": k,
                "unit_id": raster.unit_ids,
                "rank": _ranks(latency),
                "latency": latency,
                "jitter": np.nan,
                "participation": np.nan,
                "member": True,
                "spikes_per_event": np.nan,
            }
        )
    return _unscanned(
        raster, sequences, units, filters=filters, loss=loss, parameters=parameters, warnings=()
    )


def refined_fit(
    raster: Raster,
    findings: list[refined.Finding],
    widths: list[int],
    loss: np.ndarray,
    parameters: dict[str, Any],
) -> Result:
    """Templates as a result without events."""
    (n_units, n_bins), bin_size, sequences, units, notes = raster.shape, raster.bin_size, [], [], []
    filters = np.zeros((len(findings), n_units, widths[-1]), np.float32)
    for k, finding in enumerate(findings):
        template = finding.template or _empty(n_units)
        duration = template.duration if template.n_members else 0.0
        lag, jitter, placed, member = (
            template.lag,
            template.jitter,
            template.placed,
            template.member,
        )
        significant = finding.p_value <= parameters["alpha"]
        sequences.append(
            {
                "sequence": k,
                "significant": significant,
                "p_value": finding.p_value,
                "order_p_value": finding.order_p_value,
                "n_events": 0,
                "n_members": template.n_members,
                "duration": duration * bin_size,
                "threshold": np.nan,
                "window": finding.width * bin_size,
            }
        )
        units.append(
            {
                "sequence": k,
                "unit_id": raster.unit_ids,
                "rank": _ranks(~member, ~placed, lag),
                "latency": (lag + duration / 2) * bin_size,
                "jitter": jitter * bin_size,
                "participation": template.participation * placed,
                "member": member,
                "spikes_per_event": template.size * placed,
            }
        )
        offsets = np.arange(widths[-1]) - (widths[-1] - 1) / 2
        filters[k] = template.intensity(np.arange(n_units)[:, None], offsets, np.ones(1))
        if significant and duration > _FULL_WINDOW * finding.width:
            notes.append(
                f"Sequence {k} fills its window of {finding.width * bin_size:g} s, so it may be "
                "part of a longer one. Try a longer window."
            )
    if n_bins < refined.MIN_WINDOWS * widths[-1]:
        notes.append(
            f"The recording is too short to test: it holds {n_bins / widths[-1]:.1f} windows of "
            f"{widths[-1] * bin_size:g} s, and a test needs {refined.MIN_WINDOWS}. Sequences of "
            "that window have no p-values and no events. Use more data or a shorter window."
        )
    if (
        parameters["n_sequences"] == "auto"
        and len(findings) >= parameters["settings"]["max_sequences"]
    ):
        notes.append(
            f"The search stopped at {len(findings)} sequences. Raise Settings.max_sequences to "
            "look for more."
        )
    return _unscanned(
        raster,
        sequences,
        units,
        filters=filters,
        loss=loss,
        parameters=parameters,
        warnings=tuple(notes),
    )


def _empty(n_units: int) -> Template:
    zeros, nobody = np.zeros(n_units), np.zeros(n_units, bool)
    return Template(zeros, zeros + MIN_JITTER, zeros, zeros, nobody, nobody)


def templates_of(result: Result, raster: Raster, pace: float) -> dict[int, Template]:
    """The sequences with enough members in this raster, in its bins and `pace` times as fast."""
    units, scale, templates = result.units, raster.bin_size * pace, {}
    for k, duration in enumerate(result.sequences["duration"]):
        own = {
            str(name): column.to_numpy() for name, column in units[units["sequence"] == k].items()
        }
        member = own["member"] & (raster._rows >= 0)
        if member.sum() >= MIN_MEMBERS:
            lag, jitter = (
                (own["latency"] - duration / 2) / scale,
                np.maximum(own["jitter"] / scale, MIN_JITTER),
            )
            templates[k] = Template(
                lag, jitter, own["spikes_per_event"], own["participation"], member, member
            )
    return templates


def event_rows(
    raster: Raster, sequence: int, centres: np.ndarray, lengths: np.ndarray
) -> dict[str, Any]:
    """Times for one sequence's events, from centres in bins and lengths in seconds.

    An interval is cut short at the edge of its epoch and where the next one starts.
    """
    peak = to_seconds(raster.epochs, raster.bin_size, centres + 0.5)
    first, last = raster.epochs[np.searchsorted(raster.epochs[:, 0], peak, side="right") - 1].T
    start, stop = np.maximum(peak - lengths / 2, first), np.minimum(peak + lengths / 2, last)
    start[1:] = np.maximum(start[1:], peak[:-1] + 2 * _APART)
    stop[:-1] = np.minimum(stop[:-1], start[1:] - _APART)
    return {"sequence": sequence, "start_time": start, "stop_time": stop, "peak_time": peak}


def events_of(table: pd.DataFrame, raster: Raster, pace: float) -> Events:
    """Rows of an events table in the raster's bins."""
    peak, counts = table["peak_time"].to_numpy(), bin_counts(raster.epochs, raster.bin_size)
    epoch = np.searchsorted(raster.epochs[:, 0], peak, side="right") - 1
    centre = (
        (counts.cumsum() - counts)[epoch] + (peak - raster.epochs[epoch, 0]) / raster.bin_size - 0.5
    )
    sequence, speed, strength, score = (
        table[name].to_numpy() for name in ("sequence", "speed", "strength", "score")
    )
    return Events(sequence, centre, pace / speed, strength, score)
