"""What an analysis returns."""

import copy
import html
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from convseq.data import summary
from convseq.data.alignment import StoredChain, locate
from convseq.data.export import export, table_names
from convseq.data.raster import bin_counts
from convseq.data.replay import periods_from
from convseq.data.session import Session, session_from
from convseq.data.transitions import transitions_of
from convseq.errors import ConvSeqError

# Each table's columns, in order. `unit_id` is int64 or text, as the source has it.
COLUMNS: dict[str, dict[str, Any]] = {
    "sequences": {
        "sequence": "int64",
        "significant": "bool",
        "p_value": "float64",
        "order_p_value": "float64",
        "n_events": "int64",
        "n_members": "int64",
        "duration": "float64",
        "threshold": "float64",
        "window": "float64",
        "bits": "float64",
        "within": "int64",
        "replay_p_value": "float64",
    },
    "events": {
        "sequence": "int64",
        "start_time": "float64",
        "stop_time": "float64",
        "peak_time": "float64",
        "score": "float64",
        "p_value": "float64",
        "q_value": "float64",
        "speed": "float64",
        "strength": "float64",
        "stem": "bool",
    },
    "units": {
        "sequence": "int64",
        "unit_id": None,
        "rank": "int64",
        "latency": "float64",
        "jitter": "float64",
        "participation": "float64",
        "member": "bool",
        "spikes_per_event": "float64",
        "q_value": "float64",
        "latency_error": "float64",
    },
    "alignment": {"event": "int64", "phase": "float64", "time": "float64"},
    "null": {
        "sequence": "int64",
        "score": "float64",
        "n_observed": "int64",
        "n_expected": "float64",
    },
    "bursts": {
        "sequence": "int64",
        "start_time": "float64",
        "stop_time": "float64",
        "n_active": "int64",
        "score": "float64",
        "speed": "float64",
        "p_value": "float64",
        "q_value": "float64",
        "best": "bool",
        "ambiguous": "bool",
        "stem": "bool",
        "period": "str",
        "start_phase": "float64",
        "stop_phase": "float64",
    },
    "period_times": {"period": "str", "first": "float64", "last": "float64"},
    "shared": {
        "sequence": "int64",
        "other": "int64",
        "start_phase": "float64",
        "stop_phase": "float64",
        "other_start_phase": "float64",
        "other_stop_phase": "float64",
    },
}

_Value = TypeVar("_Value")


def make_table(name: str, parts: list[dict[str, Any]], unit_ids: np.ndarray) -> pd.DataFrame:
    """Stack dicts of columns into the named table, with its dtypes even when it is empty."""
    id_type = "int64" if unit_ids.dtype.kind == "i" else "str"
    dtypes = {column: dtype or id_type for column, dtype in COLUMNS[name].items()}
    shaped = [np.broadcast_arrays(*(part[column] for column in dtypes)) for part in parts]
    columns = {}
    for index, (column, dtype) in enumerate(dtypes.items()):
        values = np.concatenate([own[index] for own in shaped if own[index].size] or [np.empty(0)])
        columns[column] = pd.Series(values, dtype=dtype) if dtype == "str" else values.astype(dtype)
    return pd.DataFrame(columns)


