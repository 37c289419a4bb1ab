"""The time to analyse, in any of the forms that users have it in."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.load import as_seconds
from convseq.adapters.tables.epochs import are_columns, epochs_in
from convseq.data import intervals
from convseq.data.behaviour import TIMES
from convseq.data.raster import check_rates
from convseq.data.spikes import Spikes, behaviour_of, origin_of, with_notes
from convseq.errors import ConvSeqError, listing


def with_epochs(spikes: Spikes, epochs: Any) -> tuple[Spikes, np.ndarray | None]:
    """The spikes, with any note on the epochs, and those as sorted, disjoint seconds."""
    if epochs is None:
        return spikes, None
    if parts := _parts(spikes, epochs):
        named: dict[str, Any] = {}
        for name, part in parts.items():
            spikes, named[str(name)] = with_epochs(spikes, [] if part is None else part)
        return replace(spikes, named_epochs=named), intervals.tidy(
            np.concatenate([*named.values()])
        )
    labelled = table_of(epochs, origin_of(spikes), spikes)
    table = None if labelled is None else labelled[TIMES].to_numpy(np.float64)
    unknown = np.isnan(table).any(1) if table is not None else np.zeros(0, bool)
    rows = as_seconds(epochs) if table is None else table[~unknown]
    if not len(tidied := intervals.tidy(rows)):
        raise ConvSeqError("The epochs hold no time. Give at least one (start, stop) in seconds.")
    if table is not None:  # bare numbers are the way to insist on an implausible span
        check_rates(spikes, tidied)
    rows = np.array(rows, np.float64, ndmin=2)
    empty = int((rows[:, 0] == rows[:, 1]).sum())
    outside = (tidied[:, 0] > spikes.epochs[-1, 1]) | (tidied[:, 1] < spikes.epochs[0, 0])
    changes = {
        "have no start or stop, and were left out": int(unknown.sum()),
        "have no length, and were left out": empty,
        "overlap an earlier one, and were joined to it": len(rows) - empty - len(tidied),
        "lie outside the recording": int(outside.sum()),
    }
    total = len(rows) + int(unknown.sum())
    notes = [f"{n:,} of the {total:,} epochs {what}." for what, n in changes.items() if n]
    return with_notes(spikes, notes), tidied


def _parts(spikes: Spikes, epochs: Any) -> Mapping[Any, Any]:
    """Several periods by name: a dict of epochs, or the source's names joined by commas."""
    if isinstance(epochs, str) and epochs not in spikes.named_epochs:
        names = epochs.split(",")
        return {name: name for name in names} if spikes.named_epochs.keys() >= set(names) else {}
    if not isinstance(epochs, Mapping):
        return {}
    if are_columns(list(map(str, epochs))):
        raise ConvSeqError(
            "A dict of epochs names periods, but this one looks like columns. Give columns as a "
            "DataFrame, or rename the periods."
        )
    return epochs


def table_of(epochs: Any, origin: Mapping[str, Any], spikes: Spikes | None) -> pd.DataFrame | None:
    """The `TIMES` and any labels, of anything but bare numbers.

    A name such as "14:30" is looked up first. `origin` says how the `spikes` were read.
    """
    named = {} if spikes is None else spikes.named_epochs
    if spikes is not None and isinstance(epochs, str) and epochs in named:
        return behaviour_of(spikes).tables.get(epochs, _framed(named[epochs]))
    if isinstance(epochs, (str, os.PathLike)):
        if os.path.isfile(path := Path(os.path.expanduser(epochs))):
            return epochs_in(path, origin, spikes)
        try:
            spans = (part.split(":") for part in str(epochs).split(","))
            return _framed([[float(start), float(stop)] for start, stop in spans])
        except ValueError:
            names = listing(named, 20) or "none; give (start, stop) times in seconds"
            raise ConvSeqError(
                f"There are no epochs named {str(epochs)!r}, and no such file. This source has: "
                f"{names}."
            ) from None
    if isinstance(epochs, pd.DataFrame):
        return epochs_in(epochs, origin, spikes)
    if hasattr(epochs, "durations"):  # Neo
        rows = np.c_[(starts := as_seconds(epochs.times)), starts + as_seconds(epochs.durations)]
        labels = {"labels": epochs.labels} if len(epochs.labels) else {}
        return _framed(rows).assign(**labels | epochs.array_annotations)
    if hasattr(epochs, "start_time"):  # NWB; the core runs without h5py, which these import
        from convseq.adapters.nwb.behaviour import labelled_intervals
        from convseq.adapters.nwb.objects import in_memory

        return labelled_intervals(in_memory(epochs))
    if hasattr(epochs, "end"):  # pynapple
        return _framed(np.c_[epochs.start, epochs.end]).join(epochs.metadata)
    return None


def _framed(rows: Any) -> pd.DataFrame:
    return pd.DataFrame(np.reshape(rows, (-1, 2)), columns=TIMES)
