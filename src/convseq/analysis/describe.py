"""A fit as a result's tables, and a result's sequences as templates for other data."""

from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from convseq.analysis.scan import Scanning
from convseq.core.binned.holdout import MIN_WINDOWS, n_windows
from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import binned_spikes
from convseq.core.hmm.chain import MIN_MEMBERS, Chain, Template, resampled
from convseq.core.search.proposals.correlograms import triggers_of
from convseq.core.search.sequences import Sequence
from convseq.core.search.stems import directions, shared_stretches
from convseq.data.alignment import StoredChain
from convseq.data.nesting import containers
from convseq.data.options import Options
from convseq.data.raster import Raster, bin_counts
from convseq.data.result import COLUMNS, Result, chains_of, make_table
from convseq.data.spikes import rows_in_source
from convseq.data.upgrades import chains_from_bumps

_MISSED = 0.01  # the chance that a sequence of the stated size has no unit to start from
_FILTER_BINS = 100  # in each sequence's own window, when the windows were not given


def _unscanned(
    raster: Raster, sequences: list[dict[str, Any]], units: list[dict[str, Any]], **fields: Any
) -> Result:
    ids, blank = raster.unit_ids, dict[str, Any](n_events=0, within=-1)
    blank |= dict.fromkeys(("threshold", "bits", "replay_p_value"), np.nan)
    rows = [{"sequence": [k], **blank, **row} for k, row in enumerate(sequences)]
    return Result(
        sequences=make_table("sequences", rows, ids),
        units=make_table(
            "units", [{"sequence": k, "unit_id": ids, **u} for k, u in enumerate(units)], ids
        ),
        events=make_table("events", [], ids),
        null=make_table("null", [], ids),
        unit_ids=ids,
        epochs=raster.epochs,
        responses=np.empty((0, len(sequences)), np.float32),
        **fields,
    )


def _ranks(*keys: np.ndarray) -> np.ndarray:
    """Each item's place when sorted by the keys, the first of them foremost."""
    return np.argsort(np.lexsort(keys[::-1]))


def published_fit(raster: Raster, filters: np.ndarray, **fields: Any) -> Result:
    """The paper's filters as a result without events. Each filter's interval is its window."""
    window = filters.shape[2] * raster.bin_size
    row = {
        "significant": False,
        "n_members": filters.shape[1],
        "duration": window,
        "window": window,
    }
    row |= dict.fromkeys(("p_value", "order_p_value"), np.nan)
    unknown = dict.fromkeys(COLUMNS["units"].keys() - {"sequence", "unit_id"}, np.nan)
    units = [
        unknown | {"rank": _ranks(latency), "latency": latency, "member": True}
        for latency in filters.argmax(2) * raster.bin_size
    ]
    return _unscanned(raster, [row] * len(filters), units, filters=filters, warnings=(), **fields)


def refined_fit(
    raster: Raster, found: list[Sequence], options: Options, paces: np.ndarray, **fields: Any
) -> Result:
    """Fitted sequences as a result without events. The tables are of events at these `paces`."""
    n_units, size = raster.shape[0], raster.bin_size
    n_bins = _FILTER_BINS if options.automatic else round(options.windows[-1] / size)
    filters = np.zeros((len(found), n_units, n_bins), np.float32)
    sequences, units, chains = [], [], []
    for k, (own, pace) in enumerate(zip(found, paces, strict=True)):
        template, timing, member = own.template, own.fields, own.member
        chain, excess = template.chain, np.zeros((n_units, template.chain.n_states), np.float32)
        excess[chain.units] = chain.excess
        chains.append(StoredChain(excess, chain.step * size, template.onset * size))
        span = pace * (template.width if options.automatic else n_bins)
        edges = (
            template.onset + template.duration / 2 + np.linspace(-span / 2, span / 2, n_bins + 1)
        )
        filters[k] = _smoothly(np.maximum(excess, 0) * member[:, None] / pace, edges / chain.step)
        sequences.append(
            {
                "significant": own.p_value <= options.alpha,
                "p_value": own.p_value,
                "order_p_value": own.order_p_value,
                "n_members": member.sum(),
                "duration": template.duration * size / pace,
                "window": template.width * size,
                "bits": own.bits,
            }
        )
        placed = member | excess.any(1)
        units.append(
            {
                "rank": _ranks(~member, ~placed, timing.centre),
                "latency": np.clip(timing.centre - template.onset, 0, template.duration)
                * size
                / pace,
                "jitter": timing.jitter * size / pace,
                "participation": timing.participation * placed,
                "member": member,
                "spikes_per_event": timing.size * placed / pace,
                "q_value": own.q_value,
                "latency_error": timing.error * size / pace,
            }
        )
    notes = tuple(_notes(raster, found, options))
    return _unscanned(
        raster, sequences, units, filters=filters, warnings=notes, _chains=tuple(chains), **fields
    )


def at_typical_pace(
    result: Result, raster: Raster, found: list[Sequence], options: Options
) -> Result:
    """A scanned fit whose tables are rescaled, so that each median event has a speed of 1.

    The chains stay as they were fitted, since events may pass along them at any pace.
    """
    events, sequences = result.events, result.sequences
    medians = events.groupby("sequence")["speed"].median()
    paces = medians.reindex(sequences["sequence"], fill_value=1.0).to_numpy()
    fit = refined_fit(raster, found, options, paces, loss=result.loss, parameters={})
    fitted = {"chain_durations": sequences["duration"].tolist()}
    sequences["duration"] = fit.sequences["duration"]
    sequences["within"] = containers(sequences, events)
    result = replace(result, sequences=sequences, parameters=result.parameters | fitted)
    events["speed"] /= (pace := _paces(result)[events["sequence"]])
    events["strength"] *= pace
    return replace(result, events=events, units=fit.units, filters=fit.filters)


