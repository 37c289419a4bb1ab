"""What the names of columns and variables say: which is which, and the unit of time."""

import re
from collections.abc import Iterable

_NUMBERED = r"s?(id|ids|idx|index|name|no|nr|num|number|label)?"
UNIT = re.compile(r"(spike|sorted)?(unit|cluster|neuron|cell|roi)" + _NUMBERED)
VAGUE_UNIT = re.compile(r"id|label|sender|(channel|electrode)" + _NUMBERED)
PLACE = re.compile(r"(ch|chan|channel|electrode|contact)" + _NUMBERED)
GROUP = re.compile(
    r"(shank|tetrode|tt|probe|(channel|electrode)group|plane|animal|subject|rat|mouse)" + _NUMBERED
)
# These may also be where the animal was, or what was done to it.
VAGUE_GROUP = re.compile(
    r".*(area|region|structure|nucleus|location|acronym|hemisphere|layer|site|well|group|grp|mea"
    r"|array|dish|plate|chip|culture|slice|organoid|population|fov|shank|tetrode|probe)" + _NUMBERED
)
TRIAL = re.compile(
    r"(trial|sweep|segment|repeat|repetition|rep|epoch|block|lap|session)" + _NUMBERED
)
OF_A_SPIKE = re.compile(r".*(amp|burst|phase|peak|width|stim|cond|direction|template|pc\d).*|is.+")
COUNT = re.compile(r"(n|num|is)?(spike|event)s?(count)?s?|counts?|n|s|fired|active")
INDEX = re.compile(r"unnamed\d+|index|level0")  # as pandas heads one that it wrote or reset
SUMMARY = re.compile(r"((grand)?total|mean|average|median).*|sum|(spike)?counts?|nspikes")
EVENT = re.compile(r"(stim|event|trigger|ttl|lick|reward|laser|opto).*|start|stop")
RIVAL_UNIT = re.compile(r"(?=.*(unit|cluster)).*(curated|merged|new|manual|final|phy|global).*")
_TIME_UNITS = {
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msecs?|millis|millisecs?|milliseconds?",
    "us": r"[uµμ]s|[uµμ]secs?|micros|microsecs?|microseconds?",
    "ns": r"ns|nsecs?|nanos|nanosecs?|nanoseconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "ticks": r"(sample|frame|tick|bin|step)s?(id|idx|index|no|num|number)?|idx|index",
}
TIME = re.compile(
    r"(?:(?:spike|event|spk)?(?:time|timestamp)s?|t|ts|spikes?|(?=sample|frame|tick|sec|msec|ms$))"
    rf"(?:in)?({'|'.join(_TIME_UNITS.values())})?"
)
# Elsewhere than at the end of a name, "min", "frame" and the like mean other things.
_UNIT_ANYWHERE = re.compile(
    r"[mµμ]s|[muµμn]?secs?|(milli|micro|nano)?seconds|minutes|samples|ticks"
)
_UNIT_IN_CONTEXT = re.compile(
    r"\b(?:(?<=time )|(?<=times )|(?<= in )|(?=\w+ (?:from|since|number|index)\b))"
    r"([un]s|min|frames|(?:sample|frame)(?= [ni]))\b"
)


def plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).casefold())


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())


def matching(pattern: re.Pattern[str], names: Iterable[str]) -> list[str]:
    """The names that fit, with or without what they have in brackets."""
    return [
        name
        for name in names
        if any(pattern.fullmatch(plain(own)) for own in (name, re.sub(r"[(\[].*", "", name)))
    ]


def unit_names(names: list[str]) -> list[str]:
    return matching(UNIT, names) or matching(VAGUE_UNIT, names)


def time_names(names: list[str]) -> list[str]:
    """Seconds serve better than a bare "spikes", and either better than the same as frames."""
    times = matching(TIME, names)
    timed = [name for name in times if stated_unit(name) != "ticks"] or times
    return [name for name in timed if not COUNT.fullmatch(plain(name))] or timed


def mentions_time(name: str) -> bool:
    return any(w.startswith("time") or _UNIT_ANYWHERE.fullmatch(w) for w in words(name))


def is_time_unit(text: str) -> bool:
    return any(re.fullmatch(form, plain(text)) for form in _TIME_UNITS.values())


def stated_unit(name: str) -> str | None:
    """The unit of time in a name such as "time (ms)"; "unknown" if its brackets hold another."""
    whole, bracket = TIME.fullmatch(plain(name)), re.search(r"[(\[]([^)\]]+)[)\]]", name)
    parts = words(name)
    last = parts[-1] if len(parts) > 1 and len(parts[-1]) > 1 else ""
    inner = matching(_UNIT_ANYWHERE, parts) + _UNIT_IN_CONTEXT.findall(" ".join(parts))
    places = [plain(bracket[1]).removeprefix("in")] if bracket else [(whole and whole[1]) or last]
    found = (u for w in places + inner for u, form in _TIME_UNITS.items() if re.fullmatch(form, w))
    return next(found, "unknown" if bracket else None)
