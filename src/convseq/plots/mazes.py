"""Routes that share a stretch, and the units that tell them apart."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from convseq.data import summary
from convseq.data.result import Result, shared_of
from convseq.plots import common

_PHASES = np.linspace(0, 1, 201)
_BEND = 0.12  # of phase, in which a route turns from its stem to its own row
_BESIDE = 0.09  # rows between routes that are drawn side by side
_MOST_NAMED = 12  # splitters


def routes(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the sequences that share a stretch as a tree: side by side there, and apart elsewhere.

    Each route joins the one, of those with more events, with which it shares most. Any other
    stretches are only in ``result.shared``.

    Parameters
    ----------
    result
        What was found.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    shared, sequences = shared_of(result), result.sequences
    height = 1.2 + 0.35 * shared["sequence"].nunique()
    ax = common.prepared(ax, "Time along the routes (s)", "", (6, height))
    ax.spines["left"].set_visible(False)
    if shared.empty:
        return common.say(ax, "No sequences share a stretch")
    lines: dict[int, np.ndarray] = {}
    ticks = []
    for row, (k, joins) in enumerate(_depth_first(shared, sequences["n_events"])):
        lines[k] = _line(sequences["duration"][k], row, joins, lines)
        ax.plot(*lines[k], color=common.colour(k), lw=2.5, solid_capstyle="round")
        ax.plot(*lines[k][:, -1], ">", color=common.colour(k))
        ticks.append(f"{k} ({summary.counted(sequences['n_events'][k], 'event')})")
    ax.set_yticks(range(len(ticks)), ticks)
    for label, k in zip(ax.get_yticklabels(), lines, strict=True):
        label.set_color(common.colour(k))
    ax.tick_params(left=False)
    ax.set(ylim=(len(ticks) - 0.6, -0.4), ylabel="Sequence")
    return ax


def _depth_first(shared: pd.DataFrame, n_events: pd.Series) -> list[tuple[int, pd.DataFrame]]:
    """Each route with its rows for the route that it joins, and after that route."""
    rank = n_events.rank(method="first", ascending=False)
    earlier = shared[shared["other"].map(rank) < shared["sequence"].map(rank)]
    lengths = (
        earlier.eval("stop_phase - start_phase")
        .groupby([earlier["sequence"], earlier["other"]])
        .sum()
    )
    parents = dict(lengths.groupby("sequence").idxmax().tolist())

    def below(parent: int | None) -> list[tuple[int, pd.DataFrame]]:
        order = []
        for k in sorted(set(shared["sequence"]), key=lambda k: rank[k]):
            if parents.get(k) == parent:
                joins = earlier[(earlier["sequence"] == k) & (earlier["other"] == parent)]
                order += [(k, joins), *below(k)]
        return order

    return below(None)


def _line(
    duration: float, row: int, joins: pd.DataFrame, lines: dict[int, np.ndarray]
) -> np.ndarray:
    """(2, phases) points of a route. Where it coincides with one that it joins, it keeps beside."""
    if joins.empty:
        return np.array([_PHASES * duration, np.full(len(_PHASES), row)])
    ours = joins[["start_phase", "stop_phase"]].to_numpy()
    theirs = joins[["other_start_phase", "other_stop_phase"]].to_numpy()
    there = np.interp(_PHASES, ours.ravel(), theirs.ravel())
    x, y = (np.interp(there, _PHASES, own) for own in lines[joins["other"].iloc[0]])
    away = np.maximum(ours[:, :1] - _PHASES, _PHASES - ours[:, 1:]).min(0)
    turned = (1 - np.cos(np.pi * np.clip(away / _BEND, 0, 1))) / 2
    beside = y + _BESIDE * (row - y)
    beyond = _PHASES - np.clip(_PHASES, ours.min(), ours.max())
    return np.array([x + beyond * duration, beside + turned * (row - beside)])


def splitter_rates(table: pd.DataFrame, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw each unit's rate on a shared stretch in one route against that in the other.

    Parameters
    ----------
    table
        What :func:`convseq.splitters` gives, or its rows for one pair of routes.
    alpha
        The false discovery rate at which a unit is marked as a splitter.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    pairs = table[["sequence", "other"]].drop_duplicates().to_numpy()
    names = [f"sequence {k}" for k in pairs[0]] if len(pairs) == 1 else ["one route", "the other"]
    ax = common.prepared(ax, f"Rate in {names[0]} (Hz)", f"Rate in {names[1]} (Hz)", (3.8, 3.6))
    if (table := table.dropna(subset="q_value")).empty:
        return common.say(ax, "No stretch could be tested")
    found, top = (
        table[table["q_value"] <= alpha],
        1.1 * table[["rate", "other_rate"]].max(axis=None) + 0.1,
    )
    ax.plot([0, top], [0, top], color=common.GREY, lw=0.8)
    style: dict[str, Any] = {"ms": 4, "clip_on": False, "in_layout": False}
    ax.plot(table["rate"], table["other_rate"], "o", color=common.GREY, alpha=0.5, mew=0, **style)
    label = f"q ≤ {alpha:g}: {summary.counted(found['unit_id'].nunique(), 'unit')}"
    ax.plot(found["rate"], found["other_rate"], "o", color="black", label=label, **style)
    for row in found.nsmallest(_MOST_NAMED, "q_value").to_dict("records"):
        name, point = common.brief(str(row["unit_id"])), (row["rate"], row["other_rate"])
        ax.annotate(name, point, (3, 3), textcoords="offset points", size="small", parse_math=False)
    roots = (lambda rate: np.sqrt(np.abs(rate)) * np.sign(rate)), (lambda root: root * np.abs(root))
    ax.set_xscale("function", functions=roots)
    ax.set_yscale("function", functions=roots)
    ax.set(xlim=(0, top), ylim=(0, top))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_ticks(
            [
                tick
                for tick in (0, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
                if top / 60 < tick < top or not tick
            ]
        )
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    return common.legend_above(ax)