class _Copied(Generic[_Value]):
    """A field that hands out copies, since tables and dicts cannot be made read-only."""

    def __init__(self, *, optional: bool = False) -> None:
        self._optional = optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> _Value:
        if instance is None and self._optional:
            return cast(_Value, None)  # the default
        if instance is None:
            raise AttributeError(self._name)  # tells dataclass that there is no default
        value: _Value = copy.deepcopy(vars(instance)[self._name])
        return value

    def __set__(self, instance: object, value: _Value) -> None:
        vars(instance)[self._name] = copy.deepcopy(value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Sequences, their events and their units. Immutable: each table comes as a copy.

    Every time is in seconds on the source's clock.

    Attributes
    ----------
    sequences
        One row per fitted sequence.
    events
        One row per occurrence of a significant sequence, in time order.
    units
        One row per sequence and unit.
    alignment
        When each event passes each phase of its sequence: ``event`` (a row of ``events``),
        ``phase`` (0 at the sequence's start, 1 at its end) and ``time``.
    null
        For a range of event scores, how many events reach it and how many chance would give.
    bursts
        After a scan with ``speeds``, one row per burst and sequence that was scored, passed or
        not, in time order. Otherwise empty.
    period_times
        The ``first`` and ``last`` time of each interval of the named :attr:`periods`.
    shared
        One row per stretch that a ``sequence`` has in common with an ``other``, as routes have a
        stem, with the phases at which it starts and stops in each.
    unit_ids
        The N units that were analysed, in the source's order.
    filters
        (K, N, M) float32, in bins of ``parameters["bin_size"]`` seconds. With
        ``window="auto"`` the M bins span each sequence's own ``window``.
    responses
        (R, K) float32: each filter's response at ``response_times``.
    loss
        The convSeq loss at each step; for the refined method, when it first proposed sequences.
    epochs
        (n, 2) seconds that were analysed.
    parameters
        The options, seed, source and library versions needed to repeat the analysis.
    warnings
        What was noticed about the data or the window.
    """

    sequences: _Copied[pd.DataFrame] = _Copied()
    events: _Copied[pd.DataFrame] = _Copied()
    units: _Copied[pd.DataFrame] = _Copied()
    null: _Copied[pd.DataFrame] = _Copied()
    unit_ids: np.ndarray
    filters: np.ndarray
    responses: np.ndarray
    loss: np.ndarray
    epochs: np.ndarray
    parameters: _Copied[dict[str, Any]] = _Copied()
    warnings: tuple[str, ...]
    alignment: _Copied[pd.DataFrame] = _Copied(optional=True)
    bursts: _Copied[pd.DataFrame] = _Copied(optional=True)
    period_times: _Copied[pd.DataFrame] = _Copied(optional=True)
    shared: _Copied[pd.DataFrame] = _Copied(optional=True)
    _chains: tuple[StoredChain, ...] = ()

    def __post_init__(self) -> None:
        state = vars(self)
        for name in ("alignment", "bursts", "period_times", "shared"):
            if state[name] is None:
                state[name] = make_table(name, [], self.unit_ids)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                vars(self)[name] = value.view()
                vars(self)[name].flags.writeable = False

    @property
    def response_times(self) -> np.ndarray:
        """Seconds at the middle of each row of ``responses``.

        A row is the highest response in ``parameters["response_pool"]`` bins.
        """
        parameters = self.parameters
        bin_size, pool = parameters["scan_bin_size"], parameters["response_pool"]
        counts = -(-bin_counts(self.epochs, bin_size) // pool)
        place = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        return np.repeat(self.epochs[:, 0], counts) + (place + 0.5) * (pool * bin_size)

    @property
    def transitions(self) -> pd.DataFrame:
        """Which sequence follows which, against a random order of the nearby events.

        One row per ``sequence`` and ``next`` that follow each other: ``n_events``, the number
        ``expected`` by chance, the median ``gap`` in seconds from one's stop to the other's start,
        ``p_value``, and the false discovery rate ``q_value``.
        """
        return self._transitions.copy()

    @cached_property
    def _transitions(self) -> pd.DataFrame:
        return transitions_of(self.events, self.sequences, self.epochs)

    @property
    def periods(self) -> pd.DataFrame:
        """After a scan with ``speeds``, the bursts that pass for replay, against chance.

        One row per ``period`` and ``sequence``, with -1 for all sequences. All scanned time comes
        first. Of ``n_bursts``, ``n_passed`` pass, against ``chance``. Their difference is the
        ``excess``, with the 95% ``margin``. Further columns count each direction.
        """
        return periods_from(vars(self)["parameters"])

    def phase_at(self, times: ArrayLike, sequence: int) -> np.ndarray:
        """Say where in a sequence the population is at some times.

        Phase advances with time in the typical event. :func:`calibrate` turns it into position.

        Parameters
        ----------
        times
            Seconds on the source's clock, in any order and shape, or a pynapple time series.
        sequence
            The number of the sequence.

        Returns
        -------
        numpy.ndarray
            The phase at each time, from 0 to 1; NaN outside that sequence's events.
        """
        events, sequences = self.events, self.sequences
        check_sequence(self, sequence)
        seconds = np.asarray(getattr(times, "t", times), np.float64)
        own, flat = events[events["sequence"] == sequence], seconds.ravel()
        if own.empty:
            return np.full(seconds.shape, np.nan)
        event, phase = locate(own, self.alignment, sequences["duration"][sequence], flat)
        start, stop = (events[name].to_numpy()[event] for name in ("start_time", "stop_time"))
        inside = (flat >= start) & (flat <= stop)
        return np.where(inside, np.clip(phase, 0, 1), np.nan).reshape(seconds.shape)

    def to_csv(self, folder: str | Path, *, overwrite: bool = False) -> list[Path]:
        """Write sequences.csv, events.csv, units.csv and each other table that has rows.

        Times are in seconds. Text that a spreadsheet would take for a formula gets a leading
        apostrophe.

        Parameters
        ----------
        folder
            Where to write; it is made if need be.
        overwrite
            Whether to replace the untouched tables that convseq wrote there for this session.
            No other file is ever replaced.

        Returns
        -------
        list of Path
            The files.
        """
        return export(*tables_of(self), session_of_result(self), folder, overwrite)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        return all(_same(vars(self)[field.name], vars(other)[field.name]) for field in fields(self))

    def __repr__(self) -> str:
        verdict = summary.verdict(self.sequences, self.parameters)
        scope = summary.scope(len(self.unit_ids), self.epochs, self.events, self.parameters)
        tables = summary.tables(self.sequences, self.parameters, self.shared)
        return "\n\n".join([f"{verdict}\n{scope}", *(own.to_string(index=False) for own in tables)])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, repr(self).splitlines()[:2]))
        tables = summary.tables(self.sequences, self.parameters, self.shared)
        return f"<div><p>{heading}</p>{''.join(own.to_html(index=False) for own in tables)}</div>"


def chains_of(result: Result) -> tuple[StoredChain, ...]:
    """The model of each sequence; none for the published method, or from format 1."""
    return result._chains


def shared_of(result: Result) -> pd.DataFrame:
    """The shared stretches, or an error if the fit did not look for them."""
    if "chain_durations" not in result.parameters:
        raise ConvSeqError(
            "This fit did not look for stretches that sequences share: it is of the published "
            "method, or from an earlier release. Fit again."
        )
    return result.shared


def tables_of(result: Result) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """By name, the tables that are exported even if empty, and the others."""
    required = ["sequences", "events", "units", *["bursts"] * ("replay" in result.parameters)]
    tables = {name: getattr(result, name) for name in table_names(replay=True)}
    return {name: tables.pop(name) for name in required}, tables


def session_of_result(result: Result) -> Session:
    return session_from(vars(result)["parameters"].get("source", {}), result.unit_ids)


def check_sequence(result: Result, sequence: int) -> None:
    """Sequence 0 may be asked of a result with none, and gives an empty answer."""
    count = len(vars(result)["sequences"])
    if not isinstance(sequence, (int, np.integer)) or not 0 <= sequence < max(count, 1):
        raise ConvSeqError(
            f"There is no sequence {sequence}. This result has {count}, numbered from 0."
        )


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, pd.DataFrame):
        return first.equals(second)
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(
            first, second, first.dtype.kind == "f"
        )
    return bool(first == second)
