"""Conditions, transitions, comparisons and positions: a figure for each table of answers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from convseq.data.result import Result, check_sequence
from convseq.data.summary import counted, p_text
from convseq.plots import common
from convseq.plots.common import GREY, colour
from convseq.questions.position import Calibration
from convseq.questions.sessions import clearest_pair, compare_sequences, paired_units

_MOST_WRITTEN = 14  # rows or columns of a matrix whose cells have room for a number
_MOST_PATHS = 200


def _matrix(
    ax: Axes | None, values: pd.DataFrame, passed: pd.DataFrame, alpha: float, **style: Any
) -> Axes:
    """Draw a table in colour, with an outline around the cells that `passed`."""
    (n_rows, n_columns), scale = values.shape, style.pop("label")
    size = min(2.6 + 0.45 * n_columns, 10), min(2 + 0.3 * n_rows, 9)
    ax = common.prepared(ax, "", str(values.index.name), size)
    ax.set_xlabel(str(values.columns.name), parse_math=False)
    if values.empty:
        return common.say(ax, "Nothing to compare")
    mesh = ax.pcolormesh(*(np.arange(n + 1) - 0.5 for n in (n_columns, n_rows)), values, **style)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label=scale)
    form = ".0f" if style["vmax"] > 1 else ".2f"
    is_small = max(n_rows, n_columns) <= _MOST_WRITTEN
    for row, column in np.argwhere(values.notna() & is_small):
        value = values.iat[row, column]
        ink = "white" if abs(value) > 0.6 * style["vmax"] else "black"
        ax.text(column, row, f"{value:z{form}}", ha="center", va="center", color=ink, size="small")
    for row, column in np.argwhere(passed.reindex_like(values) <= alpha):
        corner = column - 0.46, row - 0.46
        ax.add_patch(Rectangle(corner, 0.92, 0.92, fill=False, lw=1 + is_small, ec="#E69F00"))
    for axis, names in (ax.xaxis, values.columns), (ax.yaxis, values.index):
        stride, texts = len(names) // 30 + 1, [common.brief(str(name)) for name in names]
        axis.set_ticks(range(0, len(names), stride), texts[::stride], parse_math=False)
    if max(len(str(name)) for name in values.columns) * n_columns > 40:
        ax.tick_params(axis="x", labelrotation=90)
    ax.set_title(f"Outlined: q ≤ {alpha:g}", loc="right", size="small")
    ax.set_ylim(n_rows - 0.5, -0.5)
    return ax


def _pivots(table: pd.DataFrame, axes: dict[str, str], values: Any) -> list[pd.DataFrame]:
    """The values and the q-values, with the two columns of `axes` as rows and columns."""
    rows, columns = axes.values()
    table = table.assign(value=values).rename(columns=axes)
    return [table.pivot(index=rows, columns=columns, values=own) for own in ("value", "q_value")]


def conditions(
    table: pd.DataFrame, *, name: str = "Label", alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Draw the share of each label's intervals that hold an event of each sequence.

    Parameters
    ----------
    table
        What :func:`convseq.relate` gives.
    name
        What the labels are.
    alpha
        The false discovery rate at which a cell is outlined.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    shares = 100 * table["n_with_event"] / table["n_intervals"]
    values, passed = _pivots(table, {"sequence": "Sequence", "label": "Label"}, shares)
    values = values.reindex(columns=table["label"].unique())
    style = {"cmap": "Blues", "vmin": 0, "vmax": 100, "label": "Intervals with an event (%)"}
    return _matrix(ax, values.rename_axis(columns=common.brief(name)), passed, alpha, **style)


def transitions(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the share of each sequence's events that each other follows.

    Parameters
    ----------
    result
        What was found. Transitions that are commoner than chance at its alpha are outlined.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = result.transitions
    shares = 100 * table["n_events"] / table.groupby("sequence")["n_events"].transform("sum")
    values, passed = _pivots(table, {"sequence": "Sequence", "next": "Next sequence"}, shares)
    every = values.index.union(values.columns).to_numpy()
    values = values.reindex(index=every, columns=every).fillna(0)
    style = {"cmap": "Blues", "vmin": 0, "vmax": 100, "label": "Transitions (%)"}
    return _matrix(ax, values, passed, result.parameters["alpha"], **style)


def order_correlations(table: pd.DataFrame, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw how alike the orders of two results' sequences are.

    Parameters
    ----------
    table
        What :func:`convseq.compare_sequences` gives. Pairs that it could not test are blank.
    alpha
        The false discovery rate at which a cell is outlined.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes = {"first": "Sequence of the first", "second": "Sequence of the second"}
    values, passed = _pivots(table, axes, table["order_correlation"])
    style = {"cmap": "RdBu", "vmin": -1, "vmax": 1, "label": "Order correlation"}
    return _matrix(ax, values, passed, alpha, **style)


def latencies(
    first: Result,
    second: Result,
    *,
    pair: tuple[int, int] | None = None,
    mapping: Mapping[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the shared members' latencies in one result against another, with standard errors.

    Those that are too uncertain to count in :func:`convseq.compare_sequences` are hollow.

    Parameters
    ----------
    first, second, mapping
        As in :func:`convseq.compare_sequences`.
    pair
        A sequence of each; by default the two with the clearest match.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    a, b = clearest_pair(compare_sequences(first, second, mapping)) if pair is None else pair
    check_sequence(first, a)
    check_sequence(second, b)
    label = "Latency in the {}'s sequence {} (s)"
    ax = common.prepared(ax, label.format("first", a), label.format("second", b), (3.8, 3.6))
    units = paired_units(first, second, mapping)
    units = units.query("first == @a and second == @b and member and other_member")
    if units.empty:
        return common.say(ax, "No shared members")
    x, y, x_error, y_error = (
        units[f"{own}{name}"] for name in ("latency", "latency_error") for own in ("", "other_")
    )
    timed = units["timed"] & units["other_timed"]
    ax.errorbar(x, y, y_error, x_error, "none", ecolor=GREY, lw=0.8)
    ax.scatter(x, y, 14, [colour(a) if own else "white" for own in timed], ec=colour(a), zorder=3)
    title = counted(len(units), "shared member")
    ax.set_title(title + f", {timed.sum()} timed" * (not timed.all()), loc="right", size="small")
    return ax


def differences(
    table: pd.DataFrame, *, name: str = "First less second", ax: Axes | None = None
) -> Axes:
    """Draw differences in replay, with their 95% intervals and p-values.

    Parameters
    ----------
    table
        What :func:`convseq.compare_periods`, :func:`convseq.compare_routes` or
        :func:`convseq.across_sessions` gives.
    name
        What was compared, such as "post less pre".
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = common.prepared(ax, "", "", (4.8, 1.3 + 0.3 * len(table)))
    ax.set_xlabel(f"Replay: {name} (% of bursts)", parse_math=False)
    ax.axvline(0, color=GREY, lw=0.8)
    texts, of_sequences = [], table.columns[0] == "sequence"
    for place, row in enumerate(table.to_dict("records")):
        key = row[table.columns[0]]
        text = (f"sequence {key}" if key >= 0 else "all sequences") if of_sequences else str(key)
        texts.append(common.brief(text))
        ink = colour(key) if of_sequences and key >= 0 else "black"
        ax.plot([100 * row["low"], 100 * row["high"]], [place] * 2, color=ink, lw=1.4)
        ax.plot(100 * row["difference"], place, "o", color=ink, ms=5)
        label, beside = f"p {p_text(row['p_value'])}", ax.get_yaxis_transform()
        ax.text(1.02, place, label, transform=beside, va="center", size="small")
    ax.set_yticks(range(len(texts)), texts, parse_math=False)
    ax.set_ylim(len(texts) - 0.5, -0.5)
    return ax


