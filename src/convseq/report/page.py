"""One self-contained HTML page about a result."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from convseq import plots
from convseq.adapters.load import spikes_of
from convseq.data import summary
from convseq.data.result import Result
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError
from convseq.plots.common import colour, spikes_in

_FIGURE_BYTES = 7_000_000  # once encoded; the tables fit in the rest of 10 MB
_MOST_EVENTS, _MOST_MEMBERS = 2000, 200
_SIGNATURE = '<meta name="generator" content="convseq">'
_CITATION = (
    "Koshkin R, Fukai T (2024). convSeq: Fast and Scalable Method for Detecting Patterns in Spike "
    "Data. International Conference on Machine Learning. arXiv:2402.01130."
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% } figure { margin: 1rem 0 }
figcaption, .quiet { color: #555; font-size: .9rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd } p, li { overflow-wrap: anywhere }
.verdict { font-size: 1.35rem; font-weight: 600; margin-bottom: 0 }
.note { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5rem 1rem; margin: .5rem 0 }
.methods { background: #f4f4f4; padding: 1rem; user-select: all }
.scroll { max-height: 26rem; overflow: auto } summary { cursor: pointer }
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
        The page to write. An earlier report there is replaced, and any other file is refused.
    source
        The spikes, for the rasters. By default they are looked for where they were read from; if
        they are not there, the page says which figures are missing.

    Returns
    -------
    pathlib.Path
        The page.
    """
    page = check_page(path)
    content = _page(
        result, _original_spikes(result) if source is None else spikes_in(result, source)
    )
    try:
        page.write_text(content, "utf-8", "replace")
    except OSError as error:
        raise ConvSeqError(
            f"Cannot write {page}: {error.strerror}. Choose another place."
        ) from error
    return page


