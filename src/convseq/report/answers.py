"""The answers that a page, the exported tables and the figures share: each in words, and drawn."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from convseq import plots
from convseq.analysis.splitters import splitters
from convseq.data.result import Result
from convseq.data.spikes import Spikes, behaviour_of
from convseq.errors import ConvSeqError, ConvSeqWarning
from convseq.questions.conditions import relate
from convseq.questions.periods import compare_periods, compare_routes
from convseq.questions.position import calibrate
from convseq.questions.sessions import clearest_pair, compare_sequences
from convseq.report import wording

_Draw = Callable[..., Any]
_MOST_COLUMNS = 3  # of labels, that are related unasked
TABLES = (
    "sequences_by_label", "period_comparison", "route_comparison", "sequence_comparison",
    "splitters", "calibration_errors", "calibration_curves", "replay_paths", "replay_positions",
)  # fmt: skip


class Questions(NamedTuple):
    """What was asked: labels `by` which to relate, and `periods`, `routes` or an `other` result."""

    by: str | None = None
    intervals: Any = None
    periods: tuple[str, str] | None = None
    routes: tuple[int, int] | None = None
    other: Result | None = None
    mapping: Mapping[Any, Any] | None = None


class Answer(NamedTuple):
    """`tables` and `figures` go by the names of their files. The first table is the one to show."""

    heading: str
    text: str
    tables: dict[str, pd.DataFrame]
    figures: dict[str, _Draw]


def asked(
    result: Result, scan: Result, spikes: Spikes | None, questions: Questions
) -> Iterator[Answer]:
    """The answers to these questions, or an error. `scan` is the result's replay, or itself."""
    if questions.by is not None or questions.intervals is not None:
        table = relate(result, questions.intervals, questions.by, source=spikes)
        yield _conditions({questions.by or "label": table}, result.parameters["alpha"])
    if questions.periods:
        yield _periods(scan, *questions.periods)
    if questions.routes:
        yield _routes(scan, *questions.routes)
    if questions.other is not None:
        yield _sessions(result, questions.other, questions.mapping)


def at_hand(
    result: Result, scan: Result, spikes: Spikes | None, questions: Questions
) -> list[Answer]:
    """The answers to other questions, whose inputs are there."""
    is_replay, tries = bool(result.parameters.get("speeds")), list[Callable[[], Answer]]()
    if len(result.shared):
        tries.append(partial(_splitters, result, None if is_replay else spikes))
    if result.events["sequence"].nunique() > 1:
        tries.append(partial(_transitions, result))
    if spikes is not None and len(result.events) and not is_replay:
        if questions.by is None and questions.intervals is None:
            columns = behaviour_of(spikes).label_columns()
            tries.append(partial(_conditions_at_hand, result, spikes, columns))
        tries.append(partial(_position, result, scan, spikes))
    if questions.periods is None and len(names := scan.period_times["period"].unique()) > 1:
        tries.append(partial(_periods, scan, names[-1], names[0]))
    answers = []
    for answer in tries:
        quietly = warnings.catch_warnings(action="ignore", category=ConvSeqWarning)
        with suppress(ConvSeqError), quietly:
            answers.append(answer())
    return answers


def _conditions_at_hand(
    result: Result, spikes: Spikes, columns: Iterator[tuple[str, str]]
) -> Answer:
    def testable() -> Iterator[tuple[str, pd.DataFrame]]:
        for table, by in columns:
            with suppress(ConvSeqError):
                name = by if table == "trials" else f"{table}: {by}"
                yield name, relate(result, table, by, source=spikes)

    if not (tables := dict(islice(testable(), _MOST_COLUMNS))):
        raise ConvSeqError("No column of labels can be tested.")
    return _conditions(tables, result.parameters["alpha"])


def _conditions(tables: dict[str, pd.DataFrame], alpha: float) -> Answer:
    table = pd.concat(tables, names=["by"]).reset_index(0).reset_index(drop=True)
    figures: dict[str, _Draw] = {
        "sequences_by_label" + f"_{index + 1}" * (index > 0): partial(
            plots.conditions, own, name=by, alpha=alpha
        )
        for index, (by, own) in enumerate(tables.items())
    }
    text = wording.conditions(table, alpha)
    return Answer("Conditions", text, {"sequences_by_label": table}, figures)


def _transitions(result: Result) -> Answer:
    if (table := result.transitions).empty:
        raise ConvSeqError("No epoch has two events.")
    text, figure = wording.transitions(table, result.parameters["alpha"]), plots.transitions
    return Answer(
        "Transitions", text, {"transitions": table}, {"transitions": partial(figure, result)}
    )


def _periods(scan: Result, first: str, second: str) -> Answer:
    table = compare_periods(scan, first, second).assign(first=first, second=second)
    text = wording.periods(table.to_dict("records")[0], first, second, scan.parameters["alpha"])
    return _difference("period", text, table, f"{first} less {second}")


def _routes(scan: Result, first: int, second: int) -> Answer:
    table = compare_routes(scan, first, second).assign(first=first, second=second)
    text = wording.routes(table.to_dict("records")[0], first, second, scan.parameters["alpha"])
    return _difference("route", text, table, f"sequence {first} less {second}")


def _difference(kind: str, text: str, table: pd.DataFrame, compared: str) -> Answer:
    name, figure = f"{kind}_comparison", partial(plots.differences, table, name=compared)
    return Answer(f"Replay by {kind}", text, {name: table}, {name: figure})


def _sessions(result: Result, other: Result, mapping: Mapping[Any, Any] | None) -> Answer:
    table, alpha = compare_sequences(result, other, mapping), result.parameters["alpha"]
    figures: dict[str, _Draw] = {
        "sequence_comparison": partial(plots.order_correlations, table, alpha=alpha),
        "latencies": partial(
            plots.latencies, result, other, pair=clearest_pair(table), mapping=mapping
        ),
    }
    text = wording.sessions(table, alpha)
    return Answer("Against another result", text, {"sequence_comparison": table}, figures)


def _splitters(result: Result, spikes: Spikes | None) -> Answer:
    text, alpha = wording.ROUTES, result.parameters["alpha"]
    tables = {"shared": result.shared}
    figures: dict[str, _Draw] = {"routes": partial(plots.routes, result)}
    if spikes is not None:
        try:
            tables = {"splitters": (table := splitters(result, spikes, progress=False))} | tables
        except ConvSeqError as error:  # the spikes are not of all the analysed time
            return Answer("Routes", f"{text} {error}", tables, figures)
        text += f" {wording.splitters(table, alpha)}"
        figures["splitters"] = partial(plots.splitter_rates, table, alpha=alpha)
    return Answer("Routes", text, tables, figures)


def _position(result: Result, scan: Result, spikes: Spikes) -> Answer:
    calibration = calibrate(result, spikes)
    tables = {"calibration_errors": calibration.errors, "calibration_curves": calibration.curves}
    figures: dict[str, _Draw] = {"calibration": partial(plots.calibration_curves, calibration)}
    if scan is not result:
        tables["replay_paths"] = calibration.paths(scan)
        tables["replay_positions"] = calibration.bursts(scan)
    if scan is not result and len(scan.events):
        figures["replay_paths"] = partial(plots.replay_paths, calibration, scan)
    return Answer("Position", wording.position(calibration.name), tables, figures)
