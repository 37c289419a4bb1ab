"""The report's figures, and their embedding in the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any, NamedTuple

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from convseq import plots
from convseq.data.result import Result
from convseq.data.spikes import Spikes
from convseq.plots.behaviour import groups_of, signal_of

_FIGURE_BYTES = 3_000_000  # once encoded; the explorer needs the rest of the page
_WIDTH, _DPI = 11.0, 100  # inches, and dots to each
# Inches to the left of, to the right of, above and below the panels. Fixed margins draw in a
# third of the time that a solved layout takes.
_LEFT, _RIGHT, _TOP, _BOTTOM = 0.8, 0.25, 0.3, 0.55
_NAMED_LEFT = 1.9  # beside labels that name epochs
_LEFT_OUT = '<p class="quiet">A figure is left out to keep this page small. See convseq.plots.</p>'


class Panels(NamedTuple):
    """A figure: `draw` gets its axes, which lie side by side and have a `height` in inches."""

    caption: str
    draw: Callable[[Any], object]
    height: float
    columns: int = 1
    left: float | None = _LEFT
    gap: float = 0.15  # inches between panels


class Embedder:
    """Draws figures as embedded images, until the page's size allows no more."""

    def __init__(self) -> None:
        self._spent = 0

    def __call__(self, panels: Panels, *, captioned: bool = True) -> str:
        if self._spent < _FIGURE_BYTES:
            data, caption = base64.b64encode(_png(panels)).decode(), escape(panels.caption)
            self._spent += len(data)
            if self._spent < _FIGURE_BYTES:
                image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
                return (
                    f"<figure>{image}{f'<figcaption>{caption}</figcaption>' * captioned}</figure>"
                )
        return _LEFT_OUT


def _png(panels: Panels) -> bytes:
    columns, gap, height = panels.columns, panels.gap, panels.height + _TOP + _BOTTOM
    figure, file, margins = Figure((_WIDTH, height), _DPI), io.BytesIO(), {}
    if panels.left is None:
        figure.set_layout_engine("constrained")
    else:
        each = (_WIDTH - panels.left - _RIGHT - gap * (columns - 1)) / columns
        margins = {
            "left": panels.left / _WIDTH,
            "right": 1 - _RIGHT / _WIDTH,
            "wspace": gap / each,
            "bottom": _BOTTOM / height,
            "top": 1 - _TOP / height,
        }
    panels.draw(figure.subplots(1, columns, squeeze=False, gridspec_kw=margins)[0])
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # glyphs that a font lacks
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    # With 256 colours it takes a third of the room.
    image = Image.frombytes("RGBA", size, pixels).convert("RGB")
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png")
    return file.getvalue()


def _side_by_side(caption: str, draws: list[Callable[..., object]], left: float = _LEFT) -> Panels:
    def draw(axes: Any) -> None:
        for own, ax in zip(draws, axes, strict=False):
            own(ax=ax)
        for ax in axes[len(draws) :]:
            ax.set_axis_off()

    return Panels(caption, draw, 2.4, max(len(draws), 2), left, gap=1.3)


def replay_share(result: Result, n_periods: int) -> Panels:
    caption = (
        "The share of each period's bursts that pass for replay. The black marks show the same "
        "bursts with the units' names shuffled: the mean, and where 95% of such counts fall."
    )
    height = 0.3 + 0.5 * n_periods
    return Panels(
        caption, lambda axes: plots.replay_share(result, ax=axes[0]), height, left=_NAMED_LEFT
    )


def of_answer(heading: str, draws: list[Callable[..., object]], n_rows: int) -> Panels:
    """For plots with so many rows. Users' labels, legends and colour bars need solved margins."""
    return _side_by_side(heading, draws)._replace(height=min(2 + 0.15 * n_rows, 7), left=None)


def of_sequence(result: Result, spikes: Spikes | None, k: int) -> Iterator[Panels]:
    def bound(plot: Callable[..., object], *source: Spikes) -> Callable[..., object]:
        return partial(plot, result, *source, sequence=k)

    if spikes is None or not result.sequences["n_events"][k]:
        yield _side_by_side(
            "The fitted filter, and its scores against chance.",
            [bound(plots.sorted_filter), bound(plots.null)],
        )
        return
    meaning = {
        "How the events fall among epochs and trials.": plots.event_labels
        if groups_of(result, spikes)
        else None,
        "Where the animal is at each phase.": plots.behaviour_at_phase
        if signal_of(result, spikes, None, "")
        else None,
    }
    if shown := {caption: plot for caption, plot in meaning.items() if plot}:
        panels = _side_by_side(
            " ".join(shown), [bound(plot, spikes) for plot in shown.values()], _NAMED_LEFT
        )
        yield panels._replace(draw=partial(_with_room, panels.draw))
    caption = "The fitted filter, the average event in phase, and the scores against chance."
    yield _side_by_side(
        caption, [bound(plots.sorted_filter), bound(plots.phase_average, spikes), bound(plots.null)]
    )


def _with_room(draw: Callable[[Any], object], axes: Any) -> None:
    """Leave room for a colour bar at the right."""
    draw(axes)
    box = axes[-1].get_position()
    axes[-1].set_position((box.x0, box.y0, 0.88 * box.width, box.height))


def over_time(result: Result) -> Panels:
    draws = [partial(plot, result) for plot in (plots.event_rate, plots.event_speed)]
    panels = _side_by_side("The rate and the speed of events over time.", list(draws))
    has_long_legend = result.events["sequence"].nunique() > 3
    return panels._replace(left=None) if has_long_legend else panels
