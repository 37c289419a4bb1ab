"""The report's sentences: what each sequence and each answer amounts to."""

from typing import Any

import numpy as np
import pandas as pd

from convseq.data import replay, summary
from convseq.data.options import Options
from convseq.errors import listing

_MOST_CLAIMS = 8
ROUTES = "Sequences that share a stretch run side by side there, and part where they differ."
NO_SPIKES = (
    "The original spikes could not be found, so the raster, the averages and the behaviour are "
    "missing. Give the data with --source to add them."
)


def in_words(row: dict[str, Any], options: Options) -> str:
    events = summary.counted(row["n_events"], "event")
    if options.method == "published":
        return (
            f"{events} passed the paper's threshold, which recordings with no sequence can pass "
            "too."
        )
    size = f"{summary.counted(row['n_members'], 'unit')} over {row['duration']:.3g} s"
    p_value, order = (summary.p_text(row[name]) for name in ("p_value", "order_p_value"))
    if options.applied and row["significant"]:
        return f"{size}, fitted and tested on other data. Here it has {events}."
    if np.isnan(row["p_value"]):
        return f"{size}. The recording was too short to test this pattern, so it may be chance."
    if not row["significant"]:
        return (
            f"{size}. This pattern did not recur in held-out data (p {p_value}). Do not report it."
        )
    if row["order_p_value"] > options.alpha:
        return (
            f"{size}, with {events}. They fire together (p {p_value}), but no fixed order is "
            f"shown (order p {order}). Report an assembly, not a sequence."
        )
    place = f" It runs within the events of sequence {row['within']}." * (row["within"] >= 0)
    return (
        f"{size}, with {events}. The pattern recurred in held-out data (p {p_value}). Its units "
        f"kept their order from one event to the next (order p {order}).{place}"
    )


def replay_of(row: dict[str, Any], parameters: dict[str, Any]) -> str:
    """What a scan says of one sequence's replay, to follow `in_words`."""
    for own in replay.counts_of(parameters, "sequences").to_dict("records"):
        if own["sequence"] == row["sequence"]:
            shown = row["replay_p_value"] <= parameters["alpha"]
            return (
                f" Its replay is {'' if shown else 'not '}shown "
                f"(p {summary.p_text(row['replay_p_value'])}): {own['n_passed']:,} of "
                f"{summary.counted(own['n_bursts'], 'burst')} pass for it, which is "
                f"{summary.excess_text(own)} more than by chance."
            )
    return ""


def splitters(table: pd.DataFrame, alpha: float) -> str:
    """What the test of each unit on the shared stretches amounts to."""
    if table["q_value"].isna().all():
        return "The routes were too seldom run in turn to test for splitter cells."
    found = table.loc[table["q_value"] <= alpha, "unit_id"].nunique()
    return (
        f"Splitter cells, which fire differently on a shared stretch: {found} of "
        f"{summary.counted(table['unit_id'].nunique(), 'unit')}, at a false discovery rate of "
        f"{alpha:g}. Neighbouring events of two routes were compared by a paired t-test, allowing "
        "for pace, and each unit was tested on events that other units had placed."
    )


def _claims(table: pd.DataFrame, alpha: float, form: str, none: str) -> str:
    """The rows that pass, the clearest first."""
    rows = table[table["q_value"] <= alpha].sort_values("p_value", kind="stable")
    found = listing((form.format(**row) for row in rows.to_dict("records")), _MOST_CLAIMS)
    return f"At a false discovery rate of {alpha:g}, {found or none}."


def conditions(table: pd.DataFrame, alpha: float) -> str:
    form, none = "sequence {sequence} goes with {by} = {label}", "no sequence goes with any label"
    return (
        f"{_claims(table, alpha, form, none)} Events were counted per interval and per second, "
        "less a slow drift, and compared with surrogate labels, which kept any blocks."
        + " Each column of labels was tested by itself."
        * (table["by"].nunique() > 1)
    )


def transitions(table: pd.DataFrame, alpha: float) -> str:
    form, none = (
        "sequence {next} follows {sequence}",
        "no sequence follows another more often than by chance",
    )
    return (
        f"{_claims(table, alpha, form, none)} Each count was compared with a random order of the "
        "nearby events, by an exact test."
    )


def sessions(table: pd.DataFrame, alpha: float) -> str:
    form = "sequence {first} matches the other result's {second}"
    none = "no two sequences are shown to have the same order"
    return (
        f"{_claims(table[table['best']], alpha, form, none)} The latencies of shared members were "
        "compared by Spearman's correlation, with permutations. Only best matches are named."
    )


def _difference(row: dict[Any, Any], first: str, second: str, alpha: float) -> str:
    if np.isnan(row["difference"]):
        return f"Replay {first} and {second} cannot be compared, as no size of burst is in both."
    more, less = (first, second) if row["difference"] > 0 else (second, first)
    verdict = f"There is more replay {more} than {less}"
    if row["p_value"] > alpha:
        verdict = f"No difference is shown between replay {first} and {second}"
    return (
        f"{verdict}. Beyond chance, the share of bursts {first} less that {second} is "
        f"{row['difference']:z.1%} (95% interval {row['low']:z.1%} to {row['high']:z.1%}; "
        f"p {summary.p_text(row['p_value'])})."
    )


def periods(row: dict[Any, Any], first: str, second: str, alpha: float) -> str:
    return (
        f"{_difference(row, f'in {first}', f'in {second}', alpha)} Bursts were compared with those "
        "of the same size, by a t-test with a cluster-robust variance."
    )


def routes(row: dict[Any, Any], first: int, second: int, alpha: float) -> str:
    return (
        f"{_difference(row, f'of sequence {first}', f'of sequence {second}', alpha)} This is for "
        "all scanned time, by a paired t-test with a cluster-robust variance."
    )


def position(name: str) -> str:
    return (
        f"Phase was calibrated to the median {name}. The error is the median distance on held-out "
        "events, and the baseline is that from one fixed position."
    )
