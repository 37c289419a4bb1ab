"""Scan bursts for a fit's sequences at other speeds, and again with the units' names shuffled."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

from convseq.analysis import scan
from convseq.analysis.excess import Counter, sequence_p_values
from convseq.analysis.scan import Scanning
from convseq.analysis.sustained import LONGEST_BURST, are_sustained
from convseq.core.binned.recording import Recording
from convseq.core.hmm.chain import Template
from convseq.core.replay.bursts import find_bursts
from convseq.core.replay.direction import agreement
from convseq.core.replay.odds import ScoredBursts, scored_bursts
from convseq.core.replay.sweeps import MOST_DRAWS, Stopping, sweeps
from convseq.core.runtime.devices import choose_device
from convseq.core.stats import replay as stats
from convseq.core.stats.event import Chance
from convseq.data import intervals
from convseq.data.alignment import PHASES
from convseq.data.options import Options
from convseq.data.result import Result, make_table, session_of_result
from convseq.data.session import same_spikes
from convseq.data.spikes import Spikes, periods_of, session_of_spikes

REPLAY_SECONDS = np.geomspace(0.6, 0.05, 6)  # how long a sequence lasts at speeds="replay"
# Draws that must score as well as a burst before its test ends. Few are as valid, but less steady.
_ENOUGH, _ENOUGH_SHUFFLED = 20, 3
_LEAST_SHUFFLES = 3
_COMPRESSED = 2.0  # the typical speed from which sustained firing is no occurrence of a sequence
_LEAST_STRETCH = 0.25  # of the sequence; a shorter path is a place, and no event


def speeds_for(options: Options, duration: float) -> np.ndarray:
    """The speeds at which to look for a sequence that lasts `duration` seconds."""
    if options.speeds != "replay":
        return np.array(options.speeds)
    speeds = [float(f"{speed:.3g}") for speed in duration / REPLAY_SECONDS]
    return np.r_[np.negative(speeds[::-1]), speeds]


def ordered(fit: Result) -> pd.Series:
    """Which sequences can be replayed."""
    sequences = fit.sequences
    return sequences["significant"] & (sequences["order_p_value"] <= fit.parameters["alpha"])


def any_sought(scan: Result) -> bool:
    """Whether a scan for replay had any sequence to look for."""
    return bool(scan.sequences["replay_p_value"].notna().any())


def scan_replays(
    fit: Result, templates: dict[int, Template], job: Scanning, spikes: Spikes, chosen: bool
) -> Result:
    """Add to a fit its bursts and events at the options' speeds, and their counts against chance.

    Short epochs that the user has `chosen`, such as ripples, are bursts whatever surrounds them.
    """
    options, runner, sequences = job.options, job.runner, fit.sequences
    runner.enter("Finding bursts", 0, 0.05)
    spans, by_sequence, n_sustained = _bursts_to_score(fit, templates, job, spikes, chosen)
    scan.note_lost(sequences, templates, job)
    if assemblies := np.flatnonzero(sequences["significant"] & ~ordered(fit)).tolist():
        job.notes.append(f"Sequences {assemblies} have no order to replay, and were not sought.")
    runner.enter("Testing each burst", 0.05, 0.3)
    test, share = partial(_test, options, runner.device_name), 1 / max(len(by_sequence), 1)
    found = runner.map(partial(test, Stopping(_ENOUGH), 0, share), by_sequence.items())
    judge = partial(_judged, options.alpha, fit.shared)
    rows = stats.with_q_values(judge(found))
    seconds = job.seconds(spans, spans[:, 0])
    counter = Counter(rows, seconds, periods_of(spikes), list(by_sequence), options.alpha)

    runner.enter("Testing them with the units' names shuffled", 0.3, 0.95)
    shuffles = range(1, max(options.settings.surrogates, _LEAST_SHUFFLES) + 1)
    counts, stems, scores = zip(
        *runner.map(partial(_shuffled, test, judge, by_sequence, counter, options), shuffles),
        strict=True,
    )
    replay = counter.against(rows, np.array(counts))
    replay |= {"shuffles": len(shuffles), "n_sustained": n_sustained}
    replay |= {"n_stem": counter.of_stems(rows), "stem_chance": float(np.mean(stems))}
    sequences["replay_p_value"] = sequences["sequence"].map(sequence_p_values(replay)).astype(float)
    rows, parameters = counter.with_verdicts(rows, replay), fit.parameters | {"replay": replay}

    runner.enter("Tracing the events", 0.95, 1)
    found_events, traced = {}, stats.contenders(rows)
    traced = traced.assign(event=traced.index.isin(stats.event_rows(rows, options.alpha).index))
    ends = np.full((len(rows), 2), np.nan)
    for k, scored in by_sequence.items():
        null = Chance(np.sort(np.concatenate([own[k] for own in scores])), len(shuffles))
        own, all_scores = traced[traced["sequence"] == k], rows["score"][rows["sequence"] == k]
        found_events[k] = _traced(spans, scored, own, all_scores.to_numpy(), null)
        covered = scan.covered_phases(found_events[k].times)
        ends[own.index] = np.where(own[["speed"]] > 0, covered, covered[:, ::-1])
    period = counter.period_names()[rows["burst"]]
    rows = rows.assign(period=period, start_phase=ends[:, 0], stop_phase=ends[:, 1])
    times = [
        {"period": name, "first": own[:, 0], "last": own[:, 1]}
        for name, own in counter.periods.items()
    ]
    fit = replace(
        fit,
        sequences=sequences,
        bursts=make_table("bursts", [_timed(rows, seconds)], fit.unit_ids),
        period_times=make_table("period_times", times, fit.unit_ids),
        parameters=parameters,
    )
    return scan.with_events(fit, job, found_events, *_responses(job, spans, rows, len(sequences)))


def _bursts_to_score(
    fit: Result, templates: dict[int, Template], job: Scanning, spikes: Spikes, chosen: bool
) -> tuple[np.ndarray, dict[int, ScoredBursts], int]:
    """The bursts as (n, 2) bins, those to score for each sequence, and how many were sustained.

    Sequences share their bursts, and so compete, if their replays would last about as long.
    """
    sequences, units, options = fit.sequences, fit.units, job.options
    member = units["member"].to_numpy().reshape(len(sequences), len(fit.unit_ids))
    wanted = sequences[ordered(fit) & sequences["sequence"].isin(templates)]
    spans, tasks, n_sustained = np.empty((0, 2), np.int64), dict[int, Any](), 0
    learned = _learned_from(fit, options, spikes)
    for _, group in wanted.groupby(wanted["window"] * (options.speeds != "replay")):
        speeds = {k: speeds_for(options, group["duration"][k]) for k in group["sequence"]}
        lengths = np.concatenate([templates[k].length / abs(speeds[k]) for k in speeds])
        members = np.flatnonzero(member[list(speeds)].any(0))
        bursts, whole = find_bursts(job.recording, members, lengths)
        if max(gmean(np.abs(own)) for own in speeds.values()) >= _COMPRESSED:
            longest = max(lengths.max(), LONGEST_BURST / job.raster.bin_size)
            sustained = (np.diff(bursts)[:, 0] > longest) | are_sustained(
                [spikes.times[unit] for unit in members],
                job.seconds(bursts, bursts[:, 0]),
                intervals.total(spikes.epochs),
            )
            sustained &= ~(whole & chosen)
            bursts, n_sustained = bursts[~sustained], n_sustained + int(sustained.sum())
        start, stop = job.seconds(bursts, bursts[:, 0]).T
        for k in speeds:
            own = learned.loc[learned["sequence"] == k, ["start_time", "stop_time"]]
            opens, closes = intervals.union(own.to_numpy()).T
            fresh = np.flatnonzero(opens.searchsorted(stop) == closes.searchsorted(start))
            tasks[k] = templates[k], speeds[k], bursts[fresh], len(spans) + fresh
        spans = np.r_[spans, bursts]
    n_spikes = np.array([len(train) for train in spikes.times])
    by_sequence = job.runner.map(partial(_for_sequence, job.recording, n_spikes), tasks.values())
    return spans, dict(sorted(zip(tasks, by_sequence, strict=True))), n_sustained


def _learned_from(fit: Result, options: Options, spikes: Spikes) -> pd.DataFrame:
    """The fit's own events, if they are in these spikes. They are no replay of their sequence."""
    own = same_spikes(session_of_result(fit), session_of_spikes(spikes))
    return fit.events if own and options.speeds == "replay" else fit.events[:0]


