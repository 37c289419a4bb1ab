"""The commands and their options. Nothing heavy is imported here."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

import convseq
from convseq.errors import ConvSeqError

_READING: dict[str, dict[str, Any]] = {
    "time_unit": {
        "choices": ["s", "ms", "us", "ns", "min", "h"],
        "help": "unit of plain times (default: s)",
    },
    "sampling_frequency": {
        "type": float,
        "metavar": "HZ",
        "help": "for times that are sample numbers",
    },
    "table": {"action": "append", "help": "NWB Units table; repeat it to read several together"},
    "series": {"action": "append", "help": "NWB RoiResponseSeries; repeat it for several planes"},
    "threshold": {
        "type": float,
        "metavar": "SD",
        "help": "event threshold for traces (default: 3)",
    },
    "start_time": {"type": float, "metavar": "S", "help": "time of a matrix's first column"},
    "variable": {"help": "array in a .npz or .mat file, or a table's column of values"},
    "unit_column": {"metavar": "NAME", "help": "column of a table that holds the unit"},
    "time_column": {"metavar": "NAME", "help": "column of a table that holds the time"},
    "encoding": {"help": "encoding of text tables (default: UTF-8)"},
    "decimal": {"metavar": "MARK", "help": "decimal mark of a text table"},
    "include_noise": {
        "action": "store_const",
        "const": True,
        "help": "keep clusters labelled noise, and rejected ROIs",
    },
    "layout": {
        "choices": ["columns", "rows", "spikes"],
        "help": "what the units are, or spikes for a row each",
    },
}
_FITTING = (
    "window",
    "bin_size",
    "n_sequences",
    "epochs",
    "units",
    "method",
    "filters",
    "steps",
    "alpha",
    "seed",
    "device",
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a later option could make one ambiguous.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that "-10:20" is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name in _READING if (value := getattr(arguments, name)) is not None}
    for name in given.keys() & {"table", "series"}:
        parts = ",".join(given[name]).split(",")
        given[name] = parts if parts[1:] else parts[0]
    return given


def fitting_options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name in _FITTING if (value := getattr(arguments, name)) is not None}
    return {name: value for name, value in given.items() if value != ["auto"]}


def check_replay(arguments: argparse.Namespace) -> None:
    """Refuse flags that need a scan for replay, where there will be none."""
    scans = getattr(arguments, "replay", None) or getattr(arguments, "speeds", None)
    if scans and getattr(arguments, "method", None) == "published":
        raise ConvSeqError("--replay needs the refined method. Leave out --method.")
    if not scans and (arguments.compare or getattr(arguments, "compare_routes", None)):
        flag = "--speeds replay" if arguments.command == "apply" else "--replay"
        raise ConvSeqError(f"Replay can be compared only after a scan for it. Add {flag}.")


def path(text: str) -> Path:
    """A shell leaves the ~ in --output=~/x as it is."""
    return Path(text).expanduser()


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def count(text: str) -> int | str:
    return text if text == "auto" else int(text)


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def _units(text: str) -> str | list[str]:
    is_query = re.search(r"[=<>~`]|\b(in|not|and|or) |^iscell$", text)
    return text if is_query else [part.strip() for part in text.split(",")]


def speed(text: str) -> float | str:
    return text if text == "replay" else float(text)


def _windows(text: str) -> list[float] | list[str]:
    if text == "auto":
        return [text]
    # "0,5" is far likelier to be half a second than two windows.
    if 0 in (values := numbers(text)):
        raise argparse.ArgumentTypeError("must be above 0, and written with a decimal point")
    return values


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="convseq",
        description="Find repeating spike sequences in neural recordings. Times are in seconds.",
    )
    parser.add_argument("--version", action="version", version=f"convseq {convseq.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")

    demo = command("demo", "simulate a recording, find its sequences and draw them")
    demo.add_argument(
        "-o",
        "--output",
        type=path,
        default=Path("convseq-demo"),
        metavar="FOLDER",
        help="default: convseq-demo",
    )
    demo.add_argument("--seed", type=int, default=0)

    info = command("info", "describe a file's units, epochs and stored results")
    info.add_argument("file", type=path, metavar="FILE")
    info.add_argument("--json", action="store_true", help="print JSON")
    _add_reading(info)

    detect = command("detect", "find the sequences in a file")
    detect.add_argument("file", type=path, metavar="FILE")
    _add_fitting(detect)
    _add_saving(detect, "convseq")
    _add_reading(detect)

    apply = command("apply", "scan other epochs or files for fitted sequences, such as for replay")
    apply.add_argument("result", type=path, metavar="RESULT", help="file that holds the fit")
    apply.add_argument("file", type=path, metavar="FILE", help="data to scan")
    apply.add_argument(
        "--result-name", metavar="NAME", help="the fit's name, if RESULT holds several"
    )
    apply.add_argument(
        "--speeds",
        type=speed,
        nargs="+",
        metavar="X",
        help="replay, or multiples of the typical pace, negative for reverse: 10 20 -10 -20",
    )
    _add_scanning(apply)
    _add_saving(apply, "convseq_applied")
    _add_reading(apply)

    report = command("report", "write a self-contained page about a result")
    report.add_argument("result", type=path, metavar="RESULT")
    report.add_argument(
        "-o", "--output", type=path, metavar="PAGE", help="default: RESULT with .html"
    )
    report.add_argument("--name", help="the result's name, if the file holds several")
    report.add_argument(
        "--source", type=path, metavar="FILE", help="the spikes, if they have moved"
    )
    report.add_argument("--overwrite", action="store_true", help="replace tables and figures")
    _add_exports(report)
    _add_questions(report)

    batch = command("batch", "run detect on many files in parallel")
    batch.add_argument("files", type=path, nargs="+", metavar="FILE")
    _add_fitting(batch)
    cluster = batch.add_mutually_exclusive_group()
    cluster.add_argument(
        "--workers", type=positive, metavar="N", help="local workers (default: one per core)"
    )
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="join this Dask scheduler")
    batch.add_argument(
        "-o", "--output-dir", type=path, metavar="FOLDER", help="default: beside each input"
    )
    batch.add_argument(
        "--summary",
        type=path,
        metavar="CSV",
        help="default: convseq-summary.csv in the output or current folder",
    )
    batch.add_argument("--overwrite", action="store_true", help="analyse finished files again")
    _add_exports(batch, tables=False)
    _add_questions(batch, of_one=False)
    _add_reading(batch)
    return parser


def _add_scanning(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--epochs", help="an interval table or tag, a CSV file, or START:STOP[,START:STOP...]"
    )
    parser.add_argument("--device", default="auto", help="auto (the CPU), cpu, cuda or mps")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--window",
        type=_windows,
        action="extend",
        metavar="S",
        help="longest sequence to look for; repeat for several (default: auto, all time scales)",
    )
    parser.add_argument(
        "--sequences",
        dest="n_sequences",
        type=count,
        metavar="K",
        help="how many to fit (default: auto)",
    )
    parser.add_argument(
        "--units", type=_units, help="ids such as 3,5,8, or a query such as \"quality == 'good'\""
    )
    parser.add_argument("--method", choices=["refined", "published"], help="default: refined")
    parser.add_argument("--filters", choices=["free", "gaussian"], help="default: free")
    parser.add_argument("--steps", type=int, help="optimisation steps")
    parser.add_argument("--alpha", type=float, help="significance level (default: 0.05)")
    parser.add_argument("--seed", type=int, help="default: 0")
    _add_scanning(parser)
    parser.add_argument(
        "--replay",
        action="store_true",
        help="then scan the time outside the events for replay, and store that as NAME_replay",
    )


def _add_saving(parser: argparse.ArgumentParser, name: str) -> None:
    group = parser.add_argument_group("output")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "-o",
        "--output",
        type=path,
        metavar="PATH",
        help="results file (default: FILE's name with .convseq.nwb)",
    )
    where.add_argument("--in-place", action="store_true", help="add the result to FILE itself")
    group.add_argument("--name", default=name, help=f"name of the stored result (default: {name})")
    group.add_argument("--overwrite", action="store_true", help="replace a result of that name")
    group.add_argument(
        "--report", nargs="?", const="", metavar="PAGE", help="also write an HTML report"
    )
    _add_exports(group)
    group.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    _add_questions(parser)


def _add_exports(group: Any, *, tables: bool = True) -> None:
    if tables:
        group.add_argument("--csv", type=path, metavar="FOLDER", help="also export every table")
    group.add_argument("--figures", type=path, metavar="FOLDER", help="also export the figures")
    group.add_argument("--format", choices=["pdf", "svg"], default="pdf", help="default: pdf")


def _add_questions(parser: argparse.ArgumentParser, *, of_one: bool = True) -> None:
    group, pair = parser.add_argument_group("questions"), ("FIRST", "SECOND")
    group.add_argument(
        "--by", metavar="LABEL", help="relate the sequences to this column of labels"
    )
    group.add_argument(
        "--intervals", metavar="TABLE", help="the interval table or CSV file that has that column"
    )
    group.add_argument("--compare", nargs=2, metavar=pair, help="compare two periods' replay")
    if of_one:
        group.add_argument(
            "--compare-routes",
            nargs=2,
            type=int,
            metavar=pair,
            help="compare two sequences' replay",
        )
        group.add_argument(
            "--against", type=path, metavar="RESULT", help="match the sequences to another fit's"
        )
        group.add_argument(
            "--mapping", type=path, metavar="CSV", help="each unit's id here, and in that fit"
        )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--bin-size",
        type=float,
        metavar="S",
        help="seconds per column of a matrix; in a fit, also per bin",
    )
    for name, options in _READING.items():
        group.add_argument(f"--{name.replace('_', '-')}", **options)
