"""What the explorer's script is told about a result. Every part has a bound on its size."""

import json
from typing import Any

import numpy as np
import pandas as pd

from convseq.core.stats.replay import contenders
from convseq.data import summary
from convseq.data.alignment import PHASES, passing_times
from convseq.data.result import Result
from convseq.data.spikes import Spikes
from convseq.plots import common
from convseq.plots.behaviour import groups_of
from convseq.questions.position import signal_of
from convseq.report.explorer import packing
from convseq.report.explorer.raster import raster_of

_MOST_EVENTS, _MOST_BURSTS = 25_000, 5_000
_MOST_KNOTS = 250_000  # of all paths
_PATH_STEPS = 1000  # in an event, to which its knots are rounded
_MOST_MEMBERS = 100_000  # of all sequences
_MOST_SAMPLES = 60_000  # of the behaviour
_MOST_SPANS = 5_000  # of each kind of epoch or trial
_NAME_LENGTH, _MOST_LETTERS = 60, 600_000  # of one name, and of all units' names
_NUMBERS = ("score", "speed", "p_value", "q_value")


def content_of(result: Result, spikes: Spikes | None, room: int) -> str:
    """JSON of at most `room` bytes, which is safe inside a script element."""
    extent, events, bursts = _extent(result, spikes), result.events, contenders(result.bursts)
    origin, sequences = extent[0], result.sequences
    listed = events.iloc[
        np.linspace(0, len(events) - 1, min(len(events), _MOST_EVENTS)).astype(int)
    ]
    clearest = bursts.nsmallest(_MOST_BURSTS, "p_value")
    letters = min(_NAME_LENGTH, _MOST_LETTERS // len(result.unit_ids))
    periods = {**groups_of(result, spikes), "analysed": result.epochs}
    content = {
        "tick": packing.TICK,
        "extent": extent.tolist(),
        "opening": list(map(float, common.shown_range(result, None))),
        "units": [str(name)[:letters] for name in result.unit_ids],
        "sequences": [
            _sequence(result, k, _MOST_MEMBERS // len(sequences)) for k in sequences.index
        ],
        "order": summary.grouped(sequences)["sequence"].tolist(),
        "events": _moments(listed, origin) | _paths(result, listed) | {"total": len(events)},
        "bursts": _moments(clearest, origin) | {"total": len(bursts)},
        "periods": [
            {
                "name": name[:_NAME_LENGTH],
                "spans": packing.times(_fewer(np.clip(spans, *extent)), origin),
            }
            for name, spans in periods.items()
        ],
        "signal": _signal(result, spikes, extent),
    }
    if spikes is not None:
        moments = pd.concat([listed, clearest]) if len(clearest) else listed
        room -= len(_as_text(content)) + 12 * spikes.n_units
        content["raster"] = raster_of(result, spikes, moments, extent, room)
    return _as_text(content)


def _as_text(content: dict[str, Any]) -> str:
    # With no "<", nothing in a user's text can end the element or open another.
    return json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")


def _extent(result: Result, spikes: Spikes | None) -> np.ndarray:
    """The first and last second of the analysed time and of the spikes."""
    ends = [train[[0, -1]] for train in (spikes.times if spikes else ()) if len(train)]
    every = np.concatenate([result.epochs.ravel(), *ends])
    ticks = np.floor(every / packing.TICK - 1e-6)
    return np.array([ticks.min(), ticks.max() + 1]) * packing.TICK


def _sequence(result: Result, k: int, most: int) -> dict[str, Any]:
    members = common.units_of(result, k).query("member")
    members = members.iloc[:: len(members) // most + 1]
    return {
        "colour": common.colour(k),
        "members": packing.integers(members.index),
        "phases": packing.floats(members["latency"] / result.sequences["duration"][k]),
    }


def _moments(rows: pd.DataFrame, origin: float) -> dict[str, Any]:
    """Events or bursts."""
    spans = np.maximum(rows[["start_time", "stop_time"]].to_numpy() - origin, 0)
    ticks = np.rint(spans / packing.TICK)
    return {
        "start": packing.integers(ticks[:, 0]),
        "length": packing.integers(np.maximum(np.diff(ticks), 1)),
        "sequence": packing.integers(rows["sequence"]),
        "ambiguous": packing.integers(rows.get("ambiguous", np.zeros(len(rows)))),
        "stem": packing.integers(rows["stem"]),
        "replay": packing.integers(rows.get("replay", np.zeros(len(rows)))),
        **{name: packing.floats(rows[name]) for name in _NUMBERS},
    }


def _paths(result: Result, events: pd.DataFrame) -> dict[str, Any]:
    """When each event passes evenly spaced phases, in steps of it from 1; 0 where it does not."""
    stride = next(
        own for own in (1, 2, 4, 5) if len(events) * (len(PHASES) // own + 1) <= _MOST_KNOTS
    )
    start, stop = (events[[name]].to_numpy() for name in ("start_time", "stop_time"))
    shares = (passing_times(result.alignment, events.index)[:, ::stride] - start) / (stop - start)
    return {
        "paths": packing.integers(np.nan_to_num(np.rint(shares.clip(0, 1) * _PATH_STEPS) + 1)),
        "steps": _PATH_STEPS,
    }


def _fewer(spans: np.ndarray) -> np.ndarray:
    """With all but the longest gaps closed."""
    if len(spans) <= _MOST_SPANS:
        return spans
    kept = np.sort(np.argsort(spans[:-1, 1] - spans[1:, 0], kind="stable")[: _MOST_SPANS - 1])
    return np.c_[spans[np.r_[0, kept + 1], 0], spans[np.r_[kept, -1], 1]]


def _signal(result: Result, spikes: Spikes | None, extent: np.ndarray) -> dict[str, Any] | None:
    if (signal := signal_of(result, spikes, None, "")) is None:
        return None
    name, times, values = signal
    shown = np.flatnonzero((times >= extent[0]) & (times <= extent[1]))
    shown = shown[:: len(shown) // _MOST_SAMPLES + 1]
    if not len(known := values[shown][np.isfinite(values[shown])]):
        return None
    return {
        "name": name[:_NAME_LENGTH],
        "times": packing.times(times[shown], extent[0]),
        "columns": [packing.floats(column) for column in values[shown].T],
        "range": np.percentile(known, [0.1, 99.9]).tolist(),
    }
