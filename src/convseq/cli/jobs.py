"""Many files on a Dask cluster: a results file for each, and its row of the summary."""

import hashlib
import json
import os
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from convseq.adapters.load import is_whole_file, spikes_of
from convseq.adapters.nwb.store import check_target, read_nwb, rescue, stored_names, write_nwb
from convseq.analysis.detect import detect_sequences
from convseq.analysis.replay import any_sought
from convseq.analysis.rest import scan_rest
from convseq.cli import cluster
from convseq.data.query import as_words
from convseq.data.result import Result, session_of_result
from convseq.data.spikes import Spikes, origin_of, periods_of
from convseq.errors import ConvSeqError, ConvSeqWarning, listing
from convseq.questions.conditions import relate
from convseq.questions.intervals import labelled
from convseq.questions.periods import compare_periods
from convseq.system.folders import is_litter, matches, spelling


@dataclass(frozen=True)
class Task:
    """How to read and analyse each file, and what to ask of it."""

    reading: dict[str, Any]
    options: dict[str, Any]
    overwrite: bool
    replay: bool = False
    by: str | None = None
    intervals: str | None = None
    periods: list[str] | None = None


@dataclass(frozen=True)
class Job:
    """One file, and where its result goes."""

    source: Path
    output: Path
    task: Task


def default_output(source: Path, folder: Path | None = None) -> Path:
    """rat.nwb gives rat.convseq.nwb, beside it or in `folder`."""
    source = source.absolute() if source.name not in ("", "..") else source.resolve()
    return (
        folder or source.parent
    ) / f"{source.name if source.is_dir() else source.stem}.convseq.nwb"


def plan(sources: list[Path], folder: Path | None, task: Task) -> list[Job]:
    """A job per distinct input, but none for the results that a rerun's ``*.nwb`` matches."""
    paths = [
        path
        for path in dict.fromkeys(Path(os.path.abspath(s)) for s in sources)
        if not (path.name.lower().endswith(".convseq.nwb") or is_litter(Path(path.name)))
    ]
    targets = [default_output(path, folder and folder.absolute()) for path in paths]
    jobs, uses = [], Counter(map(spelling, targets))
    for path, output in zip(paths, targets, strict=True):
        if uses[spelling(output)] > 1:  # such as day1/phy and day2/phy
            tag = hashlib.sha256(os.fsencode(path)).hexdigest()[:8]
            output = output.with_name(output.name.replace(".convseq.nwb", f"-{tag}.convseq.nwb"))
        jobs.append(Job(path, output, task))
    return jobs


def run(jobs: list[Job], workers: int | None, scheduler: str | None) -> Iterator[dict[str, Any]]:
    """Yield a summary row for each job as it ends."""
    waiting = []
    for job in jobs:
        if _is_done(job):
            yield _analyse(job)
        else:
            waiting.append(job)
    if workers is None and jobs[0].task.options.get("device", "auto") not in ("auto", "cpu"):
        workers = 1  # each would take its own share of the GPU's memory
    for job, row in (
        cluster.each(_analyse_on_worker, waiting, workers, scheduler) if waiting else ()
    ):
        lost = isinstance(row, BaseException)
        yield (
            _row(job, "failed", message=f"It ended every worker that tried it ({row}).")
            if lost
            else row
        )


def save(result: Result, target: Path, name: str, overwrite: bool, source: Path) -> None:
    """Write a result. If that fails for any reason, keep it elsewhere and say where."""
    try:
        write_nwb(result, target, name=name, overwrite=overwrite)
    except Exception as error:
        places = (
            default_output(source, folder)
            for folder in (None, Path.cwd(), Path(tempfile.gettempdir()))
        )
        kept = rescue(result, name, places)
        where = (
            f"The result was kept in {kept}." if kept else "No other place would take it either."
        )
        raise ConvSeqError(f"{error} {where}") from error


def check_questions(
    spikes: Spikes, by: str | None, intervals: str | None, periods: list[str] | None
) -> None:
    """Refuse a label or a period that the source lacks."""
    if by is not None or intervals is not None:
        labelled(intervals, by, origin_of(spikes), spikes)
    for name in periods or ():
        if as_words(name) not in as_words(names := list(periods_of(spikes))):
            raise ConvSeqError(
                f"The source has no period {name!r}. It has: {listing(names, 20) or 'none'}."
            )


def _analyse_on_worker(job: Job) -> dict[str, Any]:
    # Dask gives each task one core. torch would otherwise start a thread for every core it sees.
    torch.set_num_threads(1)
    return _analyse(job)


def _read(job: Job) -> Spikes:
    return spikes_of(
        job.source,
        job.task.options.get("bin_size"),
        job.task.options.get("units"),
        **job.task.reading,
    )


def _is_kept(job: Job) -> bool:
    return job.output.exists() and not job.task.overwrite


def _is_done(job: Job) -> bool:
    with suppress(ConvSeqError):  # a file that cannot be read fails in its turn
        return _is_kept(job) and (
            not job.task.replay or "convseq_replay" in stored_names(job.output)
        )
    return False


