"""A result as a processing module of core NWB types, and back. docs/nwb-format.md describes it."""

import json
from typing import Any

import h5py
import numpy as np
import pandas as pd

from convseq.adapters.nwb.files import text
from convseq.data.replay import LISTS, has_all_counts, lists_from
from convseq.data.result import COLUMNS, Result, chains_of
from convseq.data.stored import checked, pack_chains, unpack_chains
from convseq.data.upgrades import current_tables
from convseq.errors import ConvSeqError

FORMAT_VERSION = 4
_UNIT_COLUMNS = [name for name in COLUMNS["units"] if name not in ("sequence", "unit_id")]
_MODEL_COLUMNS = ("n_states", "step", "onset")
_OF_PERIODS = {
    "n_passed": "Bursts that pass for replay",
    "chance": "Mean number that pass with the units' names shuffled",
    "margin": "Half of the 95% interval of the excess over chance",
    "p_value": "Probability of this evidence for replay by chance",
}
COLUMN_MEANINGS = {
    "sequence": "Number of the sequence, from 0.",
    "significant": "Whether the sequence passed its test.",
    "p_value": "Probability of evidence this strong by chance.",
    "order_p_value": "Probability of an order this consistent in unordered bursts.",
    "q_value": "Lowest false discovery rate at which the event, or the unit as a member, is kept.",
    "n_events": "Number of events.",
    "n_members": "Number of member units.",
    "duration": "Seconds from the first member to the last, at speed 1.",
    "threshold": "Lowest score that counted as an event.",
    "window": "Window in which the sequence was found, in seconds.",
    "bits": "Held-out log-likelihood that is lost without the sequence, in bits.",
    "within": "The sequence in whose events most of this one's events lie, or -1.",
    "replay_p_value": "Probability of this many bursts passing for the sequence by chance.",
    "n_active": "Units that fire in the burst and have a field in the sequence.",
    "best": "Whether the sequence has the best score of those that pass in the burst.",
    "ambiguous": "Whether it is one of several that pass in the burst with about the best score.",
    "stem": "Whether it is replay of a stretch that the sequence shares, and so of no one route.",
    "other": "The sequence that has the stretch too.",
    "start_phase": "Phase of the sequence at which the stretch starts.",
    "stop_phase": "Phase of the sequence at which the stretch stops.",
    "other_start_phase": "Phase of the other sequence at which the stretch starts.",
    "other_stop_phase": "Phase of the other sequence at which the stretch stops.",
    "start_time": "Start of the event, in seconds.",
    "stop_time": "End of the event, in seconds.",
    "peak_time": "Middle of the event, in seconds.",
    "score": "Log-likelihood ratio (refined method) or filter response (published method).",
    "speed": "Pace relative to the fitted one; negative for reversed order.",
    "strength": "Spikes in the event relative to a typical one.",
    "unit_id": "Id of the unit in the source.",
    "rank": "Place of the unit in each sequence's order, from 0.",
    "latency": "Seconds from the start of each sequence to the unit's firing.",
    "latency_error": "Standard error of that latency, in seconds.",
    "jitter": "Standard deviation of that latency, in seconds.",
    "participation": "Share of each sequence's events in which the unit fires.",
    "member": "Whether the unit belongs to each sequence.",
    "spikes_per_event": "Bins that the unit fills in a typical event of each sequence.",
    "filters": "The unit's row of each sequence's filter, as (sequence, bin).",
    "chains": "The unit's spikes above its background in each state of each sequence's model.",
    "n_states": "Number of states in the sequence's model.",
    "step": "Seconds that a state typically lasts.",
    "onset": "Seconds from the start of the first state to phase 0.",
    "event": "Row of the event among all events, in order of peak_time and then sequence.",
    "phase": "Place in the sequence, from 0 at its start to 1 at its end.",
    "time": "When the event passes that phase, in seconds.",
    "n_observed": "Candidate events with at least this score.",
    "n_expected": "Chance events expected with at least this score.",
    "loss": "The convSeq loss at each optimisation step.",
    "period": "Name of the period.",
    "n_bursts": "Bursts that were scored.",
    "excess": "Bursts that pass, less those that would by chance.",
    **{
        f"{prefix}{name}": f"{meaning}{direction}."
        for prefix, direction in (("", ""), ("forward_", ", forward"), ("reverse_", ", in reverse"))
        for name, meaning in _OF_PERIODS.items()
        if prefix or name != "p_value"
    },
    "first": "Start of the analysed epoch, in seconds.",
    "last": "End of the analysed epoch, in seconds.",
    "parameter": "Name, with dots between the levels of a nested one.",
    "value": "Value, as JSON.",
}
_IN_BURSTS = COLUMN_MEANINGS | {
    "start_time": "Start of the burst, in seconds.",
    "stop_time": "End of the burst, in seconds.",
    "score": "Evidence for a sweep along the sequence, and not a stay at one place, in nats.",
    "p_value": "Probability of this score if the burst's units traded their times or fields.",
    "q_value": "Lowest false discovery rate at which the burst is kept.",
    "start_phase": "Phase of the sequence at which the burst's path starts, if it passes.",
    "stop_phase": "Phase of the sequence at which the burst's path stops, if it passes.",
}
_IN_PERIODS = COLUMN_MEANINGS | {
    "sequence": "Number of the sequence, or -1 for all.",
    "first": "Start of the interval, in seconds.",
    "last": "End of the interval, in seconds.",
}


