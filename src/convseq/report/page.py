"""One self-contained HTML page about a result."""

import os
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.analysis.sources import doubts, own_spikes, spikes_in
from convseq.data import replay, summary
from convseq.data.options import Options, stored_options
from convseq.data.result import Result, session_of_result
from convseq.data.spikes import Spikes
from convseq.plots.common import colour
from convseq.report import figures, wording
from convseq.report.explorer.markup import explorer, page_around
from convseq.report.ownership import SIGNATURE, check_page, with_record
from convseq.system import outputs

_MOST_BYTES = 9_900_000
_MOST_MEMBERS = 8000  # rows in the tables of all sequences
_STYLE = """<style>
h1 { font-size: 1.1rem; font-weight: 400; margin: 0 } img { max-width: 100% }
figure { margin: 1rem 0 } figcaption { color: #555; font-size: .9rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd } h1, p { overflow-wrap: anywhere }
.verdict { font-size: 1.35rem; font-weight: 600; margin: 0 } summary { cursor: pointer }
.methods { background: #f4f4f4; padding: 1rem; user-select: all }
</style>"""


def write_report(result: Result, path: str | os.PathLike[str], *, source: Any = None) -> Path:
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

    Returns
    -------
    pathlib.Path
        The page.
    """
    session = session_of_result(result)
    page = check_page(path, [session.path], session)
    spikes = own_spikes(result, session.path) if source is None else spikes_in(result, source)
    content = _page(result, spikes, _MOST_BYTES - len(with_record(SIGNATURE.encode(), session)))
    outputs.write_whole(page, with_record(content.encode("utf-8", "replace"), session))
    return page


def _page(result: Result, spikes: Spikes | None, room: int) -> str:
    parameters, sequences, figure = result.parameters, result.sequences, figures.Embedder()
    options = stored_options(parameters)
    scope = summary.scope(len(result.unit_ids), result.epochs, result.events, parameters)
    name = Path(parameters["source"].get("path", "")).name
    title = f"Spike sequences in {name}" if name else "Spike sequences"
    notes = [*dict.fromkeys([*result.warnings, *(doubts(result, spikes) if spikes else [])])]
    notes += [wording.NO_SPIKES] * (spikes is None)
    above = [
        f"<h1>{escape(title)}</h1>",
        f'<p class="verdict">{escape(summary.verdict(sequences, parameters))}</p>',
        f'<p class="quiet">{escape(" ".join([scope, *summary.reading(parameters)]))}</p>',
        *(f'<p class="note">{escape(note)}</p>' for note in notes),
    ]
    below = []
    if n_periods := len(replay.shown_periods(parameters)) // len(replay.DIRECTIONS):
        periods = _table(summary.periods_table(parameters))
        below += ["<h2>Replay</h2>", periods, figure(figures.replay_share(result, n_periods))]
    if len(result.events):
        below += ["<h2>Events over time</h2>", figure(figures.over_time(result))]
    for row in summary.grouped(sequences).to_dict("records"):
        below += _sequence_section(result, spikes, row, options, figure)
    below += [
        "<h2>Methods</h2>",
        f'<p class="methods">{escape(wording.methods(result, options))}</p>',
        f"<p>{escape(wording.CITATION)}</p>",
    ]
    room -= len("".join(above + below).encode("utf-8", "replace"))
    body = "".join([*above, explorer(result, spikes, room), *below])
    return page_around(body, title, SIGNATURE + _STYLE)


def _sequence_section(
    result: Result,
    spikes: Spikes | None,
    row: dict[str, Any],
    options: Options,
    figure: figures.Embedder,
) -> list[str]:
    k, units = row["sequence"], result.units
    members = units[(units["sequence"] == k) & units["member"]].sort_values("rank")
    most = _MOST_MEMBERS // len(result.sequences)
    parts = [
        f'<h2><span style="color:{colour(k)}">■</span> Sequence {k}</h2>',
        f"<p>{escape(wording.in_words(row, options))}",
        f"{escape(wording.replay_of(row, result.parameters))}</p>",
    ]
    if len(members):
        parts += map(figure, figures.of_sequence(result, spikes, k))
        table = members[["unit_id", "latency", "jitter", "participation", "q_value"]].rename(
            columns={"latency": "latency (s)", "jitter": "jitter (s)"}
        )
        table["q"] = table.pop("q_value").map(summary.p_text)
        parts.append(
            f"<details><summary>Members in firing order</summary>{_table(table, most)}</details>"
        )
    return parts


def _table(table: pd.DataFrame, most: int | None = None) -> str:
    body = table.iloc[:most].to_html(
        index=False, border=0, na_rep="-", float_format="{:z.3f}".format
    )
    more = (
        f'<p class="quiet">The first {most:,} of {len(table):,} rows. Result.to_csv exports them '
        "all.</p>"
        if most and len(table) > most
        else ""
    )
    return f'<div class="scroll">{" ".join(body.split())}</div>{more}'
