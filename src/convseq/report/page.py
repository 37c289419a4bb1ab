"""One self-contained HTML page about a result."""

import os
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.analysis.sources import doubts, own_spikes, spikes_in
from convseq.data import summary
from convseq.data.options import stored_options
from convseq.data.replay import DIRECTIONS, shown_periods
from convseq.data.result import Result, session_of_result
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError
from convseq.plots.common import colour
from convseq.report import figures, wording
from convseq.report.answers import Answer, Questions, asked, at_hand
from convseq.report.explorer.markup import explorer, page_around
from convseq.report.methods import CITATION, methods
from convseq.report.ownership import SIGNATURE, check_page, with_record
from convseq.report.together import is_replay_of, together
from convseq.system import outputs

_MOST_BYTES = 9_900_000
_MOST_MEMBERS = 8000  # rows in the tables of all sequences
_MOST_ROWS, _MOST_OPEN = 100, 12  # of an answer, and of one that is shown at once
_STYLE = """<style>
h1 { font-size: 1.1rem; font-weight: 400; margin: 0 } img { max-width: 100% }
figure { margin: 1rem 0 } figcaption { color: #555; font-size: .9rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd } h1, p { overflow-wrap: anywhere }
.verdict { font-size: 1.35rem; font-weight: 600; margin: 0 }
.verdict + .verdict { font-size: 1.1rem; margin-top: .3rem } summary { cursor: pointer }
.methods { background: #f4f4f4; padding: 1rem; user-select: all }
</style>"""


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    source: Any = None,
    replay: Result | None = None,
    by: str | None = None,
    intervals: Any = None,
    periods: tuple[str, str] | None = None,
    routes: tuple[int, int] | None = None,
    other: Result | None = None,
    mapping: Mapping[Any, Any] | None = None,
) -> Path:
    """Write a page with the verdict, an explorer of the spikes, figures and a methods paragraph.

    The page is one file of under 10 MB, and loads nothing. ``page.html#t=START,STOP`` opens it at
    those seconds.

    Parameters
    ----------
    result
        The result to describe.
    path
        The page to write. An untouched report of this session is replaced, and any other file is
        refused.
    source
        The spikes. By default they are looked for where they were read from; if
        they are not there, the page says what is missing.
    replay
        A scan of the same recording for replay of the result's sequences, to show on the same page.
    by, intervals
        As in :func:`relate`. By default, up to three of the source's columns of labels.
    periods
        Two for :func:`compare_periods`. By default the last and the first, if they do not overlap.
    routes
        Two for :func:`compare_routes`.
    other, mapping
        A second result for :func:`compare_sequences`, and the ids of the units in it.

    Returns
    -------
    pathlib.Path
        The page.
    """
    if replay is not None and not is_replay_of(result, replay):
        raise ConvSeqError(
            "replay must be a scan with speeds for this result's sequences, in the same recording. "
            "Write a page of its own for any other."
        )
    session = session_of_result(result)
    check_page(path, [session.path], session)
    spikes = own_spikes(result, session.path) if source is None else spikes_in(result, source)
    questions = Questions(by, intervals, periods, routes, other, mapping)
    inputs = result, result if replay is None else replay, spikes, questions
    return write_page(result, replay, spikes, [*asked(*inputs), *at_hand(*inputs)], path)


def write_page(
    result: Result,
    replay: Result | None,
    spikes: Spikes | None,
    answers: list[Answer],
    path: str | os.PathLike[str],
) -> Path:
    """The same, with the spikes read and the questions answered."""
    session = session_of_result(result)
    room = _MOST_BYTES - len(with_record(SIGNATURE.encode(), session))
    content = _page(result, replay, spikes, answers, room).encode("utf-8", "replace")
    page = check_page(path, [session.path], session)  # again, since drawing takes a while
    outputs.write_whole(page, with_record(content, session))
    return page


