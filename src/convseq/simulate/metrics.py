"""The paper's measures of accuracy."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

from convseq.data.result import Result
from convseq.simulate.recordings import Simulation


def score_peaks(found: np.ndarray, planted: np.ndarray, margin: float) -> dict[str, float]:
    """Match detections to planted events, one to one.

    Parameters
    ----------
    found, planted
        Times in seconds.
    margin
        How far apart, in seconds, a match may be. The paper uses half the window.

    Returns
    -------
    dict
        ``true_positive_rate`` and ``false_negative_rate`` as shares of the planted events,
        ``false_positive_rate`` as a share of the detections, and ``f1``.
    """
    hits, waiting, planted = 0, 0, np.sort(planted)
    for time in np.sort(found):
        waiting = max(waiting, int(np.searchsorted(planted, time - margin)))
        if waiting < len(planted) and planted[waiting] <= time + margin:
            hits, waiting = hits + 1, waiting + 1
    recall = hits / max(len(planted), 1)
    return {
        "true_positive_rate": recall,
        "false_positive_rate": (len(found) - hits) / max(len(found), 1),
        "false_negative_rate": 1 - recall,
        "f1": 2 * hits / max(len(found) + len(planted), 1),
    }


def roc_auc(times: np.ndarray, response: np.ndarray, planted: np.ndarray, margin: float) -> float:
    """How well a response tells events from background, whatever the threshold.

    Its highest value near each event is ranked against its highest in equally long stretches
    with no event.

    Parameters
    ----------
    times, response
        Sorted seconds, and the response at each.
    planted
        The events' middles, in seconds.
    margin
        Half the length of a stretch, in seconds.

    Returns
    -------
    float
        The area under the ROC curve; NaN if either kind of stretch is missing.
    """
    starts, stops = np.searchsorted(times, [planted - margin, planted + margin])
    positives = [
        response[start:stop].max()
        for start, stop in zip(starts, stops, strict=True)
        if stop > start
    ]
    free = np.ones(len(times), bool)
    for start, stop in zip(starts, stops, strict=True):
        free[start:stop] = False
    size = max(round(2 * margin / np.median(np.diff(times))), 1)
    negatives = response[free][: free.sum() // size * size].reshape(-1, size).max(1)
    if not positives or not len(negatives):
        return np.nan
    ranks = rankdata(np.r_[positives, negatives])[: len(positives)]
    return float((ranks.mean() - (len(positives) + 1) / 2) / len(negatives))


def score(result: Result, simulation: Simulation, *, margin: float | None = None) -> pd.DataFrame:
    """Compare a result with what was planted, within the epochs that it analysed.

    Parameters
    ----------
    result, simulation
        What was found, and the truth.
    margin
        As in :func:`score_peaks`; by default half the simulation's window, in seconds.

    Returns
    -------
    pandas.DataFrame
        A row per planted sequence: the sequence it was ``found_as`` (-1 if none), the rates of
        :func:`score_peaks`, ``auc``, ``order`` (rank correlation of latencies) and
        ``members`` (F1).
    """
    margin = simulation.window / 2 if margin is None else margin
    events, units, truth = result.events, result.units, simulation.events
    truth = truth[
        np.searchsorted(result.epochs.ravel(), truth["peak_time"].to_numpy(float)) % 2 == 1
    ]
    planted = {
        k: truth.loc[truth["sequence"] == k, "peak_time"].to_numpy()
        for k in simulation.units["sequence"].unique()
    }
    found = [
        events.loc[events["sequence"] == k, "peak_time"].to_numpy()
        for k in range(len(result.sequences))
    ]
    f1 = np.array([[score_peaks(f, p, margin)["f1"] for f in found] for p in planted.values()])
    matches = dict(
        zip(
            *linear_sum_assignment(f1.reshape(len(planted), len(found)), maximize=True), strict=True
        )
    )
    rows = []
    for row, (k, times) in enumerate(planted.items()):
        if (match := matches.get(row)) is None:
            rows.append(
                {
                    "found_as": -1,
                    **score_peaks(np.empty(0), times, margin),
                    "auc": 0.5,
                    "order": 0.0,
                    "members": 0.0,
                }
            )
            continue
        own = units[units["sequence"] == match].set_index("unit_id")
        latency = simulation.units[simulation.units["sequence"] == k].set_index("unit_id")[
            "latency"
        ]
        members = own.index[own["member"]]
        rows.append(
            {
                "found_as": match,
                **score_peaks(found[match], times, margin),
                "auc": roc_auc(result.response_times, result.responses[:, match], times, margin),
                "order": latency.corr(own["latency"], "spearman")
                if latency.nunique() > 1
                else np.nan,
                "members": 2 * members.isin(latency.index).sum() / (len(members) + len(latency)),
            }
        )
    return pd.DataFrame(rows, index=pd.Index(list(planted), name="planted"))
