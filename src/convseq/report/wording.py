"""The report's sentences: what each sequence amounts to."""

from typing import Any

import numpy as np
import pandas as pd

from convseq.data import replay, summary
from convseq.data.options import Options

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