def _page(
    result: Result, replay: Result | None, spikes: Spikes | None, answers: list[Answer], room: int
) -> str:
    parameters, figure = result.parameters, figures.Embedder()
    parts = [result] if replay is None else [result, replay]
    both, scan = result if replay is None else together(result, replay), parts[-1]
    name = Path(parameters["source"].get("path", "")).name
    title = f"Spike sequences in {name}" if name else "Spike sequences"
    scope = " ".join([_scope(result), *summary.reading(parameters)])
    notes = [*dict.fromkeys([*both.warnings, *(doubts(result, spikes) if spikes else [])])]
    notes += [wording.NO_SPIKES] * (spikes is None)
    verdicts = (summary.verdict(part.sequences, part.parameters) for part in parts)
    above = [
        f"<h1>{escape(title)}</h1>",
        *(f'<p class="verdict">{escape(verdict)}</p>' for verdict in verdicts),
        f'<p class="quiet">{escape(scope)}</p>',
        *(f'<p class="note">{escape(note)}</p>' for note in notes),
    ]
    below = []
    if n_periods := len(shown_periods(scan.parameters)) // len(DIRECTIONS):
        below += [
            "<h2>Replay</h2>",
            f'<p class="quiet">{escape(_scope(scan))}</p>' * (scan is replay),
        ]
        below += [_table(summary.periods_table(scan.parameters))]
        below += [figure(figures.replay_share(scan, n_periods))]
    if replay is not None and len(replay.events):
        below += [figure(figures.over_time(replay))]
    for answer in answers:
        below += _answer_section(answer, figure)
    if len(result.events):
        below += ["<h2>Events over time</h2>", figure(figures.over_time(result))]
    for row in summary.grouped(both.sequences).to_dict("records"):
        below += _sequence_section(result, spikes, row, both.parameters, figure)
    below += [
        "<h2>Methods</h2>",
        f'<p class="methods">{escape(methods(result, replay))}</p>',
        f"<p>{escape(CITATION)}</p>",
    ]
    room -= len("".join(above + below).encode("utf-8", "replace"))
    body = "".join([*above, explorer(both, spikes, room), *below])
    return page_around(body, title, SIGNATURE + _STYLE)


def _scope(result: Result) -> str:
    return summary.scope(len(result.unit_ids), result.epochs, result.events, result.parameters)


def _answer_section(answer: Answer, figure: figures.Embedder) -> list[str]:
    table = next(iter(answer.tables.values()))
    n_rows = table.filter(["sequence", "period", "first"]).nunique().max()
    panels = figures.of_answer(answer.heading, list(answer.figures.values()), n_rows)
    if is_long := len(table) > _MOST_OPEN:
        table = table.sort_values("p_value", kind="stable") if "p_value" in table else table
    return [
        f"<h2>{answer.heading}</h2><p>{escape(answer.text)}</p>",
        figure(panels, captioned=False),
        f"<details{' open' * (not is_long)}><summary>Table</summary>",
        f"{_table(summary.rounded(table), _MOST_ROWS)}</details>",
    ]


def _sequence_section(
    result: Result,
    spikes: Spikes | None,
    row: dict[str, Any],
    parameters: dict[str, Any],
    figure: figures.Embedder,
) -> list[str]:
    k, units = row["sequence"], result.units
    members = units[(units["sequence"] == k) & units["member"]].sort_values("rank")
    most = _MOST_MEMBERS // len(result.sequences)
    parts = [
        f'<h2><span style="color:{colour(k)}">■</span> Sequence {k}</h2>',
        f"<p>{escape(wording.in_words(row, stored_options(parameters)))}",
        f"{escape(wording.replay_of(row, parameters))}</p>",
    ]
    if len(members):
        parts += map(figure, figures.of_sequence(result, spikes, k))
        seconds = {name: f"{name} (s)" for name in ("latency", "latency_error", "jitter")}
        table = members[["unit_id", *seconds, "participation", "q_value"]].rename(columns=seconds)
        table["q"] = table.pop("q_value").map(summary.p_text)
        parts.append(
            f"<details><summary>Members in firing order</summary>{_table(table, most)}</details>"
        )
    return parts


def _table(table: pd.DataFrame, most: int | None = None) -> str:
    body = table.iloc[:most].to_html(
        index=False, border=0, na_rep="-", float_format="{:z.3f}".format
    )
    more = ""
    if most and len(table) > most:
        more = f'<p class="quiet">The first {most:,} of {len(table):,} rows. --csv exports all.</p>'
    return f'<div class="scroll">{" ".join(body.split())}</div>{more}'
