"""What a command writes beside a result: answers, tables, figures and a page."""

import io
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from convseq.adapters.nwb.store import read_nwb, stored_names
from convseq.adapters.tables.mapping import mapping_in
from convseq.cli.pooled import POOLED
from convseq.data import summary
from convseq.data.export import export, export_paths, table_names
from convseq.data.result import Result, session_of_result, tables_of
from convseq.data.session import Session
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError
from convseq.system import outputs

if TYPE_CHECKING:
    from convseq.report.answers import Answer, Questions

_FLAGS = ("by", "intervals", "compare", "compare_routes", "against", "mapping", "csv", "figures")
# Text stays text, which a journal's tools can edit.
_STYLE: dict[Any, Any] = {"pdf.fonttype": 42, "svg.fonttype": "none", "savefig.dpi": 300}


def fit_name(path: Path) -> str | None:
    """That of a file's fit, and not of the scans that may have joined it. None if it is unclear."""
    names = stored_names(path)
    return names[0] if len(names) == 1 else "convseq" if "convseq" in names else None


class Exports:
    """The outputs that the flags ask for. The slow imports wait until there is one."""

    def __init__(self, arguments: Namespace, page: Path | None) -> None:
        self._arguments, self._page = arguments, page
        self.wanted = page is not None or any(getattr(arguments, flag) for flag in _FLAGS)
        if arguments.mapping and not arguments.against:
            raise ConvSeqError("--mapping is for the units of another result. Give --against too.")
        self._other = arguments.against and read_nwb(arguments.against, fit_name(arguments.against))
        self._mapping = arguments.mapping and mapping_in(arguments.mapping)

    def checked_paths(
        self, inputs: list[Any], session: Session, *, is_scan: bool, has_replay: bool
    ) -> list[Path]:
        """All that may be written, or an error if any of it must not be."""
        if not self.wanted:
            return []
        from convseq.report.answers import TABLES
        from convseq.report.ownership import check_page

        arguments, folders = self._arguments, dict[Path, list[str]]()
        inputs = [*inputs, arguments.intervals, arguments.against, arguments.mapping]
        if arguments.csv:
            folders[arguments.csv] = [f"{name}.csv" for name in (*table_names(is_scan), *TABLES)]
            if has_replay:
                folders[arguments.csv / "replay"] = [f"{name}.csv" for name in table_names(True)]
        if arguments.figures:
            stems = _earlier_figures(arguments) | {"session"}
            folders.setdefault(arguments.figures, []).extend(
                f"{s}.{arguments.format}" for s in stems
            )
        paths = [check_page(self._page, inputs, session)] if self._page else []
        for folder, names in folders.items():
            paths += [folder, *export_paths(folder, names, arguments.overwrite, inputs, session)]
        return paths

    def write(
        self, result: Result, replay: Result | None, spikes: Spikes | None
    ) -> tuple[str, dict[str, pd.DataFrame]]:
        """Write them. Returns what to print, and the tables that were asked for."""
        from convseq.report import answers, page

        arguments, scan = self._arguments, result if replay is None else replay
        inputs, session = (result, scan, spikes, self._questions()), session_of_result(result)
        every = asked = list(answers.asked(*inputs))
        lines = [line for answer in asked for line in _in_words(answer)] + [""] * bool(asked)
        if self._page or arguments.csv or arguments.figures:
            every = asked + answers.at_hand(*inputs)
        if arguments.csv:
            tables = {name: table for answer in every for name, table in answer.tables.items()}
            required, optional = tables_of(result)
            export(required | tables, optional, session, arguments.csv, arguments.overwrite)
            remove_earlier(arguments.csv, ".csv", set(answers.TABLES) - set(tables))
            if replay is not None:
                replay.to_csv(arguments.csv / "replay", overwrite=arguments.overwrite)
            lines.append(f"Tables in {arguments.csv}")
        if arguments.figures:
            figures = _overviews(result, scan, spikes)
            figures |= {name: draw for answer in every for name, draw in answer.figures.items()}
            _save_figures(figures, arguments, session)
            lines.append(f"Figures in {arguments.figures}")
        if self._page:
            lines.append(f"Report in {page.write_page(result, replay, spikes, every, self._page)}")
        return "\n".join(lines), dict(next(iter(answer.tables.items())) for answer in asked)

    def _questions(self) -> "Questions":
        from convseq.report.answers import Questions

        own = self._arguments
        return Questions(
            own.by, own.intervals, own.compare, own.compare_routes, self._other, self._mapping
        )


def _in_words(answer: "Answer") -> list[str]:
    table = summary.rounded(next(iter(answer.tables.values())))
    return ["", answer.text, *["", table.to_string(index=False)] * (len(table) > 0)]


def _overviews(
    result: Result, scan: Result, spikes: Spikes | None
) -> dict[str, Callable[..., Any]]:
    from convseq import plots

    figures: dict[str, Callable[..., Any]] = {"session": partial(plots.session, result, spikes)}
    if spikes is not None:
        figures["overview"] = partial(plots.overview, result, spikes)
    if len(scan.bursts):
        figures["replay_share"] = partial(plots.replay_share, scan)
    return figures


def _save_figures(
    figures: dict[str, Callable[..., Any]], arguments: Namespace, session: Session
) -> None:
    """Write each to the folder of --figures, where no earlier one outlives its result."""
    folder, suffix = arguments.figures, f".{arguments.format}"
    names = [f"{name}{suffix}" for name in figures]
    paths = export_paths(folder, names, arguments.overwrite, [session.path], session)
    for path, draw in zip(paths, figures.values(), strict=True):
        outputs.write_recorded(path, drawn(draw, arguments.format), session=session)
    remove_earlier(folder, suffix, _earlier_figures(arguments) - set(figures))


def _earlier_figures(arguments: Namespace) -> set[str]:
    """A batch's figure is of no one session, and so stays."""
    return outputs.recorded_in(arguments.figures, f".{arguments.format}") - set(POOLED)


def drawn(draw: Callable[..., Any], kind: str) -> bytes:
    """The file of a plot that makes its own figure."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    with plt.rc_context(_STYLE):
        draw()
        plt.gcf().savefig(content := io.BytesIO(), format=kind)
        plt.close()
    return content.getvalue()


def remove_earlier(folder: Path, suffix: str, stems: set[str]) -> None:
    """Remove those of these files that are as convseq wrote them."""
    for stem in outputs.recorded_in(folder, suffix) & stems:
        if not outputs.objection_to(path := folder / f"{stem}{suffix}", outputs.table_proof("")):
            path.unlink()
