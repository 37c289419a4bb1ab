"""``convseq detect`` and ``convseq apply``."""

import json
import re
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from convseq.adapters.load import spikes_of
from convseq.adapters.nwb.store import check_target, read_nwb, stored_names
from convseq.analysis.apply import apply_sequences
from convseq.analysis.detect import detect_sequences
from convseq.analysis.replay import any_sought
from convseq.analysis.rest import scan_rest
from convseq.analysis.sources import read_again, spikes_for
from convseq.cli.jobs import default_output, save
from convseq.cli.parser import fitting_options, reading_options
from convseq.data import summary
from convseq.data.result import Result, csv_paths
from convseq.data.spikes import Spikes, origin_of, session_of_spikes
from convseq.errors import ConvSeqError, warn
from convseq.system.outputs import check_distinct
from convseq.system.progress import display

_NOTHING_SOUGHT = "There is no ordered sequence, so replay was not sought."


class _Outputs(NamedTuple):
    """Where one result goes."""

    target: Path
    name: str
    page: Path | None
    tables: Path | None
    has_bursts: bool


def detect(arguments: Namespace) -> int:
    if arguments.replay and arguments.method == "published":
        raise ConvSeqError("--replay needs the refined method. Leave out --method.")
    with display(None) as bar:
        spikes, (outputs, *for_replay) = _prepare(arguments, bar)
        fit = detect_sequences(spikes, progress=bar, **fitting_options(arguments))
        text, facts = _finish(fit, outputs, arguments, bar)
        scan = None
        for own in for_replay:
            try:
                scan = scan_rest(fit, spikes, device=arguments.device, progress=bar)
                more, facts["replay"] = _finish(scan, own, arguments, bar)
            except ConvSeqError as error:
                saved = f"The fit is saved as {outputs.name!r} in {outputs.target}"
                raise ConvSeqError(f"{saved}, but the scan for replay failed. {error}") from error
            text += "\n\n" + (
                f"Outside those events:\n{more}" if any_sought(scan) else _NOTHING_SOUGHT
            )
        text += _report(fit, scan, spikes, outputs.page, bar)
    return _show(text, facts, arguments)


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
    speeds: Any = "replay" if arguments.speeds == ["replay"] else arguments.speeds
    with display(None) as bar:
        spikes, (outputs,) = _prepare(arguments, bar, fit)
        result = apply_sequences(
            fit,
            spikes,
            epochs=arguments.epochs,
            speeds=speeds,
            device=arguments.device,
            progress=bar,
        )
        text, facts = _finish(result, outputs, arguments, bar)
        text += _report(result, None, spikes, outputs.page, bar)
    return _show(text, facts, arguments)


def _target(arguments: Namespace) -> Path:
    source: Path = arguments.file
    return source if arguments.in_place else arguments.output or default_output(source)


def _prepare(
    arguments: Namespace, bar: Any, fit: Result | None = None
) -> tuple[Spikes, list[_Outputs]]:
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
    planned, paths, session = _planned(arguments, target), [target], session_of_spikes(spikes)
    inputs = [arguments.file, getattr(arguments, "result", None), arguments.epochs]
    for own in planned:
        ours = rf"{re.escape(own.name)}_(seq|bursts)\d+"
        if arguments.in_place and any(
            re.fullmatch(ours, name) for name in (arguments.epochs or "").split(",")
        ):
            raise ConvSeqError(
                f"The epochs are events of {own.name!r}, so it is not replaced. Choose another "
                "name (--name)."
            )
        check_target(
            target, own.name, arguments.overwrite, spikes_for(fit, spikes) if fit else spikes
        )
        if own.page:
            from convseq.report.ownership import check_page

            paths.append(check_page(own.page, inputs, session))
        if own.tables:
            tables = csv_paths(own.tables, arguments.overwrite, inputs, session, own.has_bursts)
            paths += [own.tables, *tables]
    check_distinct(paths)
    warn(spikes.warnings)
    return spikes, planned


def _planned(arguments: Namespace, target: Path) -> list[_Outputs]:
    """The outputs of the result, and then those of its replay."""
    name, page, tables = arguments.name, None, arguments.csv
    if arguments.report is not None:
        suffix = ".html" if name == "convseq" else f".{name}.html"
        page = Path(arguments.report or target.with_suffix(suffix))
    planned = [_Outputs(target, name, page, tables, bool(getattr(arguments, "speeds", None)))]
    if getattr(arguments, "replay", False):
        planned.append(_Outputs(target, f"{name}_replay", None, tables and tables / "replay", True))
    return planned


def _finish(
    result: Result, outputs: _Outputs, arguments: Namespace, bar: Any
) -> tuple[str, dict[str, Any]]:
    """Write the result and its tables, and return what to print as text and as JSON."""
    bar.set_description_str("Saving")
    save(result, outputs.target, outputs.name, arguments.overwrite, arguments.file)
    lines = [repr(result), "", f"Saved as {outputs.name!r} in {outputs.target}"]
    if outputs.tables:
        result.to_csv(outputs.tables, overwrite=arguments.overwrite)
        lines.append(f"Tables in {outputs.tables}")
    names = ["sequences", "events", "units", *["bursts"] * outputs.has_bursts]
    return "\n".join(lines), {
        "output": str(outputs.target),
        "name": outputs.name,
        **{name: _records(getattr(result, name)) for name in names if arguments.json},
        "parameters": result.parameters,
        "warnings": result.warnings,
    }


def _report(
    result: Result, replay: Result | None, spikes: Spikes, page: Path | None, bar: Any
) -> str:
    if page is None:
        return ""
    from convseq.report.page import write_report

    bar.set_description_str("Drawing the report")
    return f"\nReport in {write_report(result, page, source=spikes, replay=replay)}"


def _show(text: str, facts: dict[str, Any], arguments: Namespace) -> int:
    lines = [*summary.reading(facts["parameters"]), text]
    print(json.dumps(facts, allow_nan=False) if arguments.json else "\n".join(lines))
    return 0


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, which has null and no NaN."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))
