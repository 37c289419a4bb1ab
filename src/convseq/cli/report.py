"""``convseq report``."""

from argparse import Namespace

from convseq.adapters.load import spikes_of
from convseq.adapters.nwb.store import read_nwb
from convseq.data.result import csv_paths, session_of_result
from convseq.report.page import find_spikes, write_report


def report(arguments: Namespace) -> int:
    result = read_nwb(arguments.result, arguments.name)
    if arguments.source is None:
        spikes = find_spikes(result, arguments.result)
    else:
        spikes = spikes_of(
            arguments.source,
            result.parameters["bin_size"],
            **{**result.parameters["source"].get("options", {}), "include_noise": True},
        )
    page = arguments.output or arguments.result.with_suffix(".html")
    if arguments.csv:
        csv_paths(arguments.csv, False, [arguments.source], session_of_result(result))
    print(f"Report in {write_report(result, page, source=spikes)}")
    if arguments.csv:
        result.to_csv(arguments.csv)
        print(f"Tables in {arguments.csv}")
    return 0
