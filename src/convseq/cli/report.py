"""``convseq report``."""

from argparse import Namespace
from pathlib import Path

from convseq.adapters.nwb.store import read_nwb
from convseq.analysis.sources import own_spikes
from convseq.data.result import csv_paths, session_of_result
from convseq.report.page import write_report


def report(arguments: Namespace) -> int:
    result, file = read_nwb(arguments.result, arguments.name), arguments.result
    session = session_of_result(result)
    # The spikes may be in the result's own file, where they were read from, or beside that file.
    beside = session.path and file.with_name(Path(session.path).name)
    source = arguments.source or own_spikes(result, file, session.path, beside)
    if arguments.csv:
        csv_paths(arguments.csv, False, [arguments.source], session, "replay" in result.parameters)
    page = write_report(result, arguments.output or file.with_suffix(".html"), source=source)
    print(f"Report in {page}")
    if arguments.csv:
        result.to_csv(arguments.csv)
        print(f"Tables in {arguments.csv}")
    return 0
