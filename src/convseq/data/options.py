"""How an analysis was run, checked alike whether it comes from a caller or from a file."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from convseq.data import limits
from convseq.data.settings import Settings, positive_number, whole_number
from convseq.errors import ConvSeqError

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
RIVAL_OPTIONS = (("time_unit", "sampling_frequency"), ("table", "series"))
_READING_WORDS = {
    "time_unit": (*PER_SECOND,),
    "layout": ("columns", "rows", "spikes"),
    "decimal": (".", ","),
}
_MOST_HERTZ = _MOST_SECONDS = 1e12
_SPEED_RANGE = 100
_MOST_SPEED = 100_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The typed part of ``Result.parameters``. Times are in seconds.

    `windows` are those that were searched, and `automatic` says that convseq chose them.
    """

    method: str
    windows: tuple[float, ...]
    automatic: bool
    bin_size: float
    n_sequences: int | None
    filters: str
    steps: int
    alpha: float
    seed: int
    settings: Settings
    tested: bool = False
    applied: bool = False
    speeds: tuple[float, ...] | Literal["replay"] | None = None

    def as_parameters(self) -> dict[str, Any]:
        given = self.windows[0] if len(self.windows) == 1 else list(self.windows)
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "automatic"}
        return plain | {
            "window": "auto" if self.automatic else given,
            "windows": list(self.windows),
            "n_sequences": self.n_sequences or "auto",
            "settings": asdict(self.settings),
            "speeds": list(self.speeds) if isinstance(self.speeds, tuple) else self.speeds,
        }


def checked_choices(given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `Options` that do not depend on the data."""
    method, filters, settings = given["method"], given["filters"], given["settings"]
    if method not in ("refined", "published"):
        raise ConvSeqError(f'method must be "refined" or "published", not {method!r}.')
    if filters not in ("free", "gaussian"):
        raise ConvSeqError(f'filters must be "free" or "gaussian", not {filters!r}.')
    if (alpha := positive_number("alpha", given["alpha"])) >= 1:
        raise ConvSeqError(f"alpha must be below 1, not {alpha:g}. The usual value is 0.05.")
    if not isinstance(settings, Settings):
        raise ConvSeqError(f"settings must be a convseq.Settings, not {type(settings).__name__}.")
    automatic, count = _is_auto(given["window"]), given["n_sequences"]
    windows = () if automatic else _windows(given["window"])
    count = None if _is_auto(count) else whole_number('n_sequences, unless "auto",', count)
    if count is not None and count > limits.MAX_SEQUENCES:
        raise ConvSeqError(
            f"n_sequences is over the limit of {limits.MAX_SEQUENCES}. Ask for fewer."
        )
    if method == "published" and (count is None or len(windows) != 1):
        raise ConvSeqError(
            "The published method needs one window, and a number for n_sequences (--sequences)."
        )
    return {
        "method": method,
        "windows": windows,
        "automatic": automatic,
        "n_sequences": count,
        "filters": filters,
        "steps": whole_number("steps", given["steps"], most=limits.MAX_STEPS),
        "alpha": alpha,
        "seed": whole_number("seed", given["seed"], least=0),
        "settings": settings,
    }


def stored_options(parameters: Mapping[str, Any]) -> Options:
    """The options in a result's parameters, or an error if they were edited beyond use."""
    with naming_edits():
        checked = checked_choices({**parameters, "settings": Settings(**parameters["settings"])})
        if checked["automatic"]:
            checked["windows"] = _windows(parameters["windows"])
        speeds = parameters["speeds"]
        if not all(isinstance(parameters[name], bool) for name in ("tested", "applied")):
            raise ConvSeqError("tested and applied must be true or false.")
        return Options(
            **checked,
            bin_size=bin_seconds("bin_size", parameters["bin_size"]),
            tested=parameters["tested"],
            applied=parameters["applied"],
            speeds=None if speeds is None else checked_speeds(speeds),
        )


@contextmanager
def naming_edits() -> Iterator[None]:
    """Any fault in stored parameters becomes one clear error."""
    try:
        yield
    except (ConvSeqError, KeyError, TypeError, ValueError, OverflowError, AttributeError) as error:
        cause = f"{error} is missing." if isinstance(error, KeyError) else error
        raise ConvSeqError(
            f"The result's parameters were edited: {cause} Run detect again."
        ) from error


def checked_reading(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options for reading as JSON values, without those that are None."""
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name in _READING_WORDS and value not in _READING_WORDS[name]:
            words = " or ".join(map(repr, _READING_WORDS[name]))
            raise ConvSeqError(f"{name} must be {words}, not {value!r}.")
        if name in ("bin_size", "sampling_frequency", "threshold"):
            options[name] = (bin_seconds if name == "bin_size" else positive_number)(name, value)
        elif name == "start_time":
            if not isinstance(value, Real) or not abs(given[name]) < _MOST_SECONDS:
                raise ConvSeqError(f"start_time must be a number of seconds, not {value!r}.")
            options[name] = float(value)
        elif name in ("table", "series") and isinstance(value, list) and value:
            options[name] = [str(own) for own in value]
        else:
            options[name] = (
                int(value)
                if isinstance(value, Integral) and name.endswith("_column")
                else str(value)
            )
    if not 1 / limits.MAX_SECONDS <= (rate := options.get("sampling_frequency", 1)) <= _MOST_HERTZ:
        raise ConvSeqError(f"sampling_frequency of {rate:g} is implausible. Give it in Hz.")
    for rivals in RIVAL_OPTIONS:
        if options.keys() >= set(rivals):
            raise ConvSeqError(f"Give {' or '.join(rivals)}, not both.")
    return options


def bin_seconds(name: str, value: Any) -> float:
    if not limits.MIN_BIN <= (seconds := positive_number(name, value)) <= limits.MAX_SECONDS:
        raise ConvSeqError(
            f"{name} must be between {limits.MIN_BIN:g} and {limits.MAX_SECONDS:g} seconds, not "
            f"{seconds:g}."
        )
    return seconds


def checked_speeds(speeds: Any) -> tuple[float, ...] | Literal["replay"]:
    if isinstance(speeds, str) and speeds == "replay":
        return "replay"
    try:
        values = np.unique(
            np.array(list(speeds) if isinstance(speeds, Iterable) else speeds, float)
        )
    except (TypeError, ValueError, OverflowError):
        values = np.empty(0)
    if (
        isinstance(speeds, str)
        or not len(values)
        or not np.isfinite(values).all()
        or not values.all()
    ):
        raise ConvSeqError(
            f'speeds must be "replay", or numbers other than 0 such as [10, -10], not {speeds!r}.'
        )
    if not 1 / _MOST_SPEED < np.abs(values).min() <= np.abs(values).max() < _MOST_SPEED:
        raise ConvSeqError(
            f"speeds must lie between 1/{_MOST_SPEED} and {_MOST_SPEED} times the typical pace."
        )
    if np.abs(values).max() > _SPEED_RANGE * np.abs(values).min() or len(values) > _SPEED_RANGE:
        raise ConvSeqError(
            f"Give at most {_SPEED_RANGE} speeds, within a factor of {_SPEED_RANGE} of each other."
        )
    return tuple(values.tolist())


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _windows(given: Any) -> tuple[float, ...]:
    values = {positive_number("window", v) for v in np.ravel(np.array(given, object))}
    if not values:
        raise ConvSeqError(
            "window is empty. Leave it out, or give the longest sequence in seconds."
        )
    if max(values) > limits.MAX_SECONDS:
        raise ConvSeqError(f"A window of {max(values):g} s is too long. Give window in seconds.")
    return tuple(sorted(values))
