"""The settings that are rarely changed."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from convseq.data import limits
from convseq.errors import ConvSeqError

_MOST = {"restarts": limits.MAX_RESTARTS, "surrogates": limits.MAX_SURROGATES}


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
        Refined method: filters started at random when the convSeq loss proposes sequences.
    max_sequences
        Refined method: the most that ``n_sequences="auto"`` looks for.
    surrogates
        Refined method: shuffled copies of the data behind the events' p-values. A recording of
        over 2,000 windows needs fewer, and gets fewer. A scan for replay shuffles the units' names
        this many times, and at least three.
    sample_spikes
        Refined method: the most spikes from which the convSeq loss proposes sequences. The
        correlograms, the tests and the scan use all of the recording.
    """

    learning_rate: float | None = None
    tv_weight: float | None = None
    diversity_weight: float = 10.0
    gaussian_width: float = 0.08
    stop_after_peaks: int | None = None
    restarts: int = 6
    max_sequences: int = 64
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
                checked = whole_number(name, value, most=_MOST.get(name, math.inf))
            object.__setattr__(self, name, checked)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    """The value as a float, or an error that names the option."""
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    kind = "zero or a positive number" if or_zero else "a positive number"
    raise ConvSeqError(f"{name} must be {kind}, not {value!r}.")


def whole_number(name: str, value: object, *, least: int = 1, most: float = math.inf) -> int:
    """The value as an int, or an error that names the option."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    upper = f" and at most {most:,}" if math.isfinite(most) else ""
    raise ConvSeqError(f"{name} must be a whole number of at least {least}{upper}, not {value!r}.")
