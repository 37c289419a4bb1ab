"""Neo objects and vendor files in, and results out."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convseq.adapters.arrays import join_segments, quantity_seconds
from convseq.data.result import Result
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError, require

_OWN_FORMATS = "NWB, Phy and SpikeInterface folders, .csv, .tsv, .txt, .npy, .npz and .mat"


class NeoResult(NamedTuple):
    """A result as Neo objects.

    Attributes
    ----------
    epochs : dict of int to neo.Epoch
        The events of each significant sequence, with the other event columns as array annotations.
    ordering : dict of int to list
        For each sequence, the ids of its members in firing order.
    """

    epochs: dict[int, Any]
    ordering: dict[int, list[Any]]


def from_neo(source: Any) -> Spikes:
    neo = require("neo", "neo")
    groups = source.segments if isinstance(source, neo.Block) else [source]
    if isinstance(source, (list, tuple)) and all(isinstance(item, neo.Segment) for item in source):
        groups = list(source)
    listed = [
        [source] if isinstance(source, neo.SpikeTrain) else list(getattr(g, "spiketrains", g))
        for g in groups
    ]
    groups = [group for group, trains in zip(groups, listed, strict=True) if trains]
    listed = [
        [t.load() if hasattr(t, "load") else t for t in trains] for trains in listed if trains
    ]
    if not listed or not all(isinstance(t, neo.SpikeTrain) for trains in listed for t in trains):
        raise ConvSeqError(
            "There are no spike trains here. Give SpikeTrains, or a Segment or Block that holds "
            "some."
        )
    names = _identities(listed)
    ids = list(dict.fromkeys(name for own in names for name in own))
    by_id = [dict(zip(own, trains, strict=True)) for own, trains in zip(names, listed, strict=True)]
    # Neo's spans include their stop; a segment's is the widest of its trains'.
    spans = [
        {name: (quantity_seconds(t.t_start), quantity_seconds(t.t_stop)) for name, t in own.items()}
        for own in by_id
    ]
    trains, details = join_segments(
        [
            (
                [quantity_seconds(own[name]) if name in own else np.empty(0) for name in ids],
                min(start for start, _ in span.values()),
                max(stop for _, stop in span.values()),
            )
            for own, span in zip(by_id, spans, strict=True)
        ]
    )
    shifts = details["_origin"]["segment_offsets"]
    observed = tuple(
        np.array(
            sorted(
                np.add(span[name], shift).tolist()
                for span, shift in zip(spans, shifts, strict=True)
                if name in span
            )
        )
        for name in ids
    )
    for group, shift in zip(groups, shifts, strict=True):
        for epoch in getattr(group, "epochs", []):
            if epoch.name and isinstance(epoch, neo.Epoch):
                starts = quantity_seconds(epoch.times) + shift
                earlier = details["named_epochs"].get(epoch.name, np.empty((0, 2)))
                details["named_epochs"][epoch.name] = np.r_[
                    earlier, np.c_[starts, starts + quantity_seconds(epoch.durations)]
                ]
    first = {name: train for own in reversed(by_id) for name, train in own.items()}
    metadata = pd.DataFrame(
        [
            {
                "name": first[name].name,
                **{k: v for k, v in first[name].annotations.items() if np.isscalar(v)},
            }
            for name in ids
        ]
    )
    spikes = make_spikes(trains, ids, metadata=metadata, _observed=observed, **details)
    coarse = [t for t in first.values() if t.dtype == np.float32 and len(t)]
    steps = [
        float(np.spacing(np.abs(t.magnitude).max())) * quantity_seconds(t.units) for t in coarse
    ]
    return replace(spikes, _resolution=max(steps, default=0.0))


def _identities(segments: list[list[Any]]) -> list[list[Any]]:
    """The first kind of label that tells all trains apart, or else their positions."""
    for key in ("unit_id", "id", "cluster_id", None):
        names = [[t.annotations.get(key) if key else t.name for t in trains] for trains in segments]
        distinct = all(all(map(np.isscalar, own)) and len(set(own)) == len(own) for own in names)
        # Labels that no two segments share name the trains, and not the units.
        if distinct and (len(names) == 1 or set(names[0]) & set(names[1])):
            return names
    if len({len(trains) for trains in segments}) > 1:
        raise ConvSeqError(
            "The segments hold different numbers of unnamed spike trains. Give each train its "
            "unit's name."
        )
    return [list(range(len(trains))) for trains in segments]


def from_vendor_file(path: Path) -> Spikes:
    if path.suffix.lower() in (".pkl", ".pickle"):
        raise ConvSeqError(
            f"{path} is a pickle, which convseq never loads, as that can run code. Export the "
            "spikes as NWB or CSV."
        )
    try:
        neo = require("neo", "neo")
    except ConvSeqError as error:
        raise ConvSeqError(
            f"convseq itself reads {_OWN_FORMATS}; {path.name} would be a vendor file. {error}"
        ) from error
    try:
        guesses = neo.io.list_candidate_ios(path)
    except ValueError:
        guesses = []
    # Only binary vendor readers: others unpickle, or run a folder's params.py.
    readers = [
        r for r in guesses if issubclass(r, neo.rawio.baserawio.BaseRawIO) and r.__name__ != "PhyIO"
    ]
    failure = "no reader knows its format"
    for reader in readers:
        try:
            return from_neo(reader(str(path)).read_block(lazy=True))
        except Exception as error:  # vendor readers raise anything on a file that is not theirs
            failure = f"{reader.__name__}: {error}"
    raise ConvSeqError(
        f"Cannot read spikes from {path} ({failure}). convseq reads {_OWN_FORMATS}, and the "
        "vendor files that Neo does."
    )


def to_neo(result: Result) -> NeoResult:
    """Convert a result to Neo objects.

    Parameters
    ----------
    result
        The result to convert.

    Returns
    -------
    NeoResult
        A named tuple of ``epochs`` and ``ordering``. Times are in seconds. Each Epoch is also
        annotated with its sequence's statistics, ``unit_order`` and ``latencies``.
    """
    neo, seconds = require("neo", "neo"), require("quantities", "neo").s
    table, units, epochs, ordering = result.events, result.units, {}, {}
    for row in result.sequences.to_dict("records"):
        k = row["sequence"]
        members = units[(units["sequence"] == k) & units["member"]].sort_values("rank")
        ordering[k] = members["unit_id"].tolist()
        if row["significant"]:
            own = {
                name: column.to_numpy(copy=True)
                for name, column in table[table["sequence"] == k].items()
            }
            start, stop = own.pop("start_time"), own.pop("stop_time")
            epochs[k] = neo.Epoch(
                start * seconds,
                (stop - start) * seconds,
                np.full(len(start), f"seq{k}"),
                name=f"convseq_seq{k}",
                array_annotations=own,
                unit_order=ordering[k],
                latencies=members["latency"].to_numpy() * seconds,
                **row,
            )
    return NeoResult(epochs, ordering)