def check_page(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that a report must not or cannot be written to."""
    page = Path(path).expanduser()
    if not page.parent.is_dir():
        raise ConvSeqError(f"The folder {page.parent} does not exist. Make it, or choose another.")
    if page.exists():
        with open(page if page.is_file() else os.devnull, "rb") as file:
            if _SIGNATURE.encode() not in file.read(500):
                raise ConvSeqError(
                    f"{page} exists and is not a convseq report. Choose another name."
                )
    return page


def _original_spikes(result: Result, path: Path | None = None) -> Spikes | None:
    origin = result.parameters["source"]
    try:
        spikes = spikes_of(path or origin["path"], None, **origin.get("options", {}))
        same = spikes._origin.get("identifier") == origin.get("identifier")
        return spikes_in(result, spikes) if same else None
    except (ConvSeqError, KeyError):
        return None


def find_spikes(result: Result, results_file: Path) -> Spikes | None:
    """The result's spikes: in its own file, where they were read from, or beside that file."""
    original = Path(result.parameters["source"].get("path", results_file))
    places = (results_file, original, results_file.with_name(original.name))
    return next(
        (spikes for place in places if (spikes := _original_spikes(result, place)) is not None),
        None,
    )


class _Figures:
    """Draws figures as embedded images, until the page's size allows no more."""

    def __init__(self) -> None:
        self._spent = 0

    def __call__(
        self, caption: str, size: tuple[float, float], draw: Callable[[Figure], object]
    ) -> str:
        if self._spent < _FIGURE_BYTES:
            figure, image = Figure(size, layout="constrained"), io.BytesIO()
            draw(figure)
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # layout advice
                figure.savefig(image, format="png", dpi=110)
            data = base64.b64encode(image.getvalue()).decode()
            self._spent += len(data)
            if self._spent < _FIGURE_BYTES:
                return (
                    f'<figure><img alt="{escape(caption)}" '
                    f'src="data:image/png;base64,{data}"><figcaption>{escape(caption)}</figcaption></figure>'
                )
        return (
            '<p class="quiet">A figure is left out to keep this page small. Draw it with '
            "convseq.plots.</p>"
        )


def _page(result: Result, spikes: Spikes | None) -> str:
    parameters, sequences, figure = result.parameters, result.sequences, _Figures()
    scope = summary.scope(len(result.unit_ids), result.epochs, parameters)
    name = Path(parameters["source"].get("path", "")).name
    title = escape(f"Spike sequences in {name}" if name else "Spike sequences")
    parts = [
        f"<h1>{title}</h1>",
        f'<p class="verdict">{escape(summary.verdict(sequences, parameters))}</p>',
        f'<p class="quiet">{escape(scope)}</p>',
        *(f'<p class="note">{escape(note)}</p>' for note in result.warnings),
    ]
    if len(sequences):
        parts.append(_table(summary.readable(sequences)))
    if spikes is None:
        parts.append(
            '<p class="note">The original spikes could not be found, so the rasters, '
            "event-triggered averages and "
            "galleries of single events are missing. Give the data with <code>--source</code> to "
            "add them.</p>"
        )
        parts.append(
            figure(
                "Responses, with dashed thresholds and a dot for each event.",
                (11, 2.6),
                lambda f: plots.response(result, ax=f.subplots()),
            )
        )
    else:
        count = min(len(sequences), 3) + 1
        parts.append(
            figure(
                "Spikes before and after sorting, with each event's spikes in colour. Below are "
                "the responses, with dashed thresholds and a dot for each event.",
                (11, 2.3 * count + 1.6),
                lambda f: plots.sorted_rasters(
                    result, spikes, axes=f.subplots(count + 1, height_ratios=[*[2.3] * count, 1.2])
                ),
            )
        )
    for row in sequences.to_dict("records"):
        parts += _sequence_section(result, spikes, row, figure)
    parts += ["<h2>Events</h2>", *_events_section(result, figure)]
    parts += [
        "<h2>Methods</h2>",
        f'<p class="methods">{escape(_methods(result))}</p>',
        f"<p>{escape(_CITATION)}</p>",
    ]
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">{_SIGNATURE}<meta '
        'name="viewport" content="width=device-width, initial-scale=1"><meta '
        'http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src '
        "data:; style-src 'unsafe-inline'\">"
        '<link rel="icon" '
        f'href="data:,"><title>{title}</title><style>{_STYLE}</style></head><body>{"".join(parts)}</body></html>'
    )


def _sequence_section(
    result: Result, spikes: Spikes | None, row: dict[str, Any], figure: _Figures
) -> list[str]:
    k, units = row["sequence"], result.units
    members = units[(units["sequence"] == k) & units["member"]].sort_values("rank")

    def shape_and_evidence(canvas: Figure) -> None:
        panels = canvas.subplots(1, 2 if spikes is None else 3)
        plots.sorted_filter(result, sequence=k, ax=panels[0])
        plots.null(result, sequence=k, ax=panels[-1])
        if spikes is not None:
            plots.triggered_average(result, spikes, sequence=k, ax=panels[1])

    parts = [
        f'<h2><span style="color:{colour(k)}">■</span> Sequence {k}</h2>',
        f"<p>{escape(_in_words(row, result.parameters))}</p>",
    ]
    if len(members):
        average = "" if spikes is None else " the average of its events,"
        parts.append(
            figure(
                f"The fitted filter,{average} and its scores against chance.",
                (11, 3.2),
                shape_and_evidence,
            )
        )
        if spikes is not None and row["n_events"]:
            parts.append(
                figure(
                    "Single events, from the best to the weakest.",
                    (11, 2.8),
                    lambda f: plots.gallery(result, spikes, sequence=k, axes=f.subplots(1, 5)),
                )
            )
        table = members[["unit_id", "latency", "jitter", "participation"]].rename(
            columns={"latency": "latency (s)", "jitter": "jitter (s)"}
        )
        parts.append(
            "<details><summary>Members in firing "
            f"order</summary>{_table(table, _MOST_MEMBERS)}</details>"
        )
    return parts


