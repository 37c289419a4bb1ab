"""The methods paragraph. Users paste it into papers, so it says what the code did and no more.

Its numbers are the code's own constants. A result of an earlier format gets the method of its day.
"""

from typing import Any

import numpy as np

from convseq.analysis.replay import REPLAY_SECONDS, any_sought
from convseq.analysis.sustained import FLANK, LONGEST_BURST, MOST_IN_FLANK
from convseq.core.binned.holdout import FOLDS
from convseq.core.binned.spikes import STEPS_PER_WINDOW
from convseq.data import summary
from convseq.data.options import Options, stored_options
from convseq.data.result import Result, chains_of

CITATION = (
    "Koshkin R, Fukai T (2024). convSeq: Fast and Scalable Method for Detecting Patterns in Spike "
    "Data. International Conference on Machine Learning. arXiv:2402.01130."
)
# Each of the search's moves that a rule decides, and what it does to a chain.
RULED_MOVES = {
    "with_new_boundaries": "lengthened, trimmed, cut",
    "joins": "joined",
    "splits": "split",
    "merges": "merged",
}
_JOINT = (
    "Each sequence was a chain of states, beside background states, in one hidden Markov model "
    f"with tempered Poisson emissions and {STEPS_PER_WINDOW} time steps to a window. Chains were "
    "proposed from repeating stretches, cross-correlograms and the convSeq loss, and fitted by EM. "
    f"A chain was deleted if the {FOLDS}-fold cross-validated likelihood was as good without it. "
    f"Heuristic rules decided when chains were {', '.join(RULED_MOVES.values())}, or left out as "
    "background or as remnants of stronger ones."
)
_SHARED = (
    "Chains shared their rates in states where that raised the cross-validated likelihood. Shared "
    "stretches were found by aligning their rates with dynamic time warping."
)
_STEMS = (
    " A burst counted for one of several routes with a shared stretch only if its Bayes factor "
    "against the others exceeded 1 / alpha, and otherwise for their stem."
)
_FORMAT_2 = (
    "Candidates were proposed from cross-correlograms and the convSeq loss, and refined as chains "
    "of states with a rate for each unit, along which an event may change pace or halt."
)
_FORMAT_1 = (
    "Candidates were discovered with the convSeq loss, and refined to Poisson templates with a "
    "latency, jitter and participation for each unit."
)


def methods(result: Result, replay: Result | None = None) -> str:
    """How a result was found, and then the scan for its `replay`."""
    parameters, options = result.parameters, stored_options(result.parameters)
    parts = [
        f"Spikes of {len(result.unit_ids)} units over {np.diff(result.epochs).sum():,.1f} s were "
        f"binned at {1000 * parameters['scan_bin_size']:.3g} ms and analysed with convseq "
        f"{parameters['versions']['convseq']}, which builds on convSeq (Koshkin & Fukai, 2024): "
        f"{summary.windows(parameters)}, seed {options.seed}."
    ]
    if "rise_spread" in parameters["source"]:
        parts.append("In continuous traces, the steepest point of each rise stood for a spike.")
    if options.method == "published":
        parts.append(
            f"We fitted {options.n_sequences} {options.filters} filters by the published method "
            f"for {len(result.loss)} steps. Events were response peaks more than 4 SD above the "
            "mean response of random filters."
        )
        return " ".join(parts)
    chained = bool(chains_of(result)) or ("windows" in parameters and result.sequences.empty)
    joint = parameters.get("model") == "joint"
    count = f"set to {options.n_sequences}" if options.n_sequences else "chosen from the data"
    parts += [_JOINT if joint else _FORMAT_2 if chained else _FORMAT_1]
    parts += [_SHARED] * (len(result.shared) > 0)
    parts += [f"The number of sequences was {count}."]
    parts += ["The sequences were fitted and tested beforehand, and held fixed."] * options.applied
    if not options.tested:
        return " ".join([*parts, "The recording was too short for a statistical test."])
    parts += [_tests(parameters, joint, chained), _events(parameters, options)]
    if replay is not None and any_sought(replay):
        parts.append(f"{np.diff(replay.epochs).sum():,.1f} s were then scanned for replay.")
        parts.append(_events(replay.parameters, stored_options(replay.parameters)))
    return " ".join([*parts, f"Alpha and the false discovery rates were {options.alpha:g}."])


def _tests(parameters: dict[str, Any], joint: bool, chained: bool) -> str:
    text = (
        "Each candidate was fitted to two thirds of the time and tested on the rest, against "
        "independent rotations of each spike train, with a Bonferroni correction over all "
        "candidates. "
    )
    text += (
        "Chains were then refitted to all of the time, and kept their candidates' p-values. "
        * joint
    )
    if not chained:
        return (
            text + "Order was tested by permuting spike times among the members in held-out events."
        )
    text += (
        "Order and membership were tested in events that other units had placed: order by whether "
        "the members' times in earlier events predicted those in the next, and membership against "
        "rotations of the unit's own train."
    )
    timed = " The null of no order allowed each unit a constant error of timing."
    return text + timed * ("chain_durations" in parameters)


def _events(parameters: dict[str, Any], options: Options) -> str:
    if options.speeds is None:
        family = "Poisson" if parameters.get("score") == "poisson" else "negative binomial"
        score = f"scored by a {family} log-likelihood ratio with a cap for each unit, and "
        score *= parameters.get("model") == "joint"
        return f"Events were {score}tested against spike trains that were each rotated."
    speeds = (
        f"the speeds at which a sequence lasts {1000 * REPLAY_SECONDS.min():.0f} to "
        f"{1000 * REPLAY_SECONDS.max():.0f} ms, in both directions"
        if isinstance(options.speeds, str)
        else f"{', '.join(f'{speed:g}' for speed in options.speeds)} times the typical speed"
    )
    if "replay" in parameters:
        return _replay(parameters, speeds)
    if (control := parameters.get("shuffled_names")) is None:
        return f"Events were sought at {speeds}, and tested against templates of shuffled order."
    return (  # formats 1 and 2
        f"Bursts were searched for paths along each sequence at {speeds}, and had to beat both "
        "shuffles of the members' fields and shuffles of time within each burst. With the units' "
        f"names shuffled, the same scan found {control['mean_events']:.3g} events on average."
    )


def _replay(parameters: dict[str, Any], speeds: str) -> str:
    counts = parameters.get("shuffled_names", {}) | parameters["replay"]
    current = "n_sustained" in counts
    against = ", against no pattern or a stay at one place" * current
    sustained = (
        "Bursts were left out as sustained firing if they outlasted both "
        f"{LONGEST_BURST:g} s and the slowest replay, or if "
        f"their units fired at over {MOST_IN_FLANK:.0%} of the burst's rate, both above the mean, "
        f"in the {FLANK:g} s before or after. "
    )
    return (
        f"{sustained * bool(counts.get('n_sustained'))}Each burst was scored for a straight sweep "
        f"along each sequence at {speeds}{against}. "
        "Its p-value came from shuffles in which its units traded their times or their fields. "
        f"Replay required that more bursts passed than in {counts.get('shuffles')} shuffles of the "
        "units' names and that random halves of each burst's units agreed on its direction"
        + ", or else Simes' test over the bursts, each at half of alpha"
        * current
        + ". Holm's correction was made over sequences. Events were the bursts that passed a "
        f"weighted Benjamini-Hochberg procedure{' where replay was shown' * current}, each given "
        "to the sequence that scored best." + _STEMS * bool(counts.get("n_stem"))
    )