def calibration_curves(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """Draw the position at each phase, with its held-out error.

    In two dimensions, each sequence is a route that ends at a dot.

    Parameters
    ----------
    calibration
        What :func:`convseq.calibrate` gives.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    name, errors = common.brief(calibration.name), calibration.errors.set_index("sequence")["error"]
    ax, in_a_plane = common.prepared(ax, "Phase", ""), "y" in calibration.curves
    ax.set_ylabel(f"{name}, y" if in_a_plane else name, parse_math=False)
    if in_a_plane:
        ax.set_xlabel(f"{name}, x", parse_math=False)
        ax.set_aspect("equal", "datalim")
    for k, curve in calibration.curves.groupby("sequence"):
        x, y = curve[["x", "y"] if in_a_plane else ["phase", "x"]].to_numpy().T
        label = f"sequence {k}, error {errors[k]:.2g}"
        ax.plot(x, y, "o-", color=colour(k), markevery=[-1], ms=4, lw=2, alpha=0.8, label=label)
        if not in_a_plane:
            band = y - curve["error"], y + curve["error"]
            ax.fill_between(x, *band, color=colour(k), alpha=0.25, lw=0)
    return common.legend_above(ax, 1 if len(errors) <= 2 else 2)


def replay_paths(
    calibration: Calibration, scan: Result, *, sequence: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the path of each replay event in the track's own units.

    In two dimensions, that is the distance along its sequence's route.

    Parameters
    ----------
    calibration
        What :func:`convseq.calibrate` gives for the fit.
    scan
        A scan with ``speeds``. Of more than 200 events, an even spread is drawn.
    sequence
        The sequence to show; by default all.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, paths = common.prepared(ax, "Time in the event (s)", ""), calibration.paths(scan)
    column, name = "distance" if "y" in paths else "x", common.brief(calibration.name)
    ax.set_ylabel(name + " along the route" * ("y" in paths), parse_math=False)
    if sequence is not None:
        check_sequence(scan, sequence)
        paths = paths[paths["sequence"] == sequence]
    if not len(events := [path for _, path in paths.groupby(["sequence", "event"])]):
        return common.say(ax, "No replay events")
    labels = {k: f"sequence {k}" for k in paths["sequence"]}
    for path in events[:: len(events) // _MOST_PATHS + 1]:
        k, seconds = path["sequence"].iloc[0], path["time"] - path["time"].min()
        ax.plot(seconds, path[column], color=colour(k), lw=0.9, alpha=0.6, label=labels.pop(k, ""))
    return common.legend_above(ax)