def _for_sequence(
    recording: Recording,
    n_spikes: np.ndarray,
    task: tuple[Template, np.ndarray, np.ndarray, np.ndarray],
) -> ScoredBursts:
    template, speeds, spans, numbers = task
    scored = scored_bursts(recording, n_spikes, template, speeds, spans)
    return replace(scored, indices=numbers[scored.indices])


def _test(
    options: Options, device_name: str, stopping: Stopping, shuffle: int, share: float,
    task: tuple[int, ScoredBursts],
) -> dict[str, np.ndarray]:  # fmt: skip
    """The columns of one sequence's bursts. Shuffle 0 leaves the names as they are."""
    (k, scored), rng = task, np.random.default_rng([options.seed, shuffle, task[0]])
    scored = scored.shuffled(rng) if shuffle else scored
    model = scored.bursts, scored.odds, scored.paces, choose_device(device_name)
    found = sweeps(*model, stopping, int(rng.integers(2**32)), share)
    columns = {
        "burst": scored.indices,
        "sequence": np.full(len(scored.indices), k),
        "n_active": scored.n_active,
        "score": found.score,
        "speed": scored.speeds[found.by_pace.argmax(1)],
        "p_value": found.p_value,
    }
    return columns | {
        "agreement": np.zeros(len(found.score)) if shuffle else agreement(*model, rng)
    }


