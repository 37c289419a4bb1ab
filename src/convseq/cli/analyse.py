"""``convseq detect`` and ``convseq apply``."""

import json
import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.adapters.load import spikes_of
from convseq.adapters.nwb.store import check_target, read_nwb
from convseq.analysis.apply import apply_sequences
from convseq.analysis.detect import detect_sequences
from convseq.analysis.replay import any_sought
from convseq.analysis.rest import scan_rest
from convseq.analysis.sources import read_again, spikes_for, spikes_in
from convseq.cli.exports import Exports, fit_name
from convseq.cli.jobs import check_questions, default_output, save
from convseq.cli.parser import check_replay, fitting_options, reading_options
from convseq.data import summary
from convseq.data.result import Result
from convseq.data.spikes import Spikes, origin_of, session_of_spikes
from convseq.errors import ConvSeqError, warn
from convseq.system.outputs import check_distinct
from convseq.system.progress import display

_NOTHING_SOUGHT = "There is no ordered sequence, so replay was not sought."


def detect(arguments: Namespace) -> int:
    with display(None) as bar:
        spikes, exports = _prepare(arguments, bar)
        fit = detect_sequences(spikes, progress=bar, **fitting_options(arguments))
        text, facts = _finish(fit, arguments.name, arguments, bar)
        scan = None
        if arguments.replay:
            with _after_saving(arguments, "the scan for replay failed"):
                scan = scan_rest(fit, spikes, device=arguments.device, progress=bar)
                more, facts["replay"] = _finish(scan, f"{arguments.name}_replay", arguments, bar)
            text += "\n\n" + (
                f"Outside those events:\n{more}" if any_sought(scan) else _NOTHING_SOUGHT
            )
        more, answers = _export(exports, fit, scan, spikes, arguments, bar)
    return _show(text + more, facts | answers, arguments)


def apply(arguments: Namespace) -> int:
    name = arguments.result_name or fit_name(arguments.result)
    fit, target = read_nwb(arguments.result, name), _target(arguments)
    if arguments.name == name and target.exists() and target.samefile(arguments.result):
        raise ConvSeqError(
            f"{arguments.name!r} in {target} is the fit that is being applied, so it is not "
            "replaced. Choose another name (--name)."
        )
    speeds: Any = "replay" if arguments.speeds == ["replay"] else arguments.speeds
    with display(None) as bar:
        spikes, exports = _prepare(arguments, bar, fit)
        result = apply_sequences(
            fit,
            spikes,
            epochs=arguments.epochs,
            speeds=speeds,
            device=arguments.device,
            progress=bar,
        )
        text, facts = _finish(result, arguments.name, arguments, bar)
        more, answers = _export(exports, result, None, spikes, arguments, bar)
    return _show(text + more, facts | answers, arguments)


def _target(arguments: Namespace) -> Path:
    source: Path = arguments.file
    return source if arguments.in_place else arguments.output or default_output(source)


def _prepare(arguments: Namespace, bar: Any, fit: Result | None = None) -> tuple[Spikes, Exports]:
    """Read the input, and check every question and output before the long work."""
    check_replay(arguments)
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
    has_replay = getattr(arguments, "replay", False)
    for name in [arguments.name, *[f"{arguments.name}_replay"] * has_replay]:
        ours = rf"{re.escape(name)}_(seq|bursts)\d+"
        if arguments.in_place and any(
            re.fullmatch(ours, own) for own in (arguments.epochs or "").split(",")
        ):
            raise ConvSeqError(
                f"The epochs are events of {name!r}, so it is not replaced. Choose another "
                "name (--name)."
            )
        check_target(target, name, arguments.overwrite, spikes_for(fit, spikes) if fit else spikes)
    exports = Exports(arguments, _page(arguments, target))
    inputs = [arguments.file, getattr(arguments, "result", None), arguments.epochs]
    kinds = {"is_scan": bool(getattr(arguments, "speeds", None)), "has_replay": has_replay}
    check_distinct([target, *exports.checked_paths(inputs, session_of_spikes(spikes), **kinds)])
    check_questions(spikes, arguments.by, arguments.intervals, arguments.compare)
    warn(spikes.warnings)
    return spikes, exports


def _page(arguments: Namespace, target: Path) -> Path | None:
    suffix = ".html" if arguments.name == "convseq" else f".{arguments.name}.html"
    return (
        None if arguments.report is None else Path(arguments.report or target.with_suffix(suffix))
    )


@contextmanager
def _after_saving(arguments: Namespace, failure: str) -> Iterator[None]:
    try:
        yield
    except ConvSeqError as error:
        what = "fit" if arguments.command == "detect" else "scan"
        saved = f"The {what} is saved as {arguments.name!r} in {_target(arguments)}"
        raise ConvSeqError(f"{saved}, but {failure}. {error}") from error


def _finish(
    result: Result, name: str, arguments: Namespace, bar: Any
) -> tuple[str, dict[str, Any]]:
    """Save the result, and return what to print as text and as JSON."""
    bar.set_description_str("Saving")
    save(result, target := _target(arguments), name, arguments.overwrite, arguments.file)
    of_replay = ["bursts", "periods"] * ("replay" in result.parameters)
    tables = ["sequences", "events", "units", "shared", "transitions", *of_replay]
    return f"{result!r}\n\nSaved as {name!r} in {target}", {
        "output": str(target),
        "name": name,
        **{table: _records(getattr(result, table)) for table in tables if arguments.json},
        "parameters": result.parameters,
        "warnings": result.warnings,
    }


def _export(
    exports: Exports,
    result: Result,
    replay: Result | None,
    spikes: Spikes,
    arguments: Namespace,
    bar: Any,
) -> tuple[str, dict[str, Any]]:
    if not exports.wanted:
        return "", {}
    bar.set_description_str("Answering and drawing")
    own = spikes_in(result, spikes)
    with _after_saving(arguments, "the rest is left for convseq report"):
        text, answers = exports.write(result, replay, own)
    return text and f"\n{text}", {name: _records(table) for name, table in answers.items()}


def _show(text: str, facts: dict[str, Any], arguments: Namespace) -> int:
    lines = [*summary.reading(facts["parameters"]), text]
    print(json.dumps(facts, allow_nan=False) if arguments.json else "\n".join(lines))
    return 0


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, which has null and no NaN."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))
