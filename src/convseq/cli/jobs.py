"""Many files on a Dask cluster: a results file for each, and one summary table."""

import hashlib
import json
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from convseq.adapters.load import spikes_of
from convseq.adapters.nwb.store import check_target, read_nwb, write_nwb
from convseq.analysis.detect import detect_sequences
from convseq.data.result import Result, write_csv
from convseq.errors import ConvSeqError, ConvSeqWarning, require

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
        if not path.name.endswith(".convseq.nwb")
    ]
    outputs = [default_output(path, folder and folder.absolute()) for path in paths]
    jobs = []
    for path, output in zip(paths, outputs, strict=True):
        if outputs.count(output) > 1:  # such as day1/phy and day2/phy
            tag = hashlib.sha256(os.fsencode(path)).hexdigest()[:8]
            output = output.with_name(output.name.replace(".convseq.nwb", f"-{tag}.convseq.nwb"))
        jobs.append(Job(path, output, reading, options, overwrite))
    return jobs


def run(jobs: list[Job], workers: int | None, scheduler: str | None) -> Iterator[dict[str, Any]]:
    """Yield a summary row for each job as it ends."""
    distributed, waiting = require("distributed", "dask"), []
    for job in jobs:
        if job.output.exists() and not job.overwrite:
            yield _analyse(job)
        else:
            waiting.append(job)
    if waiting:
        cores = require("dask.system", "dask").CPU_COUNT
        with _client(distributed, min(workers or cores, len(waiting)), scheduler) as client:
            futures = {client.submit(_analyse_on_worker, job, pure=False): job for job in waiting}
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    yield future.result()
                except Exception as error:  # the file killed every worker that tried it
                    yield _row(
                        futures[future], "failed", message=f"{type(error).__name__}: {error}"
                    )


def write_summary(rows: list[dict[str, Any]], path: Path) -> None:
    table = pd.DataFrame(rows, columns=_COLUMNS).sort_values("file")
    write_csv(table.astype({name: "Int64" for name in _COLUMNS if name.startswith("n_")}), path)


def check_summary(path: Path) -> None:
    """Refuse to replace anything but an earlier summary."""
    if path.exists() and not (
        path.is_file() and path.read_bytes().startswith(",".join(_COLUMNS[:3]).encode())
    ):
        raise ConvSeqError(
            f"{path} exists and is not a batch summary. Choose another with --summary."
        )


@contextmanager
def _client(distributed: Any, workers: int, scheduler: str | None) -> Iterator[Any]:
    with ExitStack() as stack:
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=0,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = distributed.Client(scheduler, timeout=30, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConvSeqError(
                f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
            ) from error
        yield stack.enter_context(client)


def _analyse_on_worker(job: Job) -> dict[str, Any]:
    # Dask gives each task one core. torch would otherwise start a thread for every core it sees.
    torch.set_num_threads(1)
    return _analyse(job)


def _analyse(job: Job) -> dict[str, Any]:
    try:
        stamp = _stamp(job)
        if job.output.exists() and not job.overwrite:
            earlier = read_nwb(job.output, "convseq")
            if earlier.parameters.get("batch_stamp") != stamp:
                raise ConvSeqError(
                    f"{job.output} was made with other options or an older input. Use --overwrite "
                    "or --output-dir."
                )
            return _row(job, "skipped", earlier)
        check_target(job.output, "convseq", job.overwrite)
        with warnings.catch_warnings(
            action="ignore", category=ConvSeqWarning
        ):  # they go in the summary
            spikes = spikes_of(job.source, job.options.get("bin_size"), **job.reading)
            result = detect_sequences(spikes, progress=False, **job.options)
        write_nwb(
            replace(result, parameters=result.parameters | {"batch_stamp": stamp}),
            job.output,
            overwrite=job.overwrite,
        )
        return _row(job, "done", result)
    except Exception as error:  # one bad file must not stop the others
        cause = "" if isinstance(error, ConvSeqError) else f"{type(error).__name__}: "
        return _row(job, "failed", message=f"{cause}{error}")


def _stamp(job: Job) -> str:
    """What a finished result depends on: the options, and the input's size and time of change."""
    files = (
        sorted(job.source.glob("*.[nt][ps][yv]"))
        if job.source.is_dir()
        else [job.source] * job.source.exists()
    )
    inputs = [(file.name, file.stat().st_size, int(file.stat().st_mtime)) for file in files]
    options = {key: value for key, value in job.options.items() if key != "device"}
    return hashlib.sha256(
        json.dumps([inputs, job.reading, options], sort_keys=True).encode()
    ).hexdigest()[:16]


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
