"""Labelled intervals, in any of the forms that users have them in."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.epochs import table_of
from convseq.adapters.load import as_seconds
from convseq.adapters.tables.epochs import are_columns
from convseq.adapters.tables.values import MISSING
from convseq.data.behaviour import TIMES
from convseq.data.query import as_words
from convseq.data.spikes import Spikes, behaviour_of
from convseq.errors import ConvSeqError, listing, warn


def is_named(intervals: Any) -> bool:
    """Whether these intervals must be looked up in the source."""
    if isinstance(intervals, Mapping):
        return any(map(is_named, intervals.values()))
    if isinstance(intervals, str):
        return ":" not in intervals and not os.path.isfile(os.path.expanduser(intervals))
    return intervals is None


def labelled(
    intervals: Any, by: str | None, origin: Mapping[str, Any], spikes: Spikes | None
) -> pd.DataFrame:
    """The `TIMES` and the `label` of each interval that has them, in time order."""
    if intervals is None:
        intervals = _table_with(by, spikes)
    if isinstance(intervals, Mapping) and are_columns(list(map(str, intervals))):
        intervals = pd.DataFrame(intervals)
    if isinstance(intervals, Mapping):
        parts = (
            _table(own, origin, spikes)[TIMES].assign(label=name) for name, own in intervals.items()
        )
        table, by = pd.concat(parts, ignore_index=True), None
    else:
        table = _table(intervals, origin, spikes)
    column = _column(by, list(table.drop(columns=TIMES)))
    labels = table[column].astype(object)  # NWB's tags come as a list for each row
    labels = labels.map(lambda own: ", ".join(map(str, own)) if np.ndim(own) else own)
    words = as_words(labels).where(lambda own: ~own.isin(MISSING))
    table = table[TIMES].assign(label=labels.groupby(words).transform("first"))
    count, table = len(table), table.replace([-np.inf, np.inf], np.nan).dropna().infer_objects()
    if lost := count - len(table):
        warn([f"{lost:,} of the {count:,} intervals lack a time or a label, and are left out."])
    if len(backwards := table.query("stop_time < start_time")):
        start, stop = backwards.iloc[0, :2]
        raise ConvSeqError(f"An interval starts at {start:g} s but stops at {stop:g} s.")
    return table.drop_duplicates().sort_values(TIMES, ignore_index=True)


def _table(intervals: Any, origin: Mapping[str, Any], spikes: Spikes | None) -> pd.DataFrame:
    if (table := table_of(intervals, origin, spikes)) is not None:
        return table
    try:
        return pd.DataFrame(np.array(as_seconds(intervals), float, ndmin=2), columns=TIMES)
    except (TypeError, ValueError):
        raise ConvSeqError(
            "Give the intervals as a table with start_time, stop_time and labels, or as a dict "
            "of (n, 2) seconds for each label."
        ) from None


def _table_with(by: str | None, spikes: Spikes | None) -> str:
    """The name of the source's table that has this column. Trials come first."""
    tables = {} if spikes is None else behaviour_of(spikes).tables
    columns = {name: list(table.drop(columns=TIMES)) for name, table in tables.items()}
    having = [name for name, own in columns.items() if _named(by, own)]
    if "trials" in having or len(having) == 1:
        return "trials" if "trials" in having else having[0]
    if having:
        raise ConvSeqError(f"Choose the intervals (--intervals) from: {listing(having, 20)}.")
    there = "; ".join(f"{listing(own, 20)} in {name}" for name, own in columns.items() if own)
    raise ConvSeqError(
        f"The source's intervals have no {'labels' if by is None else f'column {by!r}'}. "
        + (f"They have: {there}." if there else "Give a table of labelled intervals (--intervals).")
    )


def _named(by: str | None, columns: list[Any]) -> list[Any]:
    if by in columns:
        return [by]
    return [name for name in columns if by is None or names.plain(name) == names.plain(by)]


def _column(by: str | None, columns: list[Any]) -> Any:
    if len(found := _named(by, columns)) == 1:
        return found[0]
    if not columns:
        raise ConvSeqError("The intervals have only times. Add a column of labels.")
    fault = f"The intervals have no column {by!r}. " * (not found)
    raise ConvSeqError(f"{fault}Choose the labels with by (--by) from: {listing(columns, 30)}.")
