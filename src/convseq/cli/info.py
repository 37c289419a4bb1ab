"""``convseq info``."""

import json
from argparse import Namespace
from typing import Any

import h5py
import numpy as np

from convseq.adapters.load import spikes_of
from convseq.adapters.nwb.store import read_nwb, stored_names
from convseq.cli.parser import reading_options
from convseq.data import intervals, summary
from convseq.data.spikes import Spikes, behaviour_of
from convseq.errors import ConvSeqError, listing, warn


def info(arguments: Namespace) -> int:
    path, facts = arguments.file, {}
    is_nwb = path.suffix.lower() != ".mat" and path.is_file() and h5py.is_hdf5(path)
    results = {name: read_nwb(path, name) for name in (stored_names(path) if is_nwb else [])}
    lines = [str(path)]
    try:
        spikes = spikes_of(path, arguments.bin_size, **reading_options(arguments))
    except ConvSeqError as error:
        if not results:
            raise
        lines.append(
            f"spikes   not read: {error}"
            if "no Units table" not in str(error)
            else "spikes   none; this is a results file"
        )
    else:
        warn(spikes.warnings)
        facts = _facts(spikes)
        low, middle, high = (facts["rates"][key] for key in ("min", "median", "max"))
        lines += [
            f"read as  {spikes.reading}",
            f"units    {spikes.n_units} ({listing(spikes.unit_ids)})",
            f"spikes   {spikes.n_spikes:,}",
            f"span     {facts['start']:.3f} to {facts['stop']:.3f} s ({facts['seconds']:,.1f} s "
            f"in {summary.counted(len(spikes.epochs), 'period')})",
            f"rates    {low:.3g} to {high:.3g} Hz, median {middle:.3g} Hz",
            f"columns  {listing(facts['columns'], 20) or 'none'}",
            "epochs   "
            + (
                listing(
                    (
                        f"{k} ({v['count']}, {v['seconds']:,.1f} s)"
                        for k, v in facts["epochs"].items()
                    ),
                    20,
                )
                or "none"
            ),
            f"labels   {listing(facts['labels'], 20) or 'none'}",
            f"signals  {listing(facts['signals']) or 'none'}",
        ]
    verdicts = {
        name: summary.verdict(result.sequences, result.parameters)
        for name, result in results.items()
    }
    lines += [f"result   {name}: {verdict}" for name, verdict in verdicts.items()] or [
        "results  none"
    ]
    print(json.dumps({**facts, "results": verdicts}) if arguments.json else "\n".join(lines))
    return 0


def _facts(spikes: Spikes) -> dict[str, Any]:
    seconds = intervals.total(spikes.epochs)
    rates = np.array([len(train) for train in spikes.times]) / (seconds or 1)
    return {
        "reading": spikes.reading,
        "n_units": spikes.n_units,
        "n_spikes": spikes.n_spikes,
        "unit_ids": spikes.unit_ids.tolist(),
        "start": spikes.epochs[0, 0],
        "stop": spikes.epochs[-1, 1],
        "seconds": seconds,
        "rates": {"min": rates.min(), "median": np.median(rates), "max": rates.max()},
        "columns": [str(name) for name in spikes.metadata],
        "labels": [f"{by} in {table}" for table, by in behaviour_of(spikes).label_columns()],
        "signals": list(behaviour_of(spikes).signals),
        "epochs": {
            name: {"count": len(rows), "seconds": float(np.nansum(np.diff(rows)))}
            for name, rows in spikes.named_epochs.items()
        },
    }