def _judged(alpha: float, shared: pd.DataFrame, found: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    names = ["burst", "sequence", "n_active", "score", "speed", "p_value", "agreement"]
    blank = np.empty(0, np.int64)
    rows = pd.DataFrame(
        {key: np.concatenate([blank, *(own[key] for own in found)]) for key in names}
    )
    return stats.with_stems(stats.judged(rows, alpha), shared, alpha)


def _shuffled(
    test: Callable[..., dict[str, np.ndarray]],
    judge: Callable[..., pd.DataFrame],
    by_sequence: dict[int, ScoredBursts],
    counter: Counter,
    options: Options,
    shuffle: int,
) -> tuple[list[int], int, dict[int, np.ndarray]]:
    """With the names shuffled: the counts, that of stems, and each sequence's scores."""
    share = 1 / max(len(by_sequence) * options.settings.surrogates, 1)
    # Only whether p is under alpha / sequences counts here, and so many draws settle that.
    most = min(math.ceil(_ENOUGH_SHUFFLED * len(by_sequence) / options.alpha), MOST_DRAWS)
    stopping = Stopping(_ENOUGH_SHUFFLED, most)
    found = [test(stopping, shuffle, share, task) for task in by_sequence.items()]
    scores = {k: own["score"][own["score"] > 0] for k, own in zip(by_sequence, found, strict=True)}
    return counter(rows := judge(found)), counter.of_stems(rows), scores


def _traced(
    spans: np.ndarray,
    scored: ScoredBursts,
    rows: pd.DataFrame,
    scores: np.ndarray,
    null: Chance,
) -> scan.Found:
    """The rows with their paths. Those marked `event` are kept, unless the path is too short."""
    own, bursts = np.searchsorted(scored.indices, rows["burst"]), spans[rows["burst"]]
    times = bursts[:, :1] + scored.passing(own, rows["speed"].to_numpy() > 0, PHASES)
    kept = rows["event"].to_numpy() & (np.isfinite(times).mean(1) >= _LEAST_STRETCH)
    columns = {
        name: rows[name].to_numpy() for name in ("score", "p_value", "q_value", "speed", "stem")
    }
    columns["strength"] = scored.strength[own]
    return scan.Found(times, bursts, columns, kept, scores, null)


def _timed(rows: pd.DataFrame, seconds: np.ndarray) -> dict[str, Any]:
    """The columns of `Result.bursts`, in time order."""
    start, stop = seconds[rows["burst"]].T
    table = rows.assign(start_time=start, stop_time=stop - scan.APART)
    return dict(table.sort_values(["start_time", "sequence"]))


def _responses(
    job: Scanning, spans: np.ndarray, rows: pd.DataFrame, n_sequences: int
) -> tuple[int, np.ndarray]:
    """Each burst's score, where it is above 0, for as long as the burst lasts."""
    pool, starts = job.response_rows()
    responses, above = np.zeros((len(starts), n_sequences), np.float32), rows[rows["score"] > 0]
    first, last = np.searchsorted(starts, spans[above["burst"]].T - [[0], [1]], side="right")
    for start, stop, k, score in zip(
        first - 1, last, above["sequence"], above["score"], strict=True
    ):
        responses[start:stop, k] = np.maximum(responses[start:stop, k], score)
    return pool, responses
