"""The report's sentences: what each sequence amounts to, and a methods paragraph."""

from typing import Any

import numpy as np

from convseq.data import replay, summary
from convseq.data.options import Options
from convseq.data.result import Result, chains_of

CITATION = (
    "Koshkin R, Fukai T (2024). convSeq: Fast and Scalable Method for Detecting Patterns in Spike "
    "Data. International Conference on Machine Learning. arXiv:2402.01130."
)
NO_SPIKES = (
    "The original spikes could not be found, so the raster, the averages and the behaviour are "
    "missing. Give the data with --source to add them."
)
_JOINT = (
    "Candidates were proposed from repeating stretches, cross-correlograms and the convSeq loss, "
    "and fitted together, with background states, as chains of states in one hidden Markov model. "
    "Chains were deleted, split, merged, cut and joined by its cross-validated likelihood, and "
    "inherited the test of the candidates that they came from."
)
# Results in format 2 came from this fit.
_CHAINS = (
    "Candidates were proposed from cross-correlograms and the convSeq loss, and refined as chains "
    "of states with a rate for each unit, along which an event may change pace or halt."
)
_ORDER_AND_MEMBERS = (
    "Order and membership were tested in events that other units had placed: order by whether "
    "the members' times in earlier events predicted those in the next, and membership against "
    "rotations of the unit's own train."
)
# Results in format 1 came from this model and this test.
_BUMPS = (
    "Candidates were discovered with the convSeq loss, and refined to Poisson templates with a "
    "latency, jitter and participation for each unit."
)
_ORDER = "Order was tested by permuting spike times among the members within held-out events."


def in_words(row: dict[str, Any], options: Options) -> str:
    events = summary.counted(row["n_events"], "event")
    if options.method == "published":
        return (
            f"{events} passed the paper's threshold, which recordings with no sequence can pass "
            "too."
        )
    size = f"{summary.counted(row['n_members'], 'unit')} over {row['duration']:.3g} s"
    p_value, order = (summary.p_text(row[name]) for name in ("p_value", "order_p_value"))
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
                f" Those tests are of the fit. Here its replay is {'' if shown else 'not '}shown "
                f"(p {summary.p_text(row['replay_p_value'])}): {own['n_passed']:,} of "
                f"{summary.counted(own['n_bursts'], 'burst')} pass for it, which is "
                f"{summary.excess_text(own)} more than by chance."
            )
    return ""


def methods(result: Result, options: Options) -> str:
    parameters = result.parameters
    opening = (
        f"Spikes of {len(result.unit_ids)} units over {np.diff(result.epochs).sum():,.1f} s were "
        f"binned at {1000 * parameters['scan_bin_size']:.3g} ms and analysed with convseq "
        f"{parameters['versions']['convseq']}, which builds on convSeq (Koshkin & Fukai, 2024): "
        f"{summary.windows(parameters)}, seed {options.seed}. "
    )
    if options.method == "published":
        return opening + (
            f"We fitted {options.n_sequences} {options.filters} filters by the published method "
            "for "
            f"{len(result.loss)} steps. Events were response peaks more than 4 SD above the mean "
            "response of random filters."
        )
    chained = bool(chains_of(result)) or ("windows" in parameters and result.sequences.empty)
    count = f"set to {options.n_sequences}" if options.n_sequences else "chosen from the data"
    model = _JOINT if parameters.get("model") == "joint" else _CHAINS if chained else _BUMPS
    fit = f"{model} The number of sequences was {count}. "
    fit += "The sequences were fitted beforehand and held fixed. " * options.applied
    if not options.tested:
        return opening + fit + "The recording was too short for a statistical test."
    test = (
        "Each candidate was fitted to two thirds of the time and tested on the rest, against "
        "independent rotations of each spike train, with a Bonferroni correction over all "
        f"candidates (alpha = {options.alpha:g}). "
    )
    test += _ORDER_AND_MEMBERS if chained else _ORDER
    rate = f"The false discovery rate was held at {options.alpha:g}."
    return f"{opening}{fit}{test} {_events(options, parameters)} {rate}"


def _events(options: Options, parameters: dict[str, Any]) -> str:
    if options.speeds is None:
        return "Events were tested against the same search of spike trains that were each rotated."
    speeds = (
        "the speeds at which a sequence lasts 50 to 600 ms, in both directions"
        if isinstance(options.speeds, str)
        else f"{', '.join(f'{speed:g}' for speed in options.speeds)} times the fitted speed"
    )
    if (control := parameters.get("shuffled_names")) is None:
        return f"Events were sought at {speeds}, and tested against templates of shuffled order."
    if "replay" in parameters:
        return (
            f"Each burst was scored for a straight sweep along each sequence at {speeds}. Its "
            "p-value came from shuffles in which its units traded their times or their fields. "
            f"Replay required that more bursts passed than in {control.get('shuffles')} shuffles "
            "of the units' names, and that random halves of each burst's units agreed on its "
            "direction, with a Holm correction over sequences. Events were the bursts that "
            "passed a weighted Benjamini-Hochberg procedure, each given to the sequence that "
            "scored best."
        )
    return (  # formats 1 and 2
        f"Bursts were searched for paths along each sequence at {speeds}, and had to beat both "
        "shuffles of the members' fields and shuffles of time within each burst. With the units' "
        f"names shuffled, the same scan found {control['mean_events']:.3g} events on average."
    )
