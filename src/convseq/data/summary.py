"""A result in plain words, for the terminal, notebooks and the report."""

from typing import Any

import numpy as np
import pandas as pd

from convseq.data import replay
from convseq.errors import listing


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def p_text(value: float) -> str:
    """A p-value, with no more precision than a reader can use."""
    if np.isnan(value):
        return "-"
    return "<1e-10" if value < 1e-10 else f"{value:.2g}"


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its floats as text, to three figures, and its p-values to two."""
    return table.assign(
        **{
            str(name): values.map(p_text if str(name).endswith("_value") else _three_figures)
            for name, values in table.select_dtypes("float").items()
        }
    )


def _three_figures(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:z.0f}" if abs(value) >= 100 else f"{value:z.3g}"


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
        if found.empty:
            return "The fit has no sequence to look for."
        if "replay" in parameters:
            return _replay_verdict(sequences, parameters)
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


def _replay_verdict(sequences: pd.DataFrame, parameters: dict[str, Any]) -> str:
    """Whether the scanned time holds replay, with the counts behind that."""
    periods, alpha = replay.counts_of(parameters, "periods"), parameters["alpha"]
    if replay.counts_of(parameters, "sequences").empty:
        return "The fit has no ordered sequence whose replay could be sought."
    whole, *named = periods[periods["direction"] == "either"].to_dict("records")
    if not whole["n_bursts"]:
        return "No burst had enough active units to be tested for replay."
    shown = sequences.loc[sequences["replay_p_value"] <= alpha, "sequence"].tolist()
    n_stem, stem_chance = (parameters["replay"].get(key, 0) for key in ("n_stem", "stem_chance"))
    if shown:
        answer = f"There is replay of sequence{'s' * (len(shown) > 1)} {listing(shown, 8)}"
    elif whole["p_value"] <= alpha and n_stem - stem_chance > whole["excess"] / 2:
        answer = "There is replay of a stem that routes share, though no single route shows it"
    elif whole["p_value"] <= alpha:
        answer = "There is replay, though no single sequence shows it"
    elif some := [row["period"] for row in named if row["p_value"] * len(named) <= alpha]:
        answer = f"Replay is shown in {listing(some)}, but not in the scanned time as a whole"
    elif whole["excess"] > whole["margin"]:
        answer = (
            "More bursts pass than by chance, but no direction is shown, so it may not be replay"
        )
    else:
        answer = "No more replay than chance is shown"
    n_events = int(sequences["n_events"].sum())
    return (
        f"{answer}. Of {counted(whole['n_bursts'], 'burst')}, {whole['n_passed']:,} pass at "
        f"p <= {alpha:g}, against {whole['chance']:,.0f} by chance: an excess of "
        f"{round(whole['excess']):,} (95% interval {_interval(whole)}; "
        f"replay p {p_text(whole['p_value'])}). Clear by themselves: {counted(n_events, 'event')}."
        + f" Of the bursts that pass, {n_stem:,} are of a shared stem, and of no one route."
        * (n_stem > 0)
    )


def _interval(row: dict[Any, Any]) -> str:
    return " to ".join(f"{round(row['excess'] + side * row['margin']):,}" for side in (-1, 1))


def excess_text(row: dict[Any, Any]) -> str:
    """How many more bursts pass than by chance, with the 95% interval."""
    return f"{round(row['excess']):,} ({_interval(row)})"


def windows(parameters: dict[str, Any]) -> str:
    """The time scales that were searched."""
    if parameters["window"] == "auto":
        searched = parameters["windows"]
        count = counted(len(searched), "window")
        first, last = (float(f"{searched[end]:.3g}") for end in (0, -1))
        return f"{count} searched, from {first:g} to {last:g} s"
    return f"window {', '.join(f'{window:g}' for window in np.atleast_1d(parameters['window']))} s"


def scope(
    n_units: int, epochs: np.ndarray, events: pd.DataFrame, parameters: dict[str, Any]
) -> str:
    """What was analysed, and how."""
    share = ""
    if parameters["applied"] and len(epochs) > 1 and len(events):
        held = len(np.unique(np.searchsorted(epochs[:, 0], events["peak_time"], side="right")))
        share = f" {held:,} of the epochs ({held / len(epochs):.0%}) hold an event."
    if n_sustained := parameters.get("replay", {}).get("n_sustained"):
        share += f" Left out as sustained firing, as in movement: {counted(n_sustained, 'burst')}."
    return (
        f"{counted(n_units, 'unit')}, {np.diff(epochs).sum():,.1f} s in "
        f"{counted(len(epochs), 'epoch')}; {windows(parameters)}, bins of "
        f"{parameters['scan_bin_size']:.3g} s, {parameters['method']} method.{share}"
    )


def reading(parameters: dict[str, Any]) -> list[str]:
    """A line on how the source was read, if the result kept one."""
    sentence = parameters["source"].get("reading")
    return [f"Read as: {sentence}."] if sentence else []


def grouped(sequences: pd.DataFrame) -> pd.DataFrame:
    """The sequences in their order, but each followed by those that run within it."""
    ranked = sequences.sort_values("significant", ascending=False, kind="stable")
    order: list[int] = []

    def add(outer: int) -> None:
        for k in ranked.loc[ranked["within"] == outer, "sequence"]:
            if k not in order:
                order.append(k)
                add(k)

    add(-1)
    return sequences.loc[order + [k for k in ranked["sequence"] if k not in order]]


def tables(
    sequences: pd.DataFrame, parameters: dict[str, Any], shared: pd.DataFrame
) -> list[pd.DataFrame]:
    """The sequences, and after a scan for replay the periods, rounded for reading."""
    table = sequences_table(sequences, parameters)
    if len(shared):
        others = shared.groupby("sequence")["other"].agg(lambda own: listing(own.unique(), 3))
        table["shares with"] = table["sequence"].map(others).fillna("-")
    return [own for own in (table, periods_table(parameters)) if len(own)]


def periods_table(parameters: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "period": " ".join(row["period"].split()),
            "direction": row["direction"],
            "bursts": row["n_bursts"],
            "pass": f"{row['n_passed'] / max(row['n_bursts'], 1):.1%}",
            "by chance": f"{row['chance'] / max(row['n_bursts'], 1):.1%}",
            "excess (95% interval)": excess_text(row),
            "replay p": p_text(row["p_value"]),
        }
        for row in replay.shown_periods(parameters).to_dict("records")
    )


def sequences_table(sequences: pd.DataFrame, parameters: dict[str, Any]) -> pd.DataFrame:
    sequences = grouped(sequences)
    table = pd.DataFrame(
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
    if parameters["applied"]:  # those tests were of other data
        table = table.drop(columns=["significant", "p", "order p"])
    if counts := replay.counts_of(parameters, "sequences").to_dict("records"):
        excess = {row["sequence"]: excess_text(row) for row in counts}
        table["excess bursts"] = [excess.get(k, "-") for k in sequences["sequence"]]
        table["replay p"] = sequences["replay_p_value"].map(p_text)
    elif sequences["bits"].notna().any() and not parameters["applied"]:
        table["bits"] = sequences["bits"].map(lambda x: "-" if np.isnan(x) else f"{x:,.0f}")
    if (sequences["within"] >= 0).any():
        table["within"] = sequences["within"].map(lambda k: "-" if k < 0 else str(k))
    return table
