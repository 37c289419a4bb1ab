"""Many files on a Dask cluster: a results file for each, and one summary table."""

import hashlib
import json
import os
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from convseq.adapters.load import is_whole_file, spikes_of
from convseq.adapters.nwb.store import check_target, read_nwb, rescue, write_nwb
from convseq.analysis.detect import detect_sequences
from convseq.cli import cluster
from convseq.data.result import Result, session_of_result
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, ConvSeqWarning, warn
from convseq.system import outputs
from convseq.system.folders import is_litter, matches, spelling

_SUMMARY_PROOF = outputs.table_proof("a batch summary")
_COLUMNS = [
    "file",
    "status",
    "result",
    "n_units",
    "n_sequences",
    "n_ordered",
    "n_events",
    "message",
]


@dataclass(frozen=True)
class Job:
    """One file, where its result goes, and how to read and analyse it."""

    source: Path
    output: Path
    reading: dict[str, Any]
    options: dict[str, Any]
    overwrite: bool


def default_output(source: Path, folder: Path | None = None) -> Path:
    """rat.nwb gives rat.convseq.nwb, beside it or in `folder`."""
    source = source.absolute() if source.name not in ("", "..") else source.resolve()
    return (
        folder or source.parent
    ) / f"{source.name if source.is_dir() else source.stem}.convseq.nwb"


def plan(
    sources: list[Path],
    folder: Path | None,
    reading: dict[str, Any],
    options: dict[str, Any],
    overwrite: bool,
) -> list[Job]:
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
        jobs.append(Job(path, output, reading, options, overwrite))
    return jobs


def run(jobs: list[Job], workers: int | None, scheduler: str | None) -> Iterator[dict[str, Any]]:
    """Yield a summary row for each job as it ends."""
    waiting = []
    for job in jobs:
        if job.output.exists() and not job.overwrite:
            yield _analyse(job)
        else:
            waiting.append(job)
    if workers is None and jobs[0].options.get("device", "auto") not in ("auto", "cpu"):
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


def write_summary(rows: list[dict[str, Any]], path: Path) -> Path:
    """Where the summary went: beside `path`, if that has been edited or is held open."""
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object).sort_values("file")
    table = table.astype({name: "Int64" for name in _COLUMNS if name.startswith("n_")})
    if os.path.lexists(path) and (objection := outputs.objection_to(path, _SUMMARY_PROOF)):
        others = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
        spare = next(other for other in others if not os.path.lexists(other))
        warn([f"{path} {objection}, so the summary goes on in {spare}."])
        path = spare
    outputs.write_tables({path: table})
    return path


def check_summary(path: Path, inputs: list[Path]) -> None:
    """Refuse to replace anything but an earlier summary."""
    outputs.check_file(path, _SUMMARY_PROOF, True, inputs, "Choose another with --summary.")


def _analyse_on_worker(job: Job) -> dict[str, Any]:
    # Dask gives each task one core. torch would otherwise start a thread for every core it sees.
    torch.set_num_threads(1)
    return _analyse(job)


def _read(job: Job) -> Spikes:
    return spikes_of(
        job.source, job.options.get("bin_size"), job.options.get("units"), **job.reading
    )


def _analyse(job: Job) -> dict[str, Any]:
    try:
        stamp = _stamp(job)
        if job.output.exists() and not job.overwrite:
            earlier = read_nwb(job.output, "convseq")
            # Another day's file can have this one's name, size and time of change.
            moved = session_of_result(earlier).path != str(job.source.resolve())
            current = earlier.parameters.get("batch_stamp") == stamp
            if moved or not current:
                check_target(job.output, "convseq", True, _read(job))
            if not current:
                raise ConvSeqError(
                    f"{job.output} was made with other options or an older input. Use --overwrite "
                    "or --output-dir."
                )
            return _row(job, "skipped", earlier)
        with warnings.catch_warnings(action="ignore", category=ConvSeqWarning):  # see the summary
            check_target(job.output, "convseq", job.overwrite, spikes := _read(job))
            result = detect_sequences(spikes, progress=False, **job.options | {"units": None})
        stamped = replace(result, parameters=result.parameters | {"batch_stamp": stamp})
        save(stamped, job.output, "convseq", job.overwrite, job.source)
        return _row(job, "done", result)
    except Exception as error:  # one bad file must not stop the others
        cause = "" if isinstance(error, ConvSeqError) else f"{type(error).__name__}: "
        return _row(job, "failed", message=f"{cause}{error}")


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
        file for file in [*files, Path(str(job.options.get("epochs")))] if os.path.isfile(file)
    )


def _stamp(job: Job) -> str:
    """What a finished result depends on: the options, and the input's sizes and times of change."""
    inputs = []
    for file in _files(job):
        name = str(file)
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            name = os.path.relpath(file, job.source.parent)
        inputs.append((name, file.stat().st_size, file.stat().st_mtime_ns))
    options = {key: value for key, value in job.options.items() if key != "device"}
    text = json.dumps([inputs, job.reading, options], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _row(job: Job, status: str, result: Result | None = None, message: str = "") -> dict[str, Any]:
    row: dict[str, Any] = {
        "file": str(job.source),
        "status": status,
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
