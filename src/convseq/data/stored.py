"""What every stored form of a result shares: plain arrays and checks on reading."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from convseq.data import limits, replay
from convseq.data.alignment import StoredChain
from convseq.data.options import bin_seconds, naming_edits, stored_options
from convseq.data.raster import bin_counts
from convseq.data.result import Result
from convseq.data.settings import whole_number
from convseq.errors import ConvSeqError

_TEXTS = (
    "path",
    "table",
    "identifier",
    "reading",
    "session_start_time",
    "timestamps_reference_time",
)
# The form of each fact about the source: a type, or a list or dict of one.
_SOURCE: dict[str, Any] = dict.fromkeys(_TEXTS, str) | {
    "options": dict, "tables": [str], "subject": {"": str}, "spike_counts": [int], "span": [float],
    "sample_rate": float, "rise_spread": float,
}  # fmt: skip


def pack_chains(chains: Sequence[StoredChain]) -> tuple[np.ndarray, np.ndarray]:
    """(K, N, states) rates padded with zeros, and (K, 3) rows of states, step and onset."""
    longest = max(chain.excess.shape[1] for chain in chains)
    padded = [np.pad(c.excess, ((0, 0), (0, longest - c.excess.shape[1]))) for c in chains]
    return np.array(padded), np.array([(c.excess.shape[1], c.step, c.onset) for c in chains], float)


def unpack_chains(excess: np.ndarray, models: np.ndarray) -> tuple[StoredChain, ...]:
    return tuple(
        StoredChain(own[:, : int(n_states)].copy(), float(step), float(onset))
        for own, (n_states, step, onset) in zip(excess, models, strict=True)
    )


def checked(result: Result) -> Result:
    """A result from a file, or an error if its parameters do not fit it."""
    parameters = result.parameters
    options = stored_options(parameters)
    with naming_edits():
        size = bin_seconds("scan_bin_size", parameters["scan_bin_size"])
        pool = whole_number("response_pool", parameters["response_pool"], most=limits.MAX_BINS)
        source, rows = parameters["source"], np.array(parameters["source"]["rows"])
        control = parameters.get("shuffled_names", {"mean_events": 0.0})
        durations = parameters.get("chain_durations", [1.0] * len(result.sequences))
        faults = {
            "scan_bin_size and response_pool": (-(-bin_counts(result.epochs, size) // pool)).sum()
            != len(result.responses),
            "window and bin_size": max(options.windows) / options.bin_size > limits.MAX_BINS
            or not (
                options.automatic
                or round(max(options.windows) / options.bin_size) == result.filters.shape[2]
            ),
            "source": rows.shape != result.unit_ids.shape
            or rows.dtype.kind != "i"
            or not all(_has_form(source[key], _SOURCE[key]) for key in _SOURCE.keys() & source),
            "source.span": len(source.get("span", (0, 0))) != 2,
            "versions": not isinstance(parameters["versions"]["convseq"], str),
            "shuffled_names": not isinstance(control["mean_events"], float),
            "chain_durations": len(durations) != len(result.sequences)
            or not all(0 < seconds < np.inf for seconds in durations),
            "replay": not replay.is_sound(parameters),
            "warnings": not all(isinstance(note, str) for note in result.warnings),
        }
        if wrong := [name for name, fault in faults.items() if fault]:
            raise ConvSeqError(f"{wrong[0]} cannot be what gave this result.")
    return result


def _has_form(value: Any, form: Any) -> bool:
    if isinstance(form, type):
        return isinstance(value, form) and not (form is str and "\0" in str(value))
    if isinstance(form, dict):
        return isinstance(value, dict) and _has_form(list(value.values()), [form[""]])
    return isinstance(value, list) and all(_has_form(item, form[0]) for item in value)
