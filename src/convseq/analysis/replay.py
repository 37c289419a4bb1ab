"""Scan bursts for a fit's sequences at other speeds, and again with the units' names shuffled."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from convseq.analysis import scan
from convseq.analysis.excess import Counter
from convseq.analysis.scan import Scanning
from convseq.core.kernel.timeline import Recording
from convseq.core.model.timing import Template
from convseq.core.scan.bursts import find_bursts
from convseq.core.scan.halves import agreement
from convseq.core.scan.replay import Reader, reader_of
from convseq.core.stats import replay as stats
from convseq.core.stats.event import Chance
from convseq.core.stats.order import holm
from convseq.data.alignment import PHASES
from convseq.data.options import Options
from convseq.data.result import Result, make_table

REPLAY_SECONDS = np.geomspace(0.6, 0.05, 6)  # how long a sequence lasts at speeds="replay"
# Draws that must score as well as a burst before its test ends. Few are as valid, but less steady.
_ENOUGH, _ENOUGH_SHUFFLED = 30, 3
_LEAST_SHUFFLES = 3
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


def scan_replays(
    fit: Result, templates: dict[int, Template], job: Scanning, periods: Mapping[str, np.ndarray]
) -> Result:
    """Add to a fit its bursts and events at the options' speeds, and their counts against chance.

    `periods` are named (n, 2) seconds, each of which is also counted by itself.
    """
    options, runner, sequences = job.options, job.runner, fit.sequences
    runner.enter("Finding bursts", 0)
    spans, readers = _readers(fit, templates, job)
    scan.note_lost(sequences, templates, job)
    if assemblies := np.flatnonzero(sequences["significant"] & ~ordered(fit)).tolist():
        job.notes.append(f"Sequences {assemblies} have no order to replay, and were not sought.")
    runner.enter("Testing each burst", 0.05)
    found = runner.map(partial(_read, options.seed, 0), readers.items())
    rows = _judged(found, options.alpha)
    seconds = job.seconds(spans, spans[:, 0])
    counter = Counter(rows, seconds, periods, list(readers), options.alpha)

    runner.enter("Testing them with the units' names shuffled", 0.3)
    shuffles = range(1, max(options.settings.surrogates, _LEAST_SHUFFLES) + 1)
    counts, n_events, scores = zip(
        *runner.map(partial(_shuffled, readers, counter, options), shuffles), strict=True
    )
    replay = counter.against(rows, np.array(counts))
    for own, reader in zip(replay["sequences"], readers.values(), strict=True):
        own["stray"] = reader.stray
    sequences.loc[list(readers), "replay_p_value"] = holm(
        np.array([own["p_value"] for own in replay["sequences"]])
    )
    control = {"shuffles": len(shuffles), "mean_events": float(np.mean(n_events))}
    parameters = fit.parameters | {"shuffled_names": control, "replay": replay}

    runner.enter("Tracing the events", 0.95)
    found_events, passed = {}, stats.event_rows(rows, options.alpha)
    for k, reader in readers.items():
        null = Chance(np.sort(np.concatenate([own[k] for own in scores])), len(shuffles))
        own, all_scores = passed[passed["sequence"] == k], rows["score"][rows["sequence"] == k]
        found_events[k] = _traced(job, spans, reader, own, all_scores.to_numpy(), null)
    bursts = make_table("bursts", [_timed(rows, seconds)], fit.unit_ids)
    fit = replace(fit, sequences=sequences, bursts=bursts, parameters=parameters)
    return scan.with_events(fit, job, found_events, *_responses(job, spans, rows, len(sequences)))


def _readers(
    fit: Result, templates: dict[int, Template], job: Scanning
) -> tuple[np.ndarray, dict[int, Reader]]:
    """The bursts as (n, 2) bins, and a reader of them for each sequence.

    Sequences share their bursts, and so compete, if their replays would last about as long.
    """
    sequences, units, options = fit.sequences, fit.units, job.options
    member = units["member"].to_numpy().reshape(len(sequences), len(fit.unit_ids))
    wanted = sequences[ordered(fit) & sequences["sequence"].isin(templates)]
    spans, tasks = np.empty((0, 2), np.int64), dict[int, Any]()
    for _, group in wanted.groupby(wanted["window"] * (options.speeds != "replay")):
        speeds = {k: speeds_for(options, group["duration"][k]) for k in group["sequence"]}
        lengths = np.concatenate([templates[k].chain.length / abs(speeds[k]) for k in speeds])
        members = np.flatnonzero(member[list(speeds)].any(0))
        own = find_bursts(job.recording, members, lengths)
        tasks |= {k: (templates[k], speeds[k], own, len(spans)) for k in speeds}
        spans = np.r_[spans, own]
    readers = job.runner.map(partial(_reader, job.recording), tasks.values())
    return spans, dict(sorted(zip(tasks, readers, strict=True)))


def _reader(recording: Recording, task: tuple[Template, np.ndarray, np.ndarray, int]) -> Reader:
    template, speeds, spans, first = task
    reader = reader_of(recording, template, speeds, spans)
    return replace(reader, scored=first + reader.scored)


def _read(seed: int, shuffle: int, task: tuple[int, Reader]) -> dict[str, np.ndarray]:
    """The columns of one sequence's bursts. Shuffle 0 leaves the names as they are."""
    (k, reader), rng = task, np.random.default_rng([seed, shuffle, task[0]])
    own = reader.shuffled(rng).read(_ENOUGH_SHUFFLED, rng) if shuffle else reader.read(_ENOUGH, rng)
    columns = {
        "burst": reader.scored,
        "sequence": np.full(len(reader.scored), k),
        "n_active": reader.n_active,
        "score": own.score,
        "speed": reader.speeds[own.pace],
        "p_value": own.p_value,
    }
    if not shuffle:
        columns["agreement"] = agreement(reader.bursts, reader.odds, reader.paces, rng)
    return columns


def _judged(found: list[dict[str, np.ndarray]], alpha: float) -> pd.DataFrame:
    names = ["burst", "sequence", "n_active", "score", "speed", "p_value", "agreement"]
    blank = pd.DataFrame(np.empty((0, len(names)), np.int64), columns=names)
    return stats.judged(pd.concat([*map(pd.DataFrame, found), blank], ignore_index=True), alpha)


def _shuffled(
    readers: dict[int, Reader], counter: Counter, options: Options, shuffle: int
) -> tuple[list[int], int, dict[int, np.ndarray]]:
    """With the names shuffled: the counts, the number of events, and each sequence's scores."""
    found = [_read(options.seed, shuffle, task) for task in readers.items()]
    rows = _judged(found, options.alpha)
    scores = {k: own["score"][own["score"] > 0] for k, own in zip(readers, found, strict=True)}
    return counter(rows), len(stats.event_rows(rows, options.alpha)), scores


def _traced(
    job: Scanning,
    spans: np.ndarray,
    reader: Reader,
    rows: pd.DataFrame,
    scores: np.ndarray,
    null: Chance,
) -> scan.Found:
    """The rows as events, less those whose path is too short."""
    own, bursts = np.searchsorted(reader.scored, rows["burst"]), spans[rows["burst"]]
    paths = [
        reader.passing(n, speed > 0, PHASES) for n, speed in zip(own, rows["speed"], strict=True)
    ]
    times = bursts[:, :1] + np.reshape(paths, (-1, len(PHASES)))
    kept = np.isfinite(times).mean(1) >= _LEAST_STRETCH
    columns = {name: rows[name].to_numpy() for name in ("score", "p_value", "q_value", "speed")}
    columns["strength"] = reader.strength[own]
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
