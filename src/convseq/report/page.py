"""One self-contained HTML page about a result."""

import os
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.analysis.sources import doubts, own_spikes, spikes_in
from convseq.core.stats.replay import contenders
from convseq.data import replay, summary
from convseq.data.options import Options, stored_options
from convseq.data.result import Result, session_of_result
from convseq.data.spikes import Spikes
from convseq.plots.common import colour
from convseq.report import figures, wording
from convseq.report.ownership import SIGNATURE, check_page, with_record
from convseq.system import outputs

_MOST_EVENTS, _MOST_BURSTS, _MOST_MEMBERS = 2000, 500, 200
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% } figure { margin: 1rem 0 }
figcaption, .quiet { color: #555; font-size: .9rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd } p, li { overflow-wrap: anywhere }
.verdict { font-size: 1.35rem; font-weight: 600; margin-bottom: 0 }
.note { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5rem 1rem; margin: .5rem 0 }
.methods { background: #f4f4f4; padding: 1rem; user-select: all }
.scroll { max-height: 26rem; overflow: auto; margin: 1rem 0 } summary { cursor: pointer }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #eee }
th { position: sticky; top: 0; background: #fff }
"""


def write_report(result: Result, path: str | os.PathLike[str], *, source: Any = None) -> Path:
    """Write a page with the verdict, figures, statistics, events and a methods paragraph.

    The page is one file of under 10 MB, with no scripts, and loads nothing.

    Parameters
    ----------
    result
        The result to describe.
    path
        The page to write. An untouched report of this session is replaced, and any other file is
        refused.
    source
        The spikes, for the rasters. By default they are looked for where they were read from; if
        they are not there, the page says which figures are missing.

    Returns
    -------
    pathlib.Path
        The page.
    """
    session = session_of_result(result)
    page = check_page(path, [session.path], session)
    spikes = own_spikes(result, session.path) if source is None else spikes_in(result, source)
    content = _page(result, spikes)
    outputs.write_whole(page, with_record(content.encode("utf-8", "replace"), session))
    return page


def _page(result: Result, spikes: Spikes | None) -> str:
    parameters, sequences, figure = result.parameters, result.sequences, figures.Embedder()
    options = stored_options(parameters)
    scope = summary.scope(len(result.unit_ids), result.epochs, result.events, parameters)
    name = Path(parameters["source"].get("path", "")).name
    title = escape(f"Spike sequences in {name}" if name else "Spike sequences")
    notes = dict.fromkeys([*result.warnings, *(doubts(result, spikes) if spikes else [])])
    parts = [
        f"<h1>{title}</h1>",
        f'<p class="verdict">{escape(summary.verdict(sequences, parameters))}</p>',
        f'<p class="quiet">{escape(scope)}</p>',
        *(f'<p class="quiet">{escape(line)}</p>' for line in summary.reading(parameters)),
        *(f'<p class="note">{escape(note)}</p>' for note in notes),
    ]
    parts += map(_table, summary.tables(sequences, parameters))
    if n_periods := len(replay.shown_periods(parameters)) // len(replay.DIRECTIONS):
        parts.append(figure(figures.replay_share(result, n_periods)))
    parts.append(figure(figures.whole_session(result, spikes)))
    if spikes is None:
        parts.append(
            '<p class="note">The original spikes could not be found, so the rasters, averages, '
            "behaviour and galleries of single events are missing. Give the data with "
            "<code>--source</code> to add them.</p>"
        )
    if spikes is None or not options.automatic or sequences.empty:
        parts.append(figure(figures.stretch(result, spikes)))
    for row in summary.grouped(sequences).to_dict("records"):
        parts += _sequence_section(result, spikes, row, options, figure)
    parts += ["<h2>Events</h2>", *_events_section(result, figure), *_bursts_section(result)]
    parts += [
        "<h2>Methods</h2>",
        f'<p class="methods">{escape(wording.methods(result, options))}</p>',
        f"<p>{escape(wording.CITATION)}</p>",
    ]
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">{SIGNATURE}<meta '
        'name="viewport" content="width=device-width, initial-scale=1"><meta '
        'http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src '
        "data:; style-src 'unsafe-inline'\">"
        '<link rel="icon" '
        f'href="data:,"><title>{title}</title><style>{_STYLE}</style></head><body>{"".join(parts)}</body></html>'
    )


def _sequence_section(
    result: Result,
    spikes: Spikes | None,
    row: dict[str, Any],
    options: Options,
    figure: figures.Embedder,
) -> list[str]:
    k, units = row["sequence"], result.units
    members = units[(units["sequence"] == k) & units["member"]].sort_values("rank")
    parts = [
        f'<h2><span style="color:{colour(k)}">■</span> Sequence {k}</h2>',
        f"<p>{escape(wording.in_words(row, options))}",
        f"{escape(wording.replay_of(row, result.parameters))}</p>",
    ]
    if len(members):
        parts += map(figure, figures.of_sequence(result, spikes, k, options))
        table = members[["unit_id", "latency", "jitter", "participation", "q_value"]].rename(
            columns={"latency": "latency (s)", "jitter": "jitter (s)"}
        )
        table["q"] = table.pop("q_value").map(summary.p_text)
        parts.append(
            "<details><summary>Members in firing "
            f"order</summary>{_table(table, _MOST_MEMBERS)}</details>"
        )
    return parts


def _events_section(result: Result, figure: figures.Embedder) -> list[str]:
    events = result.events
    if events.empty:
        return ["<p>There are no events.</p>"]
    return [figure(figures.over_time(result)), _table(_for_reading(events), _MOST_EVENTS)]


def _bursts_section(result: Result) -> list[str]:
    if (passed := contenders(result.bursts)).empty:
        return []
    table = _for_reading(passed.sort_values("p_value", kind="stable"))
    return [
        "<h2>Candidate bursts</h2>",
        "<p>These pass by their own p-values, and the clearest come first. Some do so by chance. "
        "An ambiguous burst fits several sequences about as well, and has a row for each.</p>",
        _table(table, _MOST_BURSTS),
    ]


def _for_reading(rows: pd.DataFrame) -> pd.DataFrame:
    table = rows.assign(**{name: rows[name].map(summary.p_text) for name in ("p_value", "q_value")})
    return table.rename(columns=lambda name: name.replace("_time", " (s)").replace("_value", ""))


def _table(table: pd.DataFrame, most: int | None = None) -> str:
    body = table.iloc[:most].to_html(
        index=False, border=0, na_rep="-", float_format="{:.3f}".format
    )
    more = (
        f'<p class="quiet">The first {most:,} of {len(table):,} rows. Result.to_csv exports them '
        "all.</p>"
        if most and len(table) > most
        else ""
    )
    return f'<div class="scroll">{" ".join(body.split())}</div>{more}'
