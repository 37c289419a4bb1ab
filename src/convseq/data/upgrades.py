"""What results of earlier formats lack, and what stands in for it."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from convseq.data.alignment import PHASES, StoredChain, alignment_rows
from convseq.data.result import COLUMNS, Result, make_table

_NEW_COLUMNS: dict[str, dict[str, Any]] = {
    "units": {"q_value": np.nan, "latency_error": np.nan},  # in formats 2 and 4
    "sequences": {"bits": np.nan, "within": -1, "replay_p_value": np.nan},  # in format 3
    "events": {"stem": False},  # in format 4
    "bursts": {"stem": False, "period": "", "start_phase": np.nan, "stop_phase": np.nan},
}
_STATES = 24  # of a chain that is made from format 1's bumps


def current_tables(
    stored: Mapping[str, list[dict[str, Any]]], unit_ids: np.ndarray, version: int
) -> dict[str, pd.DataFrame]:
    """All of a result's tables, from the parts that were stored of each."""
    tables = {}
    for name in COLUMNS:
        parts = [_NEW_COLUMNS.get(name, {}) | part for part in stored.get(name, [])]
        tables[name] = make_table(name, parts, unit_ids)
    for name, time in (("events", "peak_time"), ("bursts", "start_time")):
        tables[name] = tables[name].sort_values([time, "sequence"], ignore_index=True)
    if version == 1:  # each event kept one pace
        events = tables["events"]
        duration = tables["sequences"]["duration"].to_numpy()[events["sequence"]]
        length = duration / events["speed"].fillna(1.0).to_numpy()
        times = events[["peak_time"]].to_numpy() + (PHASES - 0.5) * length[:, None]
        tables["alignment"] = make_table("alignment", [alignment_rows(events, times)], unit_ids)
    return tables


def chains_from_bumps(result: Result) -> list[StoredChain]:
    """Format 1 kept no chains, and described each member by a Gaussian bump."""
    made, units = [], result.units
    for k, duration in enumerate(result.sequences["duration"]):
        own = units[units["sequence"] == k]
        latency, jitter, size, member = (
            own[[name]].to_numpy() for name in ("latency", "jitter", "spikes_per_event", "member")
        )
        onset = 2 * float(np.median(jitter[member] if member.any() else jitter))
        edges = np.linspace(-onset, duration + onset, _STATES + 1)
        excess = np.diff(ndtr((edges - latency) / jitter)) * size * member
        made.append(StoredChain(excess, edges[1] - edges[0], onset))
    return made


def digest(result: Result) -> str:
    """What format 2 stored of its parameters and tables, to show edits."""
    total = hashlib.sha256(json.dumps(result.parameters, sort_keys=True).encode())
    for name in COLUMNS:
        skipped = ["unit_id", "stem", "latency_error", *_NEW_COLUMNS["sequences"]]
        values = getattr(result, name).drop(columns=skipped, errors="ignore").to_numpy(float)
        total.update(np.nan_to_num(values).astype("<f8").tobytes())
    return total.hexdigest()
