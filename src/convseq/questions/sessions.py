"""Whether two results hold the same sequence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import permutation_test, rankdata

from convseq.core.stats.corrections import false_discovery_rates
from convseq.data.result import Result
from convseq.errors import ConvSeqError, listing

_LEAST_SHARED = 4  # members; three have too few orders for any to be rare
_MOST_ERROR = 0.1  # of the duration; a latency that is less certain has no place in the order
_PERMUTATIONS = 9999
_COLUMNS = {
    "first": "int64", "second": "int64", "n_shared": "int64", "n_timed": "int64",
    "overlap": "float64", "order_correlation": "float64", "p_value": "float64",
}  # fmt: skip


def compare_sequences(
    first: Result, second: Result, mapping: Mapping[Any, Any] | None = None
) -> pd.DataFrame:
    """Test whether the members that two results' sequences share fire in the same order.

    Parameters
    ----------
    first, second
        Fits to different times, such as two days.
    mapping
        The id in `second` of each id in `first`, for the units that were tracked. By default the
        ids are the same.

    Returns
    -------
    pandas.DataFrame
        One row per pair of significant sequences. ``n_shared`` units are members of both, which
        is the ``overlap`` as a share of the members of either that both results have.
        ``n_timed`` of them have a ``latency_error`` of at most a tenth of the duration in both.
        ``order_correlation`` is Spearman's, of their latencies, with a one-sided ``p_value``.
        ``q_value`` is the false discovery rate over all rows. With under four, these are NaN.
        ``best`` marks the pairs in which each is the other's best match, by ``n_shared`` times
        the correlation.

    Raises
    ------
    ConvSeqError
        If the results have no unit in common, or either is of the published method.
    """
    rng, rows = np.random.default_rng(first.parameters["seed"]), []
    for pair, units in paired_units(first, second, mapping).groupby(["first", "second"]):
        members = units[["member", "other_member"]]
        shared = units[members.all(axis=1)]
        overlap = len(shared) / max(members.any(axis=1).sum(), 1)
        timed = shared.query("timed and other_timed")
        test = _spearman(timed["latency"], timed["other_latency"], rng)
        rows.append((*pair, len(shared), len(timed), overlap, *test))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    # Routes with one stem all match there, and the same route matches in more members.
    match = (table["n_shared"] * table["order_correlation"]).clip(lower=0)
    ranks = [match.groupby(table[own]).rank(ascending=False) for own in ("first", "second")]
    return table.assign(
        q_value=false_discovery_rates(table["p_value"]),
        best=(ranks[0] == 1) & (ranks[1] == 1) & (match > 0),
    )


def clearest_pair(comparison: pd.DataFrame) -> tuple[int, int]:
    """The sequences whose match is the clearest, in a table from `compare_sequences`."""
    rows = comparison.sort_values(["p_value", "overlap"], ascending=[True, False])
    return (rows["first"].iloc[0], rows["second"].iloc[0]) if len(rows) else (0, 0)


def paired_units(first: Result, second: Result, mapping: Mapping[Any, Any] | None) -> pd.DataFrame:
    """A row for each pair of sequences and unit of both. The second's columns begin "other_"."""
    if "published" in (first.parameters["method"], second.parameters["method"]):
        raise ConvSeqError("The published method has no members to compare. Use the refined one.")
    ours, theirs = ([str(name) for name in own.unit_ids] for own in (first, second))
    if len(set(ours)) < len(ours) or len(set(theirs)) < len(theirs):
        raise ConvSeqError("Several units of one result have the same id, so cannot be matched.")
    names = dict(zip(ours, ours, strict=True)) if mapping is None else _as_text(mapping)
    if set(theirs).isdisjoint(map(names.get, ours)):
        raise ConvSeqError(
            f"The results have no unit in common{' under this mapping' * (mapping is not None)}. "
            f"The first has {listing(ours, 5)}, and the second {listing(theirs, 5)}. Give a "
            "mapping from the first's ids to the second's (--mapping)."
        )
    a, b = map(_units_of, (first, second))
    a, b = a.assign(key=a["unit_id"].astype(str).map(names)), b.add_prefix("other_")
    both = a.dropna(subset="key").merge(b.assign(key=b["other_unit_id"].astype(str)), on="key")
    return both.rename(columns={"sequence": "first", "other_sequence": "second"})


def _units_of(result: Result) -> pd.DataFrame:
    """Those of the significant sequences. A result with no standard errors has all as `timed`."""
    units = result.units.join(result.sequences[["significant", "duration"]], "sequence")
    units["timed"] = ~(units["latency_error"] > _MOST_ERROR * units["duration"])
    return units[units["significant"]]


def _as_text(mapping: Mapping[Any, Any]) -> dict[str, str]:
    """An id of 3.0, from a column with gaps, is 3."""
    pairs = pd.Series(dict(mapping), dtype=object).dropna().reset_index().astype(object)
    ids = pairs.map(lambda v: str(int(v) if isinstance(v, float) and v.is_integer() else v))
    if len(twice := ids.iloc[:, 1][ids.iloc[:, 1].duplicated()]):
        raise ConvSeqError(f"The mapping gives several units the id {listing(twice.unique())}.")
    return dict(ids.to_numpy())


def _spearman(a: pd.Series, b: pd.Series, rng: np.random.Generator) -> tuple[float, float]:
    """The correlation, and its p-value by permutation, which is exact for up to seven."""
    if len(a) < _LEAST_SHARED or min(a.nunique(), b.nunique()) < 2:
        return np.nan, np.nan
    x, y = ((ranks - ranks.mean()) / ranks.std() for ranks in map(rankdata, (a, b)))
    test = permutation_test(
        (x,),
        lambda shuffled, axis: shuffled @ y / len(y),
        permutation_type="pairings",
        n_resamples=_PERMUTATIONS,
        alternative="greater",
        random_state=rng,
    )
    return float(test.statistic), float(test.pvalue)
