"""``convseq detect`` and ``convseq apply``."""

import json
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.adapters.load import spikes_of
from convseq.adapters.nwb.store import check_target, read_nwb, stored_names
from convseq.analysis.apply import apply_sequences
from convseq.analysis.detect import detect_sequences
from convseq.analysis.sources import read_again, spikes_for
from convseq.cli.jobs import default_output, save
from convseq.cli.parser import fitting_options, reading_options
from convseq.data import summary
from convseq.data.result import Result, csv_paths
from convseq.data.spikes import Spikes, origin_of, session_of_spikes
from convseq.errors import ConvSeqError, warn
from convseq.system.outputs import check_distinct
from convseq.system.progress import display


def detect(arguments: Namespace) -> int:
    with display(None) as bar:
        spikes, target, page = _prepare(arguments, bar)
        result = detect_sequences(spikes, progress=bar, **fitting_options(arguments))
        text = _finish(result, spikes, target, page, arguments, bar)
    print(text)
    return 0


def apply(arguments: Namespace) -> int:
    name, names = arguments.result_name, stored_names(arguments.result)
    if name is None and "convseq" in names:
        name = "convseq"  # not the applied results that may have joined it
    fit, target = read_nwb(arguments.result, name), _target(arguments)
    if (
        arguments.name == (name or names[0])
        and target.exists()
        and target.samefile(arguments.result)
    ):
        raise ConvSeqError(
            f"{arguments.name!r} in {target} is the fit that is being applied, so it is not "
            "replaced. Choose another name (--name)."
        )
    speeds: Any = arguments.speeds and [speed for group in arguments.speeds for speed in group]
    speeds = "replay" if speeds == ["replay"] else speeds
    with display(None) as bar:
        spikes, target, page = _prepare(arguments, bar, fit)
        result = apply_sequences(
            fit,
            spikes,
            epochs=arguments.epochs,
            speeds=speeds,
            device=arguments.device,
            progress=bar,
        )
        text = _finish(result, spikes, target, page, arguments, bar)
    print(text)
    return 0


def _target(arguments: Namespace) -> Path:
    source: Path = arguments.file
    return source if arguments.in_place else arguments.output or default_output(source)


def _prepare(
    arguments: Namespace, bar: Any, fit: Result | None = None
) -> tuple[Spikes, Path, Path | None]:
    """Read the input, and check every output before the long work."""
    bar.set_description_str("Reading")
    options = reading_options(arguments)
    if fit is None:
        spikes = spikes_of(arguments.file, arguments.bin_size, arguments.units, **options)
    else:
        options.pop("include_noise", None)  # a fit names its own units, whatever their labels
        spikes = read_again(fit, arguments.file, arguments.bin_size, **options)
    arguments.units = None
    target = _target(arguments)
    if arguments.in_place and ("identifier" not in origin_of(spikes) or target.is_dir()):
        raise ConvSeqError(
            f"--in-place needs an HDF5 NWB file, which {target} is not. Leave it out to get a "
            "results file."
        )
    if not arguments.in_place and target.exists() and target.samefile(arguments.file):
        raise ConvSeqError("The output is the input. Use --in-place to write into it.")
    if arguments.in_place and re.fullmatch(
        rf"{re.escape(arguments.name)}_seq\d+", arguments.epochs or ""
    ):
        raise ConvSeqError(
            f"The epochs are events of {arguments.name!r}, so it is not replaced. Choose another "
            "name (--name)."
        )
    check_target(
        target, arguments.name, arguments.overwrite, spikes_for(fit, spikes) if fit else spikes
    )
    session = session_of_spikes(spikes)
    page, inputs = None, [arguments.file, getattr(arguments, "result", None), arguments.epochs]
    if arguments.report is not None:
        from convseq.report.ownership import check_page

        suffix = ".html" if arguments.name == "convseq" else f".{arguments.name}.html"
        page = check_page(arguments.report or target.with_suffix(suffix), inputs, session)
    tables = csv_paths(arguments.csv, arguments.overwrite, inputs, session) if arguments.csv else []
    check_distinct([target, *tables, *filter(None, [page, arguments.csv])])
    warn(spikes.warnings)
    return spikes, target, page


def _finish(
    result: Result, spikes: Spikes, target: Path, page: Path | None, arguments: Namespace, bar: Any
) -> str:
    """Write every output, and return what to print."""
    bar.set_description_str("Saving")
    save(result, target, arguments.name, arguments.overwrite, arguments.file)
    lines = [
        *summary.reading(result.parameters),
        repr(result),
        "",
        f"Saved as {arguments.name!r} in {target}",
    ]
    if arguments.csv:
        result.to_csv(arguments.csv, overwrite=arguments.overwrite)
        lines.append(f"Tables in {arguments.csv}")
    if page is not None:
        from convseq.report.page import write_report

        bar.set_description_str("Drawing the report")
        lines.append(f"Report in {write_report(result, page, source=spikes)}")
    if not arguments.json:
        return "\n".join(lines)
    tables = {name: _records(getattr(result, name)) for name in ("sequences", "events", "units")}
    extras = {"parameters": result.parameters, "warnings": result.warnings}
    return json.dumps(
        {"output": str(target), "name": arguments.name, **tables, **extras}, allow_nan=False
    )


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, which has null and no NaN."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))
