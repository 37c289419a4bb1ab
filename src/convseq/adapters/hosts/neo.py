"""Neo objects and vendor files in, and results out."""

import io
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convseq.adapters.reading import Reading
from convseq.adapters.shapes.segments import join_segments
from convseq.adapters.shapes.trains import quantity_seconds
from convseq.data.result import Result
from convseq.data.spikes import Spikes, make_spikes
from convseq.data.summary import counted
from convseq.errors import ConvSeqError, require

_OWN_FORMATS = (
    "NWB, tables, .npy, .npz and .mat files, and the folders of Phy, SpikeInterface, Neurosuite, "
    "CellExplorer, MClust, ALF and suite2p"
)
_LABELS = (
    ("unit_id",), ("id",), ("cluster_id",), ("name",),
    ("channel_id", "unit_id"), ("channel", "unit_id"), ("group_id", "cluster_id"),
)  # fmt: skip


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


def from_neo(source: Any, reading: Reading) -> Spikes:
    neo = require("neo", "neo")
    groups = source.segments if isinstance(source, neo.Block) else [source]
    if isinstance(source, (list, tuple)) and all(isinstance(item, neo.Segment) for item in source):
        groups = list(source)
    listed = [
        [source] if isinstance(source, neo.SpikeTrain) else list(getattr(g, "spiketrains", g))
        for g in groups
    ]
    groups = [group for group, trains in zip(groups, listed, strict=True) if trains]
    listed = [trains for trains in listed if trains]
    grouped = _by_group(source, listed)
    listed = [[t.load() if hasattr(t, "load") else t for t in trains] for trains in listed]
    if not listed or not all(isinstance(t, neo.SpikeTrain) for trains in listed for t in trains):
        raise ConvSeqError("There are no spike trains here. Give a Segment or Block with some.")
    told_by, names = ("group", grouped) if grouped else _identities(listed)
    reading.origin = f"Neo spike trains in {counted(len(listed), 'segment')}, told by {told_by}"
    ids = list(dict.fromkeys(name for own in names for name in own))
    by_id = [dict(zip(own, trains, strict=True)) for own, trains in zip(names, listed, strict=True)]
    # Neo's spans include their stop; a segment's is the widest of its trains'.
    spans = [
        {name: (quantity_seconds(t.t_start), quantity_seconds(t.t_stop)) for name, t in own.items()}
        for own in by_id
    ]
    times = [[quantity_seconds(own[n]) if n in own else np.empty(0) for n in ids] for own in by_id]
    ends = [np.array(list(span.values())) for span in spans]
    trains, details = join_segments(
        [(t, e.min(), e.max()) for t, e in zip(times, ends, strict=True)]
    )
    shifts, named = details["_origin"]["segment_offsets"], details["named_epochs"]
    moved = list(zip(spans, shifts, strict=True))
    observed = tuple(
        np.array(
            sorted(np.add(span[name], shift).tolist() for span, shift in moved if name in span)
        )
        for name in ids
    )
    for group, shift in zip(groups, shifts, strict=True):
        for epoch in getattr(group, "epochs", []):
            epoch = epoch.load() if hasattr(epoch, "load") else epoch
            if epoch.name and isinstance(epoch, neo.Epoch):
                starts = quantity_seconds(epoch.times) + shift
                rows = np.c_[starts, starts + quantity_seconds(epoch.durations)]
                named[epoch.name] = np.r_[named.get(epoch.name, rows[:0]), rows]
    first = {name: train for own in reversed(by_id) for name, train in own.items()}
    metadata = pd.DataFrame(
        {"name": t.name, **{k: v for k, v in t.annotations.items() if np.isscalar(v)}}
        for t in map(first.__getitem__, ids)
    )
    spikes = make_spikes(trains, ids, metadata=metadata, _observed=observed, **details)
    coarse = [t for t in first.values() if t.dtype == np.float32 and len(t)]
    steps = [
        float(np.spacing(np.abs(t.magnitude).max())) * quantity_seconds(t.units) for t in coarse
    ]
    return replace(spikes, _resolution=max(steps, default=0.0))


def _by_group(source: Any, segments: list[list[Any]]) -> list[list[Any]] | None:
    """Names from a Block's groups, if they are units: each holds one train of a segment at most."""
    owner: dict[int, Any] = {}
    groups = [
        own for group in getattr(source, "groups", []) for own in group.walk() if own.spiketrains
    ]
    places = [{id(train) for train in trains} for trains in segments]
    groups = [
        g for g in groups if all(sum(id(t) in own for t in g.spiketrains) <= 1 for own in places)
    ]
    distinct = len({group.name for group in groups} - {None}) == len(groups)
    for number, group in enumerate(groups):
        owner |= dict.fromkeys(map(id, group.spiketrains), group.name if distinct else number)
    if len(segments) < 2 or not set().union(*places) <= owner.keys():
        return None
    return [[owner[id(train)] for train in trains] for trains in segments]


def _identities(segments: list[list[Any]]) -> tuple[str, list[list[Any]]]:
    """The first kind of label that tells all trains apart, or else their positions."""
    for keys in _LABELS:
        parts = [
            [[{"name": t.name, **t.annotations}.get(key) for key in keys] for t in trains]
            for trains in segments
        ]
        if not all(np.isscalar(part) for own in parts for label in own for part in label):
            continue
        names = [["_".join(map(str, key)) if key[1:] else key[0] for key in own] for own in parts]
        # Names that no two segments share may name the trains, and not the units.
        shared = len(names) == 1 or len({n for own in names for n in own}) < sum(map(len, names))
        distinct = all(len(set(own)) == len(own) for own in names)
        if distinct and (shared or keys[-1] not in ("id", "name")):
            return " and ".join(keys), names
    if len({len(trains) for trains in segments}) > 1:
        raise ConvSeqError(
            "The segments hold different numbers of unnamed spike trains. Give each train its "
            "unit's name."
        )
    return "position", [list(range(len(trains))) for trains in segments]


def from_vendor_file(path: Path, reading: Reading) -> Spikes:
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
    except (ValueError, OSError):
        guesses = []
    # Only binary vendor readers: others unpickle, or run a folder's params.py.
    readers = [
        r for r in guesses if issubclass(r, neo.rawio.baserawio.BaseRawIO) and r.__name__ != "PhyIO"
    ]
    for reader in readers:
        # Vendor readers raise anything on a file that is not theirs, and print as they go.
        with suppress(Exception), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            opened = reader(str(path))
            spikes = from_neo(opened.read_block(lazy=True), reading)
            later = (f"block {number}" for number in range(1, opened.block_count()))
            reading.leave(later, "as only the first is read. Pass Neo's Block to read another.")
            return spikes
    raise ConvSeqError(
        f"Nothing here can read spikes from {path}: it is in another format, is damaged, or holds "
        f"no sorted spikes. convseq reads {_OWN_FORMATS}, and the vendor files that Neo does."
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
