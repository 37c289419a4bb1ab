"""The settings that are rarely changed."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from convseq.errors import ConvSeqError


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Rarely changed settings of :func:`convseq.detect_sequences`.

    Parameters
    ----------
    learning_rate
        Adam's step size. None is 0.1 for the published method and 0.3 for the refined one.
    tv_weight
        Weight of the total-variation term, for filters M bins wide. None is (M / 20)², which is
        the paper's 100 at its M of 200. Raise it to favour slower, smoother patterns.
    diversity_weight
        Published method: weight of the cross-correlation between the filters' responses.
    gaussian_width
        Standard deviation of Gaussian filters, as a fraction of the window.
    stop_after_peaks
        Published method: stop early once every response has this many peaks above the threshold.
    restarts
        Refined method: filters started at random in each round of discovery.
    max_sequences
        Refined method: the most that ``n_sequences="auto"`` looks for.
    surrogates
        Refined method: shuffled copies of the data behind the events' p-values.
    sample_spikes
        Refined method: spikes in the first sample of a long recording. Later samples hold 4 and
        16 times as many. Raise it to look for rarer sequences, at a cost in time and memory.
    """

    learning_rate: float | None = None
    tv_weight: float | None = None
    diversity_weight: float = 10.0
    gaussian_width: float = 0.08
    stop_after_peaks: int | None = None
    restarts: int = 6
    max_sequences: int = 16
    surrogates: int = 20
    sample_spikes: int = 400_000

    def __post_init__(self) -> None:
        optional = ("learning_rate", "tv_weight", "stop_after_peaks")
        for name, value in vars(self).items():
            if value is None and name in optional:
                continue
            if name.endswith(("_rate", "_weight", "_width")):
                checked = positive_number(name, value, or_zero=name.endswith("_weight"))
            else:
                checked = whole_number(name, value)
            object.__setattr__(self, name, checked)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    """The value as a float, or an error that names the option."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    kind = "zero or a positive number" if or_zero else "a positive number"
    raise ConvSeqError(f"{name} must be {kind}, not {value!r}.")


def whole_number(name: str, value: object, *, least: int = 1) -> int:
    """The value as an int, or an error that names the option."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ConvSeqError(f"{name} must be a whole number of at least {least}, not {value!r}.")
