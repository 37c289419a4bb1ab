"""Whether there is more replay in one period than in another, or of one route than of another."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import t

from convseq.core.stats.corrections import false_discovery_rates
from convseq.core.stats.replay import contenders, passing_bursts
from convseq.data.behaviour import TIMES
from convseq.data.intervals import contains
from convseq.data.query import as_words
from convseq.data.replay import WHOLE, has_all_counts
from convseq.data.result import Result
from convseq.errors import ConvSeqError, listing

_CLUSTER = 10.0  # seconds; bursts come in trains, so those this near are not taken as independent
_QUANTILE = 0.975


def compare_periods(scan: Result, first: str, second: str) -> pd.DataFrame:
    """Test whether a larger share of bursts is replay in one period than in another.

    Each period has its own chance level. Bursts are compared with those of the same size, since
    replay is easier to see in a large one.

    Parameters
    ----------
    scan
        A scan with ``speeds``.
    first, second
        Two names from ``scan.periods``, which have no burst in common.

    Returns
    -------
    pandas.DataFrame
        One row per sequence, and -1 for all. ``difference`` is the first period's share of bursts
        beyond chance less the second's, with the 95% interval from ``low`` to ``high``, and a
        two-sided ``p_value``. They are NaN if no size occurs in both. ``q_value`` is the false
        discovery rate over the sequences.

    Raises
    ------
    ConvSeqError
        If the scan has no such periods, or they overlap.
    """
    counts = _Counts.of(scan)
    names = [counts.name(first), counts.name(second)]
    ours, theirs = (counts.within(name) for name in names)
    if n_both := (ours & theirs).sum():
        raise ConvSeqError(
            f"{names[0]!r} and {names[1]!r} have {n_both:,} bursts in common. Compare periods "
            "that do not overlap."
        )
    bursts, rows = counts.bursts[ours | theirs], []
    # The coefficient of the period, in a regression with an intercept for each size.
    contrast = _centred(ours[ours | theirs].astype(float), bursts["size"])
    weights = contrast / ((contrast**2).sum() or np.nan)
    for k in counts.passed:
        beyond = pd.concat([counts.beyond_chance(name, k) for name in names]).sort_index()
        difference = (weights * beyond).sum(skipna=False)
        residuals = _centred(beyond, bursts["size"]) - difference * contrast
        residuals *= np.sqrt(len(bursts) / max(len(bursts) - bursts["size"].nunique() - 1, 1))
        least = sum(counts.chance_variance(name, k) for name in names)
        rows.append({"sequence": k} | _clustered(difference, weights * residuals, bursts, least))
    table = pd.DataFrame(rows)
    q_values = false_discovery_rates(table["p_value"][1:])
    return table.assign(q_value=q_values.combine_first(table["p_value"]))


def compare_routes(scan: Result, first: int, second: int) -> pd.DataFrame:
    """Test whether more bursts are replay of one sequence than of another.

    Each has its own chance level, and both are sought in the same bursts. Replay of a stem that
    they share counts for neither.

    Parameters
    ----------
    scan
        A scan with ``speeds``.
    first, second
        The numbers of two sequences that it sought.

    Returns
    -------
    pandas.DataFrame
        One row per ``period``, with ``difference``, ``low``, ``high`` and ``p_value`` as in
        :func:`compare_periods`.

    Raises
    ------
    ConvSeqError
        If the scan did not seek both.
    """
    counts, rows = _Counts.of(scan), []
    if first == second or not {first, second} <= set(sought := list(counts.passed)[1:]):
        raise ConvSeqError(
            f"Give two of the sequences that were sought, not {first!r} and {second!r}. They are: "
            f"{listing(sought, 20)}."
        )
    for name in counts.periods.index.unique("period"):
        lead = counts.beyond_chance(name, first) - counts.beyond_chance(name, second)
        least = sum(counts.chance_variance(name, k) for k in (first, second))
        influence = (lead - lead.mean()) / len(lead)
        rows.append({"period": name} | _clustered(lead.mean(), influence, counts.bursts, least))
    return pd.DataFrame(rows)


def across_sessions(comparisons: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Test whether a difference between periods holds over sessions, each of which counts once.

    Parameters
    ----------
    comparisons
        What :func:`compare_periods` gives, by the name of the session.

    Returns
    -------
    pandas.DataFrame
        Each ``session``'s row for all sequences, and last the row "mean", from a t-test.

    Raises
    ------
    ConvSeqError
        If fewer than two sessions have a difference.
    """
    columns = ["difference", "low", "high", "p_value"]
    rows = [
        {"session": name, **table.set_index("sequence").loc[-1, columns]}
        for name, table in comparisons.items()
    ]
    if len(values := pd.Series([row["difference"] for row in rows]).dropna()) < 2:
        raise ConvSeqError(f"A test over sessions needs two or more, and has {len(values)}.")
    mean = _t_test(values.mean(), values.sem(), len(values) - 1)
    return pd.DataFrame([*rows, {"session": "mean", **mean}])


