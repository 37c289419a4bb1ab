"""Figures with several panels."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from convseq.analysis.sources import spikes_in
from convseq.data import summary
from convseq.data.result import Result
from convseq.errors import ConvSeqError
from convseq.plots import common, rasters, statistics, templates

_MOST_SEQUENCES = 4


def _shown(result: Result) -> list[int]:
    sequences = result.sequences
    chosen = sequences[sequences["significant"]] if sequences["significant"].any() else sequences
    return list(chosen["sequence"][:_MOST_SEQUENCES])


def sorted_rasters(
    result: Result,
    source: Any,
    *,
    time_range: tuple[float, float] | None = None,
    behaviour: Any = None,
    behaviour_label: str = "Behaviour",
    axes: Sequence[Axes] | None = None,
) -> np.ndarray:
    """Draw the raster as it came, then sorted by each sequence, above the responses.

    Parameters
    ----------
    result, source
        What was found, and the data that it was found in.
    time_range, behaviour, behaviour_label
        As in :func:`raster`; times are in seconds.
    axes
        At least two: the first gets the unsorted raster, the last the responses, and those
        between one sequence each. By default new ones, for up to four sequences.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    if axes is None:
        count = len(_shown(result)) + 1
        axes = common.new_figure(11, 2.3 * count + 1.6).subplots(
            count + 1, height_ratios=[*[2.3] * count, 1.2]
        )
    panels, spikes = np.ravel(np.array(axes)), spikes_in(result, source)
    if len(panels) < 2:
        raise ConvSeqError("sorted_rasters needs at least two axes. For one, use plots.raster.")
    time_range = common.shown_range(result, time_range)
    for ax, k in zip(panels[:-1], [None, *result.sequences["sequence"]], strict=False):
        rasters.raster(
            result,
            spikes,
            sequence=k,
            time_range=time_range,
            behaviour=behaviour,
            behaviour_label=behaviour_label,
            ax=ax,
        )
        ax.set(xlabel="", ylabel=ax.get_ylabel().replace(" (", "\n("))
        ax.tick_params(labelbottom=len(result.sequences) == 0)
    rasters.response(result, time_range=time_range, ax=panels[-1])
    return panels


def overview(
    result: Result,
    source: Any,
    *,
    time_range: tuple[float, float] | None = None,
    behaviour: Any = None,
    behaviour_label: str = "Behaviour",
    figure: Figure | None = None,
) -> Figure:
    """Draw the rasters, each sequence's shape and evidence, and the events over time.

    Parameters
    ----------
    result, source
        What was found, and the data that it was found in. Up to four sequences are shown.
    time_range, behaviour, behaviour_label
        As in :func:`raster`; times are in seconds.
    figure
        An empty figure to draw on; by default a new one.

    Returns
    -------
    matplotlib.figure.Figure
        Its ``axes`` are the panels.
    """
    shown, spikes = _shown(result), spikes_in(result, source)
    heights = [2.0 * (len(shown) + 1) + 1.5, 2.5 * (len(shown) + 1)]
    figure = figure or common.new_figure(12, sum(heights))
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    panels = top.subplots(len(shown) + 2, height_ratios=[*[2.0] * (len(shown) + 1), 1.1])
    sorted_rasters(
        result,
        spikes,
        time_range=time_range,
        behaviour=behaviour,
        behaviour_label=behaviour_label,
        axes=panels,
    )
    grid, sequences = bottom.subplots(len(shown) + 1, 3, squeeze=False), result.sequences
    for k, (left, middle, right) in zip(shown, grid, strict=False):
        templates.sorted_filter(result, sequence=k, ax=left).set_title(
            f"Sequence {k}: filter", loc="left"
        )
        templates.phase_average(result, spikes, sequence=k, ax=middle).set_title(
            f"Average of {summary.counted(sequences['n_events'][k], 'event')}", loc="left"
        )
        p_value, order = (
            summary.p_text(sequences[name][k]) for name in ("p_value", "order_p_value")
        )
        statistics.null(result, sequence=k, ax=right).set_title(
            f"p {p_value}, order p {order}", loc="left"
        )
    for draw, ax in zip(
        (statistics.event_rate, statistics.event_speed, statistics.loss), grid[-1], strict=True
    ):
        draw(result, ax=ax)
    figure.suptitle(textwrap.fill(summary.verdict(sequences, result.parameters), 110))
    return figure