def build_module(
    result: Result, name: str, table: Any = None, rows: np.ndarray | None = None, seal: str = ""
) -> Any:
    """The pynwb module. Its units point to `rows` of `table`, if one is given."""
    from hdmf.common import DynamicTable, DynamicTableRegion, VectorData
    from pynwb import H5DataIO, ProcessingModule, TimeSeries
    from pynwb.epoch import TimeIntervals

    module = ProcessingModule(name=name, description="Repeating spike sequences found by convseq.")

    def packed(values: np.ndarray) -> Any:
        if values.dtype.kind in "UO":
            return values.tolist()
        own = np.array(values, order="C")
        return H5DataIO(own, compression="gzip") if own.size > 10_000 else own

    def add(
        suffix: str, meaning: str, columns: Any, *links: Any,
        kind: Any = DynamicTable, meanings: dict[str, str] = COLUMN_MEANINGS,
    ) -> None:  # fmt: skip
        arrays = {key: np.asarray(column) for key, column in columns.items()}
        # An empty table is valid, but upsets the tools that read NWB.
        if count := len(next(iter(arrays.values()))):
            data = [
                VectorData(name=key, description=meanings[key], data=packed(v))
                for key, v in arrays.items()
            ]
            about = {"name": f"{name}_{suffix}", "description": meaning}
            module.add(kind(**about, id=list(range(count)), columns=[*data, *links]))

    def add_series(suffix: str, description: str, data: np.ndarray, times: np.ndarray) -> None:
        steps = np.diff(times)
        regular = len(steps) and steps[0] > 0 and np.allclose(steps, steps.mean(), 1e-3, 0)
        clock = (
            {"starting_time": float(times[0]), "rate": 1 / steps.mean()}
            if regular
            else {"timestamps": packed(times)}
        )
        about = {"name": f"{name}_{suffix}", "description": description}
        module.add(TimeSeries(**about, data=packed(data), unit="n.a.", **clock))

    alignment, chains, n_units = result.alignment, chains_of(result), len(result.unit_ids)
    sequences, events, units = result.sequences, result.events, result.units
    for k, own in events.groupby("sequence"):
        add(f"seq{k}", f"Events of sequence {k}.", own.drop(columns="sequence"), kind=TimeIntervals)
        if len(path := alignment[alignment["event"].isin(own.index)].sort_values("time")):
            meaning = f"Phase of sequence {k}, from 0 to 1. It holds only within {name}_seq{k}."
            add_series(f"phase{k}", meaning, path["phase"].to_numpy(), path["time"].to_numpy())
    for k, own in result.bursts.groupby("sequence"):
        meaning = f"Bursts that were scored for replay of sequence {k}, passed or not."
        columns = own.drop(columns="sequence")
        add(f"bursts{k}", meaning, columns, kind=TimeIntervals, meanings=_IN_BURSTS)
    meaning = "Bursts that pass for replay, by period and sequence."
    add("periods", meaning, result.periods, meanings=_IN_PERIODS)
    meaning = "The intervals of each named period."
    add("period_times", meaning, result.period_times, meanings=_IN_PERIODS)
    add("alignment", "When each event passes each phase.", alignment)
    add("sequences", "One row per fitted sequence.", sequences)
    add("shared", "One row per stretch that a sequence has in common with another.", result.shared)
    by_unit = {"unit_id": result.unit_ids}
    if len(sequences):
        by_unit |= {key: units[key].to_numpy().reshape(-1, n_units).T for key in _UNIT_COLUMNS}
        by_unit["filters"] = result.filters.transpose(1, 0, 2)
    if chains:
        excess, models = pack_chains(chains)
        by_unit["chains"] = excess.transpose(1, 0, 2)
        by_chain = dict(zip(_MODEL_COLUMNS, models.T, strict=True))
        add("chains", "One row per sequence, about its model.", by_chain)
    links = []
    if table is not None and rows is not None:
        about = {"name": "unit", "description": "Row of the unit or ROI."}
        links = [DynamicTableRegion(**about, data=rows.tolist(), table=table)]
    add("units", "One row per analysed unit, with an entry per sequence.", by_unit, *links)
    add("null", "Event scores against chance.", result.null)
    add("loss", "One row per optimisation step.", {"loss": result.loss})
    first, last = result.epochs.T
    add("analysed", "The epochs that were analysed.", {"first": first, "last": last})
    parameters = result.parameters
    if has_all_counts(parameters):  # then the table of periods gives them back
        for kind in LISTS:
            del parameters["replay"][kind]
    stored = {
        "format_version": FORMAT_VERSION,
        "seal": seal,
        "filter_width": result.filters.shape[2],
        "n_responses": len(result.responses),
        "warnings": list(result.warnings),
        **_flatten(parameters),
    }
    values = [json.dumps(value) for value in stored.values()]
    add("parameters", "How the analysis was run.", {"parameter": list(stored), "value": values})
    if result.responses.size:
        meaning = "Response of each sequence's filter, one column per sequence."
        add_series("response", meaning, result.responses, result.response_times)
    return module