class _Counts(NamedTuple):
    """A scan's `bursts`, once each, with their `middle` and `size`.

    `scored` and `passed` have a mask of them for each sequence, and for -1.
    """

    bursts: pd.DataFrame
    scored: dict[int, pd.Series]
    passed: dict[int, pd.Series]
    periods: pd.DataFrame
    times: pd.DataFrame
    shuffles: int

    @classmethod
    def of(cls, scan: Result) -> "_Counts":
        parameters, rows = scan.parameters, scan.bursts
        if not parameters.get("speeds"):
            raise ConvSeqError('This is no scan for replay. Scan with speeds="replay" (--replay).')
        if not has_all_counts(parameters):
            raise ConvSeqError(
                "This scan is from an earlier release, which kept neither its bursts' periods nor "
                "each sequence's chance level in them. Scan again."
            )
        if rows.empty:
            raise ConvSeqError("No burst was scored for replay, so there is nothing to compare.")
        rows = rows.assign(burst=rows.groupby(TIMES).ngroup(), middle=rows[TIMES].mean(axis=1))
        bursts = rows.groupby("burst").agg(middle=("middle", "first"), size=("n_active", "max"))
        periods = scan.periods.set_index(["period", "sequence"])

        def masks(of_all: pd.DataFrame, of_each: pd.DataFrame) -> dict[int, pd.Series]:
            both = pd.concat([of_all.assign(sequence=-1), of_each])
            return {
                k: bursts.index.to_series().isin(both["burst"][both["sequence"] == k])
                for k in periods.index.unique("sequence")
            }

        passed = passing_bursts(rows, parameters["alpha"]), contenders(rows[~rows["stem"]])
        shuffles = parameters["replay"]["shuffles"]
        return cls(bursts, masks(rows, rows), masks(*passed), periods, scan.period_times, shuffles)

    def name(self, wanted: Any) -> str:
        names = list(self.periods.index.unique("period")[1:])
        alike = [name for name in names if as_words(name) == as_words(str(wanted))]
        if wanted in names or len(alike) == 1:
            return str(wanted if wanted in names else alike[0])
        raise ConvSeqError(
            f"The scan has no period {wanted!r}. It has: {listing(names, 12) or 'none'}. It keeps "
            "the 12 fullest of those with 20 bursts or more. Name your own in its epochs, as "
            '{"pre": ..., "post": ...} (--epochs pre,post).'
        )

    def within(self, period: str) -> pd.Series:
        spans = self.times.loc[self.times["period"] == period, ["first", "last"]].to_numpy()
        middles = self.bursts["middle"]
        return pd.Series(contains(spans, middles) | (period == WHOLE), middles.index)

    def beyond_chance(self, period: str, k: int) -> pd.Series:
        """For each of a period's bursts: 1 if it passes, less its chance of that."""
        row = self.periods.loc[period, k]
        chance = self.scored[k] * row["chance"] / max(row["n_bursts"], 1)
        return (self.passed[k] - chance)[self.within(period)]

    def chance_variance(self, period: str, k: int) -> float:
        """That of a period's share, as the shuffles of the units' names give it."""
        spread = self.periods["margin"][period, k] / t.ppf(_QUANTILE, self.shuffles - 1)
        return float(spread / self.within(period).sum()) ** 2


def _centred(values: pd.Series, groups: pd.Series) -> pd.Series:
    return values - values.groupby(groups).transform("mean")


def _clustered(
    difference: float, influence: pd.Series, bursts: pd.DataFrame, least: float
) -> dict[str, float]:
    """A t-test with the cluster-robust variance, or the `least` if that is more."""
    sums = influence.groupby(bursts["middle"][influence.index] // _CLUSTER).sum()
    freedom = max(len(sums) - 1, 1)
    return _t_test(difference, np.sqrt(max((sums**2).sum() * len(sums) / freedom, least)), freedom)


def _t_test(difference: float, error: float, freedom: int) -> dict[str, float]:
    margin = error * t.ppf(_QUANTILE, freedom)
    return {
        "difference": difference,
        "low": difference - margin,
        "high": difference + margin,
        "p_value": 2 * t.sf(abs(difference) / (error or np.nan), freedom),
    }
