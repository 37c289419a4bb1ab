"""``convseq batch``."""

from argparse import Namespace
from functools import partial
from glob import glob
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.cli import pooled
from convseq.cli.exports import drawn, remove_earlier
from convseq.cli.jobs import Task, plan, run
from convseq.cli.parser import check_replay, fitting_options, reading_options
from convseq.data import summary
from convseq.errors import ConvSeqError
from convseq.questions.periods import across_sessions
from convseq.system import outputs
from convseq.system.folders import spelling


def batch(arguments: Namespace) -> int:
    check_replay(arguments)
    if arguments.figures and not arguments.compare:
        raise ConvSeqError("A batch's figure is that of --compare. For others, use convseq report.")
    folder = arguments.output_dir
    table = arguments.summary or (folder or Path()) / "convseq-summary.csv"
    # A Windows shell leaves patterns as they are, and means nothing by a bracket.
    given = [
        Path(m)
        for f in arguments.files
        for m in ([] if f.exists() else sorted(glob(str(f).replace("[", "[[]")))) or [f]
    ]
    ours = [table, *(pooled.beside(table, name) for name in pooled.POOLED)]
    files = [file for file in given if spelling(file) not in map(spelling, ours)]
    if arguments.figures:
        ours.append(arguments.figures / f"across_sessions.{arguments.format}")
    for path in ours:
        pooled.check(path, [*files, arguments.epochs, arguments.intervals])
    questions = arguments.replay, arguments.by, arguments.intervals, arguments.compare
    options = reading_options(arguments), fitting_options(arguments)
    jobs = plan(files, folder, Task(*options, arguments.overwrite, *questions))
    if not jobs:
        raise ConvSeqError("All of these files are convseq's own output. Give the recordings.")
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    rows, written = [], table
    for row in run(jobs, arguments.workers, arguments.scheduler):
        rows.append(row)
        written = pooled.write_summary(rows, written)
        outcome = (
            row["message"]
            if row["status"] == "failed"
            else summary.counted(row["n_sequences"], "sequence")
        )
        print(f"[{len(rows)}/{len(jobs)}] {row['status']} {row['file']}: {outcome}", flush=True)
    failed = sum(row["status"] == "failed" for row in rows)
    print(f"{len(rows) - failed} finished, {failed} failed. Summary in {written}")
    _pool(rows, table, arguments)
    return int(failed > 0)


def _pool(rows: list[dict[str, Any]], path: Path, arguments: Namespace) -> None:
    """Write the sessions' tables together. No earlier batch's outlives its summary."""
    sessions = {name: own for name in pooled.POOLED if (own := pooled.by_session(rows, name))}
    tables = {name: pooled.pooled(own) for name, own in sessions.items()}
    compared = sessions.get("period_comparison", {})
    if sum(pd.notna(own["difference"][0]) for own in compared.values()) > 1:
        tables["across_sessions"] = overall = across_sessions(compared)
        name = " less ".join(arguments.compare)
        print(f"\nShare of bursts that are replay, {name}:")
        print(summary.rounded(overall).to_string(index=False), end="\n\n")
        if arguments.figures:
            from convseq.plots import differences

            figure = arguments.figures / f"across_sessions.{arguments.format}"
            content = drawn(partial(differences, overall, name=name), arguments.format)
            pooled.check(figure, [])
            outputs.write_recorded(figure, content)
            print(f"Figure in {figure}")
    for name, table in tables.items():
        print(f"Table in {pooled.write(table, pooled.beside(path, name))}")
    stale = {pooled.beside(path, name).stem for name in pooled.POOLED if name not in tables}
    remove_earlier(path.parent, path.suffix, stale)