def _in_words(row: dict[str, Any], parameters: dict[str, Any]) -> str:
    events = summary.counted(row["n_events"], "event")
    if parameters["method"] == "published":
        return (
            f"{events} passed the paper's threshold, which recordings with no sequence can pass "
            "too."
        )
    size = f"{summary.counted(row['n_members'], 'unit')} over {row['duration']:.3g} s"
    p_value, order = (summary.p_text(row[name]) for name in ("p_value", "order_p_value"))
    if np.isnan(row["p_value"]):
        return f"{size}. The recording was too short to test this pattern, so it may be chance."
    if not row["significant"]:
        return (
            f"{size}. This pattern did not recur in held-out data (p {p_value}). Do not report it."
        )
    if row["order_p_value"] > parameters["alpha"]:
        return (
            f"{size}, with {events}. They fire together (p {p_value}), but no fixed order is "
            f"shown (order p {order}). Report an assembly, not a sequence."
        )
    return (
        f"{size}, with {events}. The pattern recurred in held-out data (p {p_value}), and so did "
        f"its order (order p {order})."
    )


def _events_section(result: Result, figure: _Figures) -> list[str]:
    events = result.events
    if events.empty:
        return ["<p>There are no events.</p>"]

    def over_time(canvas: Figure) -> None:
        for draw, ax in zip(
            (plots.event_rate, plots.event_speed, plots.loss), canvas.subplots(1, 3), strict=True
        ):
            draw(result, ax=ax)

    table = events.assign(
        p_value=events["p_value"].map(summary.p_text), q_value=events["q_value"].map(summary.p_text)
    )
    table.columns = [name.replace("_time", " (s)").replace("_value", "") for name in table]
    return [
        figure("Event rate and speed over time, and the loss history.", (11, 3), over_time),
        _table(table, _MOST_EVENTS),
    ]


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


def _methods(result: Result) -> str:
    p = result.parameters
    windows = ", ".join(f"{window:g}" for window in np.atleast_1d(p["window"]))
    opening = (
        f"Spikes of {len(result.unit_ids)} units over {np.diff(result.epochs).sum():,.1f} s were "
        f"binned at {1000 * p['scan_bin_size']:.3g} ms and analysed with convseq "
        f"{p['versions']['convseq']}, an independent implementation of convSeq (Koshkin & Fukai, "
        f"2024), with a window of {windows} s and seed {p['seed']}. "
    )
    if p["method"] == "published":
        return opening + (
            f"We fitted {p['n_sequences']} {p['filters']} filters by the published method for "
            f"{len(result.loss)} steps. Events were response peaks more than 4 SD above the mean "
            "response of random filters."
        )
    count = "chosen from the data" if p["n_sequences"] == "auto" else f"set to {p['n_sequences']}"
    fit = (
        f"Candidate sequences were discovered with the convSeq loss ({p['filters']} filters) and "
        "refined to Poisson templates with a latency, jitter and participation for each unit; "
        f"their number was {count}. "
    )
    if p["applied"]:
        fit += "These templates were fitted beforehand and held fixed. "
    if not p["tested"]:
        return opening + fit + "The recording was too short for a statistical test."
    test = (
        "Each candidate was fitted to two thirds of the time blocks and tested on the rest, "
        "against independent rotations of each spike train, with a Bonferroni correction over "
        f"all candidates (alpha = {p['alpha']:g}). Order was tested by permuting spike times "
        "among the members within held-out events. "
    )
    surrogates = p["settings"]["surrogates"]
    if p["speeds"] is None:
        events = f"Events were tested against {surrogates} surrogates with rotated spike trains"
    else:
        speeds = ", ".join(f"{speed:g}" for speed in p["speeds"])
        events = (
            f"Events were sought at {speeds} times the fitted speed, and tested against the same "
            f"search with {surrogates} templates of shuffled order"
        )
    return f"{opening}{fit}{test}{events}, with the false discovery rate held at {p['alpha']:g}."
