"""What the names of a table's columns say: which is which, and the unit of time."""

import re

from convseq.adapters.shapes.trains import ticks_per_second
from convseq.errors import ConvSeqError, listing

_NUMBERED = r"s?(id|ids|idx|index|name|no|nr|num|number|label)?"
_UNIT = re.compile(r"(spike|sorted)?(unit|cluster|neuron|cell|roi)" + _NUMBERED)
_FALLBACK_UNIT = re.compile(r"id|label|sender|(channel|electrode)" + _NUMBERED)
PLACE = re.compile(r"(ch|chan|channel|electrode|contact)" + _NUMBERED)
GROUP = re.compile(
    r"(shank|tetrode|tt|probe|(channel|electrode)group|plane|animal|subject|rat|mouse)" + _NUMBERED
)
TRIAL = re.compile(
    r"(trial|sweep|segment|repeat|repetition|rep|epoch|block|lap|session)" + _NUMBERED
)
_TIME_UNITS = {
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msecs?|millis|millisecs?|milliseconds?",
    "us": r"[uµμ]s|[uµμ]secs?|micros|microsecs?|microseconds?",
    "ns": r"ns|nsecs?|nanos|nanosecs?|nanoseconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "ticks": r"(sample|frame|tick|bin|step)s?(id|idx|index|no|num|number)?|idx|index",
}
_ANY_UNIT = "|".join(_TIME_UNITS.values())
_TIME = re.compile(
    rf"(?:(?:spike|event|spk)?(?:time|timestamp)s?|t|ts|spikes?|(?=sample|frame|tick|sec|msec|ms$))(?:in)?({_ANY_UNIT})?"
)


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def matching(pattern: re.Pattern[str], names: list[str]) -> list[int]:
    return [place for place, name in enumerate(names) if pattern.fullmatch(plain(name))]


def likely(names: list[str]) -> tuple[list[int], list[int]]:
    """The positions of the names that could be the unit's, and the time's."""
    bare = [re.sub(r"[(\[].*", "", name) for name in names]
    times = sorted({*matching(_TIME, names), *matching(_TIME, bare)})
    # A time in seconds serves better than the same as a frame number.
    timed = [place for place in times if _stated(names[place]) != "ticks"]
    return matching(_UNIT, names) or matching(_FALLBACK_UNIT, names), timed or times


def chosen(
    names: list[str], unit_column: str | int | None, time_column: str | int | None
) -> tuple[list[int], int]:
    """The columns that name a unit together, and the column of times."""
    units, times = likely(names)
    if unit_column is not None:
        parts = [unit_column] if unit_column in names else str(unit_column).split(",")
        units = [_place(names, part) for part in parts]
    if time_column is not None:
        times = [_place(names, time_column)]
    if len(names) == 2:
        units, times = units or [1 - p for p in times], times or [1 - p for p in units]
    if (
        not units
        or (len(units) > 1 and unit_column is None)
        or len(times) != 1
        or times[0] in units
    ):
        raise ConvSeqError(
            f"Cannot tell which of the columns ({listing(names, 20)}) are the unit and the time. "
            "If "
            "each row is one spike, name them with unit_column and time_column (--unit-column, "
            '--time-column). If each column or row is one unit, give layout="columns" or "rows" '
            "(--layout)."
        )
    return units, times[0]


def _place(names: list[str], choice: str | int) -> int:
    places = [place for place, name in enumerate(names) if plain(name) == plain(str(choice))]
    places = places or [place for place in range(len(names)) if str(place) == str(choice)]
    if len(places) != 1:
        raise ConvSeqError(
            f"There is no one column {choice!r}. The columns are: {listing(names, 20)}."
        )
    return places[0]


def _stated(name: str) -> str | None:
    """The unit of time in a name such as "time (ms)"; "unknown" if its brackets hold another."""
    whole, bracket = _TIME.fullmatch(plain(name)), re.search(r"[(\[]([^)\]]+)[)\]]", name)
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())
    last = words[-1] if len(words) > 1 and len(words[-1]) > 1 else ""
    word = plain(bracket[1]).removeprefix("in") if bracket else (whole and whole[1]) or last
    found = next(
        (unit for unit, pattern in _TIME_UNITS.items() if re.fullmatch(pattern, word)), None
    )
    return found or ("unknown" if bracket else None)


def per_second(name: str, time_unit: str | None, sampling_frequency: float | None) -> float:
    """Ticks per second, from the options or else from the name of the column."""
    if time_unit is None and sampling_frequency is None:
        time_unit = _stated(name)
        if time_unit in ("ticks", "unknown"):
            raise ConvSeqError(
                f"The column {name!r} is not in seconds. Give sampling_frequency "
                "(--sampling-frequency), its ticks per second, or time_unit (--time-unit)."
            )
    return ticks_per_second(time_unit, sampling_frequency)


def shared_unit(names: list[str]) -> str:
    """A name for `per_second` that stands for several units' columns, such as "a (ms)"."""
    stated = [
        name
        for name in names
        if _stated(name) not in (None, "unknown", "h") and re.search(r"\W|_", name)
    ]
    return stated[0] if stated and len(stated) == len(names) else ""