def shared_table(job: Scanning, found: list[Sequence]) -> pd.DataFrame:
    """The stretches that ordered sequences of one window have in common, from both sides."""
    alpha, rows = job.options.alpha, []
    routes = {
        k: own.template
        for k, own in enumerate(found)
        if own.p_value <= alpha and own.order_p_value <= alpha
    }
    binned = cache(partial(binned_spikes, job.recording, device="cpu"))
    states = cache(lambda k: directions(binned(routes[k].width), routes[k]))
    for a, b in combinations(routes, 2):
        if routes[a].width == routes[b].width:
            phases = shared_stretches(routes[a], routes[b], states(a), states(b))
            for pair, own in ((a, b), phases), ((b, a), phases[:, ::-1]):
                rows.append(
                    dict(zip(COLUMNS["shared"], [*pair, *own.reshape(-1, 4).T], strict=True))
                )
    table = make_table("shared", rows, job.raster.unit_ids)
    return table.sort_values(["sequence", "other", "start_phase"], ignore_index=True)


def _smoothly(excess: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Resampled with straight lines between the states' middles, and not in stairs."""
    middles, width = (edges[:-1] + edges[1:]) / 2, edges[1] - edges[0]
    return (
        resampled(excess, edges)
        if width > 1
        else width
        * excess
        @ np.maximum(1 - np.abs(np.arange(excess.shape[1])[:, None] + 0.5 - middles), 0)
    )


def _notes(raster: Raster, found: list[Sequence], options: Options) -> list[str]:
    longest, size = options.windows[-1], raster.bin_size
    notes = [
        f"Sequence {k} fills its window of {own.template.width * size:.3g} s, and is "
        "part of a longer one. Use a longer window, or none."
        for k, own in enumerate(found)
        if own.p_value <= options.alpha and own.cut_short
    ]
    windows = n_windows(bin_counts(raster.epochs, size), round(longest / size))
    if windows < MIN_WINDOWS:
        notes.append(
            f"The recording is too short to test: it holds {windows:.1f} windows of {longest:g} s, "
            f"and a test needs {MIN_WINDOWS}. Sequences of that window have no p-values and no "
            "events. Use more data or a shorter window."
        )
    if options.n_sequences is None and len(found) >= options.settings.max_sequences:
        notes.append(
            f"The search stopped at {len(found)} sequences. Raise Settings.max_sequences to look "
            "for more."
        )
    return notes


def typical_chains(result: Result) -> list[StoredChain]:
    """Each sequence's model, in the time of its typical event."""
    pairs = zip(_fitted_chains(result), _paces(result).tolist(), strict=True)
    return [
        StoredChain(excess / pace, step / pace, onset / pace)
        for (excess, step, onset), pace in pairs
    ]


def _chain_durations(result: Result) -> np.ndarray:
    """The seconds that each sequence would last at one state in a step."""
    return np.array(result.parameters.get("chain_durations", result.sequences["duration"]))


def _paces(result: Result) -> np.ndarray:
    answer: np.ndarray = _chain_durations(result) / result.sequences["duration"].to_numpy()
    return answer


def _fitted_chains(result: Result) -> list[StoredChain]:
    return list(chains_of(result)) or chains_from_bumps(result)


def templates_of(result: Result, raster: Raster) -> dict[int, Template]:
    """The sequences that have enough members in a raster, in its bins."""
    present, bin_size, templates = rows_in_source(raster) >= 0, raster.bin_size, {}
    table = np.c_[result.sequences["window"], _chain_durations(result)] / bin_size
    chains, paces = _fitted_chains(result), _paces(result)
    steps = np.array([stored.step for stored in chains]) / bin_size
    for k, (stored, (width, duration)) in enumerate(zip(chains, table, strict=True)):
        if len(units := np.flatnonzero(stored.excess.any(1) & present)) >= MIN_MEMBERS:
            excess, exact = stored.excess[units].astype(np.float64), stored.step / bin_size
            # The chains of one window are read together, in the finest of their steps.
            if not np.isclose(step := max(round(steps[table[:, 0] == width].min()), 1), exact):
                stride = step / exact
                excess = resampled(excess, np.arange(0, excess.shape[1] + stride, stride))
            chain = Chain(units, excess, step)
            templates[k] = Template(
                chain, round(width), stored.onset / bin_size, duration, paces[k]
            )
    return templates


def coverage_notes(recording: Recording) -> list[str]:
    """What to tell the user if not every unit could start the search for a sequence."""
    active, used = np.count_nonzero(np.diff(recording.offsets)), len(triggers_of(recording, 0))
    if used == active:
        return []
    least = int(np.ceil(np.log(_MISSED) / np.log(1 - used / active)))
    return [
        f"All of the time was searched, but each round started from only {used:,} of the "
        f"{active:,} units (in a long recording, the slower ones). However often it occurs, a "
        f"sequence of under {least} members, or of fast units alone, could have been missed. "
        "Select fewer units to start from them all."
    ]