def is_result(module: Any) -> bool:
    """Whether an HDF5 group holds a stored result."""
    if not isinstance(module, h5py.Group) or "neurodata_type" not in module.attrs:
        return False
    names = module.get(f"{module.name.rsplit('/', 1)[-1]}_parameters/parameter")
    return isinstance(names, h5py.Dataset) and len(names) > 0 and text(names[0]) == "format_version"


def header_of(module: h5py.Group) -> dict[str, Any]:
    """The parameters table, by dotted name."""
    table = module[f"{module.name.rsplit('/', 1)[-1]}_parameters"]
    names, values = (table[column].asstr()[()] for column in ("parameter", "value"))
    return {name: json.loads(value) for name, value in zip(names, values, strict=True)}


def read_module(module: h5py.Group) -> Result:
    name = module.name.rsplit("/", 1)[-1]

    def read(suffix: str) -> dict[str, np.ndarray]:
        group = module.get(f"{name}_{suffix}", {})
        return {
            key: np.array(data.asstr()[()].tolist(), dtype=str)
            if data.dtype.kind in "OS"
            else data[()]
            for key, data in group.items()
            if key in COLUMN_MEANINGS  # a user may have added columns
        }

    stored = header_of(module)
    if (version := stored.pop("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise ConvSeqError(
            f"The result {name!r} has format version {version}, and this convseq reads "
            f"up to {FORMAT_VERSION}. Upgrade convseq."
        )
    stored = {key: value for key, value in stored.items() if key not in ("digest", "seal")}
    width, n_responses, notes = (
        stored.pop(key) for key in ("filter_width", "n_responses", "warnings")
    )
    by_unit, spans, fitted, models = map(read, ("units", "analysed", "sequences", "chains"))
    ids, count = by_unit["unit_id"], len(fitted.get("sequence", ()))
    columns = [key for key in _UNIT_COLUMNS if key in by_unit]
    parts: dict[str, list[dict[str, Any]]] = {
        **{
            key: [table] if (table := read(key)) else []
            for key in ("sequences", "null", "alignment", "shared", "period_times")
        },
        "events": [
            {"sequence": k, **read(f"seq{k}")} for k in range(count) if fitted["n_events"][k]
        ],
        "units": [
            {"sequence": k, "unit_id": ids, **{key: by_unit[key][:, k] for key in columns}}
            for k in range(count)
        ],
        "bursts": [{"sequence": k, **own} for k in range(count) if (own := read(f"bursts{k}"))],
    }
    parameters = _nest(stored)
    if "replay" in parameters and "periods" not in parameters["replay"]:
        parameters["replay"] |= lists_from(pd.DataFrame(read("periods")))
    result = Result(
        **current_tables(parts, ids, version),
        unit_ids=ids,
        filters=by_unit["filters"].transpose(1, 0, 2).copy()
        if count
        else np.empty((0, len(ids), width), np.float32),
        responses=module[f"{name}_response/data"][()]
        if count
        else np.empty((n_responses, 0), np.float32),
        loss=read("loss").get("loss", np.empty(0, np.float32)),
        epochs=np.c_[spans["first"], spans["last"]],
        parameters=parameters,
        warnings=tuple(notes),
        _chains=unpack_chains(
            by_unit["chains"].transpose(1, 0, 2), np.c_[*(models[c] for c in _MODEL_COLUMNS)]
        )
        if models
        else (),
    )
    return checked(result)


def _flatten(nested: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, dict) and value:
            flat |= {f"{key}.{inner}": item for inner, item in _flatten(value).items()}
        else:
            flat[key] = value
    return flat


def _nest(flat: dict[str, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in flat.items():
        *levels, last = key.split(".")
        place = nested
        for level in levels:
            place = place.setdefault(level, {})
        place[last] = value
    return nested
