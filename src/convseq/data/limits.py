"""Limits set well above real use, and checked before anything large is allocated."""

from convseq.errors import ConvSeqError

MAX_UNITS = 100_000
MAX_SPIKES = 2_000_000_000
MAX_SEQUENCES = 200
MAX_SECONDS = 60 * 86_400.0
MIN_BIN = 1e-12  # seconds
MAX_STEPS = 1_000_000
MAX_SURROGATES = 10_000
MAX_RESTARTS = 200
MAX_BINS = 2_000_000_000
MIN_WIDTH, MAX_WIDTH = 4, 10_000  # bins in a window
MAX_WEIGHTS = 500_000_000  # sequences x units x bins in a window
MAX_DENSE_CELLS = 8_000_000_000
MAX_PUBLISHED_CELLS = 100_000_000  # sequences x bins; that method holds the whole response

WRONG_UNIT = (
    "If the times are milliseconds or sample numbers, say so with time_unit or "
    "sampling_frequency in load_spikes (--time-unit, --sampling-frequency)."
)


def check(amount: float, limit: float, what: str, bytes_each: float, remedy: str) -> None:
    """Refuse work that is over a limit, with an estimate of what it would take."""
    if amount > limit:
        raise ConvSeqError(
            f"This would take {amount:,.0f} {what} (about {amount * bytes_each / 2**30:,.1f} GiB); "
            f"the limit is {limit:,.0f}. {remedy}"
        )


def check_units(count: int) -> None:
    remedy = "Check that units and times are not swapped: a matrix needs one row per unit."
    check(count, MAX_UNITS, "units", 40_000, remedy)
