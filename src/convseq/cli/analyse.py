"""``convseq detect`` and ``convseq apply``."""

import json
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.adapters.load import spikes_of
from convseq.adapters.nwb.store import check_target, read_nwb, stored_names, write_nwb
from convseq.analysis.apply import apply_sequences
from convseq.analysis.detect import detect_sequences
from convseq.cli.jobs import default_output
from convseq.cli.parser import fitting_options, reading_options
from convseq.data.result import Result, csv_paths
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, warn


def detect(arguments: Namespace) -> int:
    spikes, target, page = _prepare(arguments)
    return _finish(
        detect_sequences(spikes, **fitting_options(arguments)), spikes, target, page, arguments
    )


def apply(arguments: Namespace) -> int:
    name = arguments.result_name
    if name is None and "convseq" in stored_names(arguments.result):
        name = "convseq"  # not the applied results that may have joined it
    fit = read_nwb(arguments.result, name)
    arguments.bin_size = arguments.bin_size or fit.parameters["bin_size"]
    spikes, target, page = _prepare(arguments)
    speeds = arguments.speeds and [speed for group in arguments.speeds for speed in group]
    result = apply_sequences(
        fit, spikes, epochs=arguments.epochs, speeds=speeds, device=arguments.device
    )
    return _finish(result, spikes, target, page, arguments)


def _prepare(arguments: Namespace) -> tuple[Spikes, Path, Path | None]:
    """Read the input, and check every output before the long work."""
    spikes = spikes_of(arguments.file, arguments.bin_size, **reading_options(arguments))
    target = (
        arguments.file if arguments.in_place else arguments.output or default_output(arguments.file)
    )
    if arguments.in_place and "identifier" not in spikes._origin:
        raise ConvSeqError(
            f"--in-place needs an HDF5 NWB file, which {target} is not. Leave it out to get a "
            "results file."
        )
    if not arguments.in_place and target.exists() and target.samefile(arguments.file):
        raise ConvSeqError("The output is the input. Use --in-place to write into it.")
    check_target(target, arguments.name, arguments.overwrite)
    page = None
    if arguments.report is not None:
        from convseq.report.page import check_page

        suffix = ".html" if arguments.name == "convseq" else f".{arguments.name}.html"
        page = check_page(arguments.report or target.with_suffix(suffix))
    if arguments.csv:
        csv_paths(arguments.csv, arguments.overwrite)
    warn(spikes.warnings)
    return spikes, target, page


def _finish(
    result: Result, spikes: Spikes, target: Path, page: Path | None, arguments: Namespace
) -> int:
    try:
        write_nwb(result, target, name=arguments.name, overwrite=arguments.overwrite)
    except (ConvSeqError, OSError) as error:
        raise ConvSeqError(f"{error} {_rescue(result, arguments.file, arguments.name)}") from error
    lines = [repr(result), "", f"Saved as {arguments.name!r} in {target}"]
    if arguments.csv:
        result.to_csv(arguments.csv, overwrite=arguments.overwrite)
        lines.append(f"Tables in {arguments.csv}")
    if page is not None:
        from convseq.report.page import write_report

        lines.append(f"Report in {write_report(result, page, source=spikes)}")
    if arguments.json:
        tables = {
            name: _records(getattr(result, name)) for name in ("sequences", "events", "units")
        }
        extras = {"parameters": result.parameters, "warnings": result.warnings}
        lines = [
            json.dumps(
                {"output": str(target), "name": arguments.name, **tables, **extras}, allow_nan=False
            )
        ]
    print("\n".join(lines))
    return 0


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, which has null and no NaN."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


def _rescue(result: Result, source: Path, name: str) -> str:
    """Keep a result that could not be saved, in the first place that takes it."""
    for folder in (None, Path.cwd(), Path(tempfile.gettempdir())):
        first = default_output(source, folder)
        numbered = (
            first.with_name(first.name.replace(".convseq.", f"-{n}.convseq."))
            for n in range(2, 10_000)
        )
        try:
            path = first if not first.exists() else next(p for p in numbered if not p.exists())
            write_nwb(result, path, name=name)
        except (ConvSeqError, OSError):
            continue
        return f"The result was kept in {path}."
    return "No other place would take the result either."
