"""``convseq batch``."""

from argparse import Namespace
from glob import glob
from pathlib import Path

from convseq.cli.jobs import check_summary, plan, run, write_summary
from convseq.cli.parser import fitting_options, reading_options
from convseq.data import summary
from convseq.errors import ConvSeqError
from convseq.system.folders import spelling


def batch(arguments: Namespace) -> int:
    folder = arguments.output_dir
    table = arguments.summary or (folder or Path()) / "convseq-summary.csv"
    # A Windows shell leaves patterns as they are, and means nothing by a bracket.
    given = [
        Path(m)
        for f in arguments.files
        for m in ([] if f.exists() else sorted(glob(str(f).replace("[", "[[]")))) or [f]
    ]
    files = [file for file in given if spelling(file) != spelling(table)]
    check_summary(table, files)
    jobs = plan(
        files, folder, reading_options(arguments), fitting_options(arguments), arguments.overwrite
    )
    if not jobs:
        raise ConvSeqError("All of these files are convseq's own output. Give the recordings.")
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for row in run(jobs, arguments.workers, arguments.scheduler):
        rows.append(row)
        table = write_summary(rows, table)
        outcome = (
            row["message"]
            if row["status"] == "failed"
            else summary.counted(row["n_sequences"], "sequence")
        )
        print(f"[{len(rows)}/{len(jobs)}] {row['status']} {row['file']}: {outcome}", flush=True)
    failed = sum(row["status"] == "failed" for row in rows)
    print(f"{len(rows) - failed} finished, {failed} failed. Summary in {table}")
    return int(failed > 0)
