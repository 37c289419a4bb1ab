"""``convseq report``."""

from argparse import Namespace
from pathlib import Path

from convseq.adapters.nwb.store import read_nwb, stored_names
from convseq.analysis.sources import own_spikes
from convseq.data.result import csv_paths, session_of_result
from convseq.report.page import write_report
from convseq.report.together import is_replay_of


def report(arguments: Namespace) -> int:
    file, names = arguments.result, stored_names(arguments.result)
    fits = [name for name in names if f"{name}_replay" in names]
    name = arguments.name or (fits[0] if len(names) == 2 and fits else None)
    result = read_nwb(file, name)
    replay = read_nwb(file, f"{name}_replay") if name in fits else None
    replay = replay if replay is not None and is_replay_of(result, replay) else None
    session = session_of_result(result)
    # The spikes may be in the result's own file, where they were read from, or beside that file.
    beside = session.path and file.with_name(Path(session.path).name)
    source = arguments.source or own_spikes(result, file, session.path, beside)
    if arguments.csv:
        csv_paths(arguments.csv, False, [arguments.source], session, "replay" in result.parameters)
    page = write_report(
        result, arguments.output or file.with_suffix(".html"), source=source, replay=replay
    )
    print(f"Report in {page}")
    if arguments.csv:
        result.to_csv(arguments.csv)
        print(f"Tables in {arguments.csv}")
    return 0
