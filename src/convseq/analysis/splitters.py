"""Test which units fire differently on a stretch that two routes share."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convseq.analysis.apply import applied_to
from convseq.analysis.scan import covered_phases
from convseq.analysis.sources import analysed_spikes
from convseq.core.runtime.runner import Runner
from convseq.core.stats.corrections import false_discovery_rates
from convseq.core.stats.splitter import neighbouring_pairs, paired_p_values
from convseq.data.alignment import PHASES, locate, passing_times
from convseq.data.result import Result, chains_of, shared_of
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError

_GROUPS = 4  # of units; each is tested on events that the others place
_GUARD = 2.0  # jitters that are left out where routes part, since the arms' fields begin there
_SLIP = 0.5  # jitters by which the two routes' stretches may be out of register
_COLUMNS = [
    "sequence", "other", "start_phase", "stop_phase", "unit_id", "n_pairs", "rate", "other_rate",
    "rate_ratio", "p_value",
]  # fmt: skip


def splitters(result: Result, source: Any, *, progress: bool | None = None) -> pd.DataFrame:
    """Test each unit for a difference in firing between two routes, on the stretch that they share.

    Events are compared with their neighbours in time, so drift is no difference, and nor is pace.
    Each unit is tested on events that other units found and gave to a route.

    Parameters
    ----------
    result
        A fit, or a scan without ``speeds``.
    source
        The data in which its events were found.
    progress
        As in :func:`detect_sequences`.

    Returns
    -------
    pandas.DataFrame
        One row per shared stretch and unit, with ``sequence`` below ``other``. ``start_phase`` and
        ``stop_phase`` are the part of ``sequence`` that was tested, and ``n_pairs`` the pairs of
        events. ``rate`` and ``other_rate`` are in Hz, and ``rate_ratio`` is the first over the
        second. ``q_value`` is the false discovery rate over all rows. It and ``p_value`` are NaN
        where the routes were too seldom run in turn.

    Raises
    ------
    ConvSeqError
        If the result is of a scan for replay, or is too old to know its shared stretches.
    """
    if result.parameters.get("speeds"):
        raise ConvSeqError("Splitters are tested on runs, and not on replay. Give the fit.")
    stretches = shared_of(result).query("sequence < other").to_dict("records")
    spikes, tables = analysed_spikes(result, source), []
    with Runner("cpu", progress) as runner:
        for units in _groups(result) if stretches else ():
            placed = applied_to(
                _without(result, units), spikes, result.epochs, None, runner, chosen=True
            )
            tables += [
                _tested(placed, spikes, units, stretch).assign(order=index * spikes.n_units + units)
                for index, stretch in enumerate(stretches)
            ]
    if not tables:
        return pd.DataFrame(columns=[*_COLUMNS, "q_value"])
    table = pd.concat(tables).sort_values("order", ignore_index=True)[_COLUMNS]
    return table.assign(q_value=false_discovery_rates(table["p_value"]))


def _groups(result: Result) -> list[np.ndarray]:
    """Units are dealt out in firing order, so that the rest cover each sequence evenly."""
    units = result.units
    rank, member = (
        units[name].to_numpy().reshape(-1, len(result.unit_ids)) for name in ("rank", "member")
    )
    first = member.argmax(0)
    order = np.lexsort([rank[first, np.arange(len(first))], first])
    return [np.sort(order[group::_GROUPS]) for group in range(_GROUPS)]


def _without(result: Result, units: np.ndarray) -> Result:
    kept = ~np.isin(np.arange(len(result.unit_ids)), units)[:, None]
    chains = (chain._replace(excess=chain.excess * kept) for chain in chains_of(result))
    return replace(result, _chains=tuple(chains))


class _Passes(NamedTuple):
    """For the events that pass a stretch: when each does, and the seconds that it takes.

    `spikes` is (3, events, units), in the stretch as it is, a little shorter and a little longer.
    """

    time: np.ndarray
    seconds: np.ndarray
    spikes: np.ndarray


def _tested(
    placed: Result, spikes: Spikes, units: np.ndarray, stretch: dict[Any, Any]
) -> pd.DataFrame:
    routes = [stretch["sequence"], stretch["other"]]
    phases = np.array(
        [[stretch[f"{own}{end}_phase"] for end in ("start", "stop")] for own in ("", "other_")]
    )
    members = placed.units.query("member and sequence in @routes")
    jitter = members["jitter"].median() / placed.sequences["duration"][routes].to_numpy()[:, None]
    # An end is a fork unless both routes end there too.
    forks = (np.abs(phases - [0, 1]) > jitter).any(0)
    phases += np.minimum(_GUARD * jitter, np.diff(phases) / 3) * forks * [1, -1]
    trains = [spikes.times[unit] for unit in units]
    a, b = (
        _passes(placed, trains, *own)
        for own in zip(routes, phases, _SLIP * jitter[:, 0], strict=True)
    )
    ours, theirs = neighbouring_pairs(a.time, b.time)
    counts, seconds = (a.spikes[:, ours], b.spikes[:, theirs]), (a.seconds[ours], b.seconds[theirs])
    # A difference must last with either stretch the longer, or it may be a field at the edge.
    p_value = paired_p_values(counts[0], counts[1][[0, 2, 1]], np.log(seconds[0] / seconds[1]))
    totals, times = [own[0].sum(0) for own in counts], [own.sum() or np.nan for own in seconds]
    return pd.DataFrame(
        {
            "sequence": routes[0],
            "other": routes[1],
            "start_phase": phases[0, 0],
            "stop_phase": phases[0, 1],
            "unit_id": placed.unit_ids[units],
            "n_pairs": len(ours),
            "rate": totals[0] / times[0],
            "other_rate": totals[1] / times[1],
            "rate_ratio": (totals[0] + 0.5) / (totals[1] + 0.5) * times[1] / times[0],
            "p_value": p_value,
        }
    )


def _passes(
    placed: Result, trains: list[np.ndarray], sequence: int, phases: np.ndarray, slip: float
) -> _Passes:
    events, alignment = placed.events.query("sequence == @sequence"), placed.alignment
    passing = passing_times(alignment, events.index)
    first, last = covered_phases(passing).T
    is_whole = (first <= phases[0] + slip) & (last >= phases[1] - slip)
    whole = events.index[is_whole]
    ends = [np.interp(phases, PHASES[~np.isnan(t)], t[~np.isnan(t)]) for t in passing[is_whole]]
    start, stop = np.reshape(ends, (-1, 2)).T
    duration = placed.sequences["duration"][sequence]
    event, phase = locate(events, alignment, duration, np.concatenate(trains))
    row, beyond = whole.get_indexer(event), np.maximum(phases[0] - phase, phase - phases[1])
    cell = row * len(trains) + np.repeat(np.arange(len(trains)), list(map(len, trains)))
    spikes = [
        np.bincount(cell[(row >= 0) & (beyond <= reach)], minlength=len(whole) * len(trains))
        for reach in (0, -slip, slip)
    ]
    return _Passes(start, stop - start, np.reshape(spikes, (3, len(whole), len(trains))))
