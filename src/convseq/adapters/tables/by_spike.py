"""Tables with one row per spike, or per unit and frame."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.matrices import events_in
from convseq.adapters.shapes.segments import from_trials
from convseq.adapters.shapes.traces import is_sparse
from convseq.adapters.shapes.trains import group_by_unit
from convseq.adapters.tables.by_frame import LEAST_FRAMES, is_clock
from convseq.adapters.tables.values import GLANCE, ids_of, numbers_if_all, numbers_in
from convseq.data.restarts import interleaved
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_Coded = Callable[[str], tuple[np.ndarray, np.ndarray]]
_COMPLETE = 0.9  # of their times are common to two units, if the rows are frames
_MOST_GROUPS = 100
_AMPLE = 5  # spikes for each unit and label, from which their times tell what the label is


def from_rows(
    table: pd.DataFrame, units: list[str], times: np.ndarray, per_second: float, reading: Reading
) -> Spikes:
    """`table` holds every column but the times, and `units` names those that give the unit."""

    @cache
    def coded(name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the column's sorted values, and those values."""
        own, values = pd.factorize(table[name], use_na_sentinel=False)
        values, merged = np.unique(ids_of(values), return_inverse=True)
        return merged[own], values

    def joint(columns: list[str]) -> np.ndarray:
        key = np.zeros(len(times), np.int64)
        for name in columns:
            key = key * len(coded(name)[1]) + coded(name)[0]
        return key

    trials = [name for name in names.matching(names.TRIAL, table) if name not in units]
    spare = [name for name in table if name not in units + trials]
    trial = np.unique(joint(trials), return_inverse=True)[1] if trials else joint([])
    value = _value_column(table, spare, joint(units), times, trial, reading)
    few = [name for name in spare if table[name][:GLANCE].nunique() <= _MOST_GROUPS]
    table = table.assign(**{name: _one_spelling(table[name]) for name in few if name != value})
    if reading.option("unit_column") is None:
        others = [value, *names.matching(names.OF_A_SPIKE, few)]
        labels = [name for name in few if name not in others] + names.matching(names.PLACE, spare)
        order = np.argsort(np.lexsort((times, trial))) if trials and labels else times
        units = [*_enclosing(labels, coded, units[0], order, reading), *units]
    _, rows = group_by_unit(joint(units), np.arange(len(times)))
    firsts = np.array([own[0] for own in rows], np.int64)
    parts = [coded(name)[1][coded(name)[0][firsts]] for name in units]
    ids = ["_".join(map(str, own)) for own in zip(*parts, strict=True)] if units[1:] else parts[0]
    metadata = _constant(table, rows, firsts)
    reading.origin = f"column{'s' * len(units[1:2])} {' and '.join(map(repr, units))}"
    reading.leave(table)
    reading.use([*units, *trials, *metadata, value or ""])
    if value is not None:
        reading.say(f"values from {value!r}")
        values = numbers_in(table[[value]])[:, 0]
        rows = [own[np.lexsort((times[own], trial[own]))] for own in rows]
        padded = pd.DataFrame([values[own] for own in rows]).to_numpy()
        traces = not is_sparse(values)
        frame = float(np.median(np.diff(times[max(rows, key=len)]))) / per_second
        padded = padded if traces else np.nan_to_num(padded)
        events = events_in(padded, reading, frame, traces=traces)
        rows = [own[places] for own, places in zip(rows, events, strict=True)]
    trains = [times[own] for own in rows]
    if not trials:
        return make_spikes(trains, ids, metadata=metadata, per_second=per_second)
    return from_trials(trains, [trial[own] for own in rows], ids, per_second, metadata=metadata)


def _one_spelling(column: pd.Series) -> pd.Series:
    """Words that differ only in case, or by a full stop, are all written as the first is."""
    first: dict[str, str] = {}
    words = (word for word in column.unique() if isinstance(word, str))
    same = {word: first.setdefault(word.casefold().strip(" ."), word) for word in words}
    return column if len(first) == len(same) else column.map(lambda word: same.get(word, word))