def _analyse(job: Job) -> dict[str, Any]:
    read, task = cache(partial(_read, job)), job.task
    try:
        with warnings.catch_warnings(action="ignore", category=ConvSeqWarning):  # see the summary
            is_done = _is_done(job)
            stamp = _stamp(job)  # before the input is read, in case it changes meanwhile
            fit = (_earlier_fit if _is_kept(job) else _new_fit)(job, stamp, read)
            scan = None
            if task.replay:
                scan = _earlier_scan(job, fit) if is_done else _new_scan(job, fit, read)
            row = _row(job, "skipped" if is_done else "done", fit)
            try:
                row["tables"].update(_answers(task, fit, scan, read))
            except ConvSeqError as error:
                row |= {"status": "failed", "message": f"The result is saved, but: {error}"}
        return row
    except Exception as error:  # one bad file must not stop the others
        cause = "" if isinstance(error, ConvSeqError) else f"{type(error).__name__}: "
        return _row(job, "failed", message=f"{cause}{error}")


def _earlier_fit(job: Job, stamp: str, read: Callable[[], Spikes]) -> Result:
    earlier = read_nwb(job.output, "convseq")
    # Another day's file can have this one's name, size and time of change.
    moved = session_of_result(earlier).path != str(job.source.resolve())
    current = earlier.parameters.get("batch_stamp") == stamp
    if moved or not current:
        check_target(job.output, "convseq", True, read())
    if not current:
        raise ConvSeqError(
            f"{job.output} was made with other options or an older input. Use --overwrite or "
            "--output-dir."
        )
    return earlier


def _new_fit(job: Job, stamp: str, read: Callable[[], Spikes]) -> Result:
    task, spikes = job.task, read()
    check_questions(spikes, task.by, task.intervals, task.periods)
    for name in ["convseq", *["convseq_replay"] * task.replay]:
        check_target(job.output, name, task.overwrite, spikes)
    result = detect_sequences(spikes, progress=False, **task.options | {"units": None})
    stamped = replace(result, parameters=result.parameters | {"batch_stamp": stamp})
    save(stamped, job.output, "convseq", task.overwrite, job.source)
    return stamped


def _earlier_scan(job: Job, fit: Result) -> Result:
    """A scan carries the stamp of the fit that it is of."""
    earlier = read_nwb(job.output, "convseq_replay")
    if earlier.parameters.get("batch_stamp") != fit.parameters["batch_stamp"]:
        raise ConvSeqError(f"The scan in {job.output} is of another fit. Use --overwrite.")
    return earlier


def _new_scan(job: Job, fit: Result, read: Callable[[], Spikes]) -> Result:
    scan = scan_rest(fit, read(), job.task.options.get("device", "auto"), progress=False)
    save(scan, job.output, "convseq_replay", job.task.overwrite, job.source)
    return scan


def _answers(
    task: Task, fit: Result, scan: Result | None, read: Callable[[], Spikes]
) -> Iterator[tuple[str, pd.DataFrame]]:
    """A session's tables by name. One with no sequence to seek has no comparison of periods."""
    yield (
        "sequences",
        fit.sequences.assign(replay_p_value=(scan or fit).sequences["replay_p_value"]),
    )
    if scan is not None:
        yield "periods", scan.periods
    if task.by is not None or task.intervals is not None:
        yield "sequences_by_label", relate(fit, task.intervals, task.by, source=read())
    if scan is not None and task.periods and any_sought(scan):
        yield "period_comparison", compare_periods(scan, *task.periods)


def _files(job: Job) -> list[Path]:
    """All that the input may be read from: a folder's whole tree, or a file with its companions."""
    source, files, seen = job.source, [], set()
    if source.is_dir():
        for folder, children, names in os.walk(source, followlinks=True):
            seen.add(os.path.realpath(folder))  # links can go round
            children[:] = [
                c for c in sorted(children) if os.path.realpath(Path(folder, c)) not in seen
            ]
            files += [Path(folder, name) for name in names]
        files = [file for file in files if not is_litter(file.relative_to(source))]
    else:
        files = [source] if is_whole_file(source) else matches(source.parent, "*")
    ours = re.compile(r"convseq|^phy\.log$")
    files = [f for f in files if f == source or not (ours.search(f.name) or ".phy" in f.parts)]
    return sorted(
        file for file in [*files, Path(str(job.task.options.get("epochs")))] if os.path.isfile(file)
    )


def _stamp(job: Job) -> str:
    """What a finished result depends on: the options, and the input's sizes and times of change."""
    inputs = []
    for file in _files(job):
        name = str(file)
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            name = os.path.relpath(file, job.source.parent)
        inputs.append((name, file.stat().st_size, file.stat().st_mtime_ns))
    options = {key: value for key, value in job.task.options.items() if key != "device"}
    text = json.dumps([inputs, job.task.reading, options], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _row(job: Job, status: str, result: Result | None = None, message: str = "") -> dict[str, Any]:
    row: dict[str, Any] = {
        "file": str(job.source),
        "session": job.output.name.removesuffix(".convseq.nwb"),
        "status": status,
        "tables": {},
        "message": " ".join(message.split()),
    }
    if result is None:
        return row
    found = result.sequences.query("significant")
    return row | {
        "result": str(job.output),
        "n_units": len(result.unit_ids),
        "n_sequences": len(found),
        "n_ordered": int((found["order_p_value"] <= result.parameters["alpha"]).sum()),
        "n_events": len(result.events),
        "message": " ".join(result.warnings),
    }
