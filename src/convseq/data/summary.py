"""A result in plain words, for the terminal, notebooks and the report."""

from typing import Any

import numpy as np
import pandas as pd


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def p_text(value: float) -> str:
    """A p-value, with no more precision than a reader can use."""
    if np.isnan(value):
        return "-"
    return "<1e-10" if value < 1e-10 else f"{value:.2g}"


def kinds(sequences: pd.DataFrame, alpha: float) -> list[str]:
    """What each row of the sequences table amounts to."""
    names = []
    for row in sequences.to_dict("records"):
        if not row["significant"]:
            names.append("not significant")
        else:
            names.append("order not shown" if row["order_p_value"] > alpha else "sequence")
    return names


def verdict(sequences: pd.DataFrame, parameters: dict[str, Any]) -> str:
    """One or two sentences that say what was found."""
    found = sequences[sequences["significant"]]
    events = counted(int(found["n_events"].sum()), "event")
    if parameters["applied"]:
        return f"{events.capitalize()} of {counted(len(found), 'sequence')} fitted earlier."
    if parameters["method"] == "published":
        return (
            f"{len(found)} of {counted(len(sequences), 'filter')} passed the paper's threshold, "
            f"with {events}. That threshold is not a calibrated test."
        )
    if not parameters["tested"]:
        return (
            f"The recording is too short to test. {counted(len(sequences), 'sequence')} fitted, "
            "untested."
        )
    if found.empty:
        return "No significant sequence was found."
    unordered = kinds(found, parameters["alpha"]).count("order not shown")
    parts = (
        [counted(len(found) - unordered, "significant sequence")] if len(found) > unordered else []
    )
    if unordered:
        parts.append(f"{counted(unordered, 'group')} of co-active units with no order shown")
    return f"Found {' and '.join(parts)}, with {events}."


def scope(n_units: int, epochs: np.ndarray, parameters: dict[str, Any]) -> str:
    """What was analysed, and how."""
    windows = ", ".join(f"{window:g}" for window in np.atleast_1d(parameters["window"]))
    return (
        f"{counted(n_units, 'unit')}, {np.diff(epochs).sum():,.1f} s in "
        f"{counted(len(epochs), 'epoch')}; window {windows} s, bins of "
        f"{parameters['scan_bin_size']:.3g} s, {parameters['method']} method."
    )


def readable(sequences: pd.DataFrame) -> pd.DataFrame:
    """The sequences table, rounded for reading."""
    return pd.DataFrame(
        {
            "sequence": sequences["sequence"],
            "significant": sequences["significant"].map({True: "yes", False: "no"}),
            "p": sequences["p_value"].map(p_text),
            "order p": sequences["order_p_value"].map(p_text),
            "events": sequences["n_events"],
            "members": sequences["n_members"],
            "duration (s)": sequences["duration"].map(lambda x: "-" if np.isnan(x) else f"{x:.3g}"),
        }
    )