def _value_column(
    table: pd.DataFrame, spare: list[str], unit: np.ndarray, times: np.ndarray, trial: np.ndarray,
    reading: Reading,
) -> str | None:  # fmt: skip
    """The column that says whether a row is a spike at all, if rows are frames."""
    if not spare or not len(times):
        return None
    ends = (np.flatnonzero(unit == own)[:GLANCE] for own in (unit.min(), unit.max()))
    first, last = (set(zip(trial[own], times[own], strict=True)) for own in ends)
    common, counts = len(first & last) * (np.ptp(unit) > 0), names.matching(names.COUNT, spare)
    framed = common >= max(LEAST_FRAMES, _COMPLETE * len(first | last))
    values = {name: numbers_in(table[[name]])[:, 0] for name in (spare if framed else counts)}
    counts = [name for name in counts if is_sparse(values[name])]
    varying = [
        name
        for name, own in values.items()
        if framed and not is_clock(own)
        and all(pd.Series(own).groupby(by).nunique().max() > 1 for by in (unit, [times, trial]))
    ]  # fmt: skip
    if not (varying or counts) and reading.option("variable") not in spare:
        return None
    return reading.choose("columns of values", "variable", counts, varying, also=spare)


def _enclosing(
    columns: list[str], coded: _Coded, unit: str, times: np.ndarray, reading: Reading
) -> list[str]:
    """The columns, such as shank or area, within which the units are numbered."""
    found: list[str] = []
    own, labels = coded(unit)
    kinds = names.GROUP, names.PLACE, names.VAGUE_GROUP
    sure, places, likely = (names.matching(kind, columns) for kind in kinds)
    for name in dict.fromkeys([*sure, *likely, *places, *columns]):
        outer, values = coded(name)
        pairs = np.unique(both := own * len(values) + outer)
        is_measure = values.dtype.kind == "f" or len(values) > len(own) / 2
        if len(pairs) == len(labels) or (is_measure and name not in sure + places):
            continue
        question = (
            f"Some values of {unit!r} occur with several of {name!r}. If units are numbered "
            f'within each, give unit_column="{",".join([*found, name, unit])}"; if not, '
            f'unit_column="{",".join([*found, unit])}" (--unit-column).'
        )
        # Labels that take turns in time tell of the task, and not of the units.
        mixed, ample = interleaved(outer, times), len(own) >= _AMPLE * len(pairs)
        # A channel could also be where each spike of a drifting unit was largest.
        drifting = name in places and np.bincount(pairs // len(values)).max() <= len(values) / 2
        if name in places and _varies_in_few(pairs, len(values)):
            reading.notes.append(f"{name!r} was taken for each spike's peak channel. {question}")
            continue
        known = name in sure + places or (name in likely and (mixed or not ample))
        # Rows that come in a block for each value are of other units, or of other trials.
        in_blocks = any(np.count_nonzero(np.diff(k)) < len(pd.unique(k)) for k in (both, outer))
        if drifting or (not known and mixed and in_blocks and len(own) > 2 * len(pairs)):
            raise ConvSeqError(question)
        if known:
            found.append(name)
            own, labels = np.searchsorted(pairs, both), pairs
        elif ample and (mixed or name in likely):
            reading.notes.append(f"{name!r} was not used. {question}")
    return found


def _varies_in_few(pairs: np.ndarray, n_channels: int) -> bool:
    """Whether most units keep to one channel, and the channels do not each count from the start."""
    unit, channel = np.divmod(pairs, n_channels)
    highest = pd.Series(unit).groupby(channel).max()
    counted = (highest < np.bincount(channel)).all()
    return bool((np.bincount(unit) > 1).mean() < 0.5 and not counted)


def _constant(table: pd.DataFrame, rows: list[np.ndarray], firsts: np.ndarray) -> pd.DataFrame:
    """The columns that hold one value for each unit, such as its quality or its area."""
    kept, order = {}, np.concatenate([firsts[:0], *rows])
    typical = np.repeat(firsts, [len(own) for own in rows])
    for name, column in table.items():
        if name[0] != "#" and all(_alike(column, order[:n], typical[:n]) for n in (GLANCE, None)):
            values = numbers_if_all(column.iloc[firsts].astype(object).reset_index(drop=True))
            kept[name] = values.astype(str) if values.dtype == object else values
    return pd.DataFrame(kept, index=range(len(rows)))


def _alike(column: pd.Series, rows: np.ndarray, others: np.ndarray) -> bool:
    return bool(pd.Series(column.array[rows]).equals(pd.Series(column.array[others])))
