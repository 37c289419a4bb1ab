"""Claims about replay: which bursts hold it, of which sequence, and whether a period has any."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from convseq.core.stats.corrections import q_values, strict_q_values

_MARGIN = np.log(10)  # nats by which a score must lead for its burst to have one sequence
_COVERAGE = 0.95


def with_q_values(rows: pd.DataFrame) -> pd.DataFrame:
    """Add `q_value` to the rows of scored bursts."""
    # Large bursts can show more, so they get more of the error rate (Genovese et al. 2006).
    p_value, sizes = rows["p_value"], rows["n_active"]
    weighted = p_value * sizes.groupby(rows["sequence"]).transform("mean") / sizes
    within = weighted.groupby(rows["sequence"]).transform(
        lambda group: strict_q_values(len(group) * group.to_numpy())
    )
    q_value = np.maximum(within, q_values(len(rows) * weighted.to_numpy()))
    return rows.assign(q_value=np.maximum(q_value, p_value))


def judged(rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Add `best` and `ambiguous` to the rows of scored bursts.

    The sequences that pass in a burst compete for it. It is ambiguous among those near the best.
    """
    burst, passes = rows["burst"].to_numpy(), rows["p_value"].to_numpy() <= alpha
    scores = np.where(passes, rows["score"], -np.inf)
    best = _least_of_each(-scores, burst)[np.unique(burst, return_inverse=True)[1]]
    near = passes & (scores >= scores[best] - _MARGIN)
    ambiguous = near & (np.bincount(burst, near)[burst] > 1)
    return rows.assign(best=passes & (best == np.arange(len(rows))), ambiguous=ambiguous)


def _least_of_each(values: np.ndarray, burst: np.ndarray) -> np.ndarray:
    """For each burst in turn, its first row with the least value."""
    order = np.lexsort([values, burst])
    return order[np.unique(burst[order], return_index=True)[1]]


def with_stems(rows: pd.DataFrame, shared: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Add `route_p_value`, `stem` and `contested` to judged rows.

    `shared` pairs each `sequence` with `other`s. A sweep along a stem passes for every route that
    has it. So a burst is of one route only by its Bayes factor against those others, one over which
    serves as a p-value. A row is `contested` if it passes, and one of them was scored too.
    """
    if shared.empty:
        return rows.assign(route_p_value=rows["p_value"], stem=False, contested=False)
    scores = rows[["burst", "sequence", "score"]].rename(columns={"sequence": "other"})
    rivals = shared[["sequence", "other"]].merge(scores).groupby(["burst", "sequence"])["score"]
    lead = rows["score"] - rows.join(rivals.max().rename("rival"), ["burst", "sequence"])["rival"]
    route = np.fmax(rows["p_value"], np.exp(-lead.astype(float).clip(lower=0)))
    contested = (rows["p_value"] <= alpha) & lead.notna()
    return rows.assign(route_p_value=route, stem=contested & (route > alpha), contested=contested)


def contenders(rows: pd.DataFrame) -> pd.DataFrame:
    """The judged rows that pass, and that no other sequence clearly beats."""
    return rows[rows["best"] | rows["ambiguous"]]


def event_rows(rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Of each burst's contenders that pass at the false discovery rate, the best."""
    passed = contenders(rows[rows["q_value"] <= alpha])
    return passed.loc[passed.groupby("burst")["score"].idxmax()]


def passing_bursts(rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Each burst's clearest row, if it passes with its p-value times the sequences tried on it."""
    burst, p_value = rows["burst"].to_numpy(), rows["p_value"].to_numpy()
    clearest = _least_of_each(p_value, burst)
    adjusted = p_value[clearest] * np.bincount(burst)[burst[clearest]]
    return rows.iloc[clearest[adjusted <= alpha]].assign(p_value=adjusted[adjusted <= alpha])


class Excess(NamedTuple):
    """`n_passed` of `n_bursts`, against the `chance` count, which is good to within `margin`."""

    n_bursts: int
    n_passed: int
    chance: float
    margin: float
    p_value: float


def direction_p_value(rows: pd.DataFrame) -> float:
    """For the claim that halves of bursts agree on a direction more often than they disagree."""
    by_burst = np.bincount(rows["burst"], rows["agreement"])
    size = np.linalg.norm(by_burst)
    return float(ndtr(-by_burst.sum() / size)) if size else 1.0


def replay_p_value(counted: Excess, rows: pd.DataFrame, passed: pd.DataFrame) -> float:
    """Half of the level is for an excess that has a direction, and half for a few clear bursts.

    `passed` are those of the `rows` that were counted.
    """
    many = max(counted.p_value, direction_p_value(rows))
    # Simes' p-value is the least of Benjamini and Hochberg's q-values.
    few = q_values(counted.n_bursts * passed["p_value"].to_numpy(float)).min(initial=1)
    return float(min(2 * min(many, few), 1))


def excess(n_bursts: int, n_passed: int, shuffled: np.ndarray) -> Excess:
    """A count against Student's prediction interval from its shuffles.

    Bursts resemble each other, so counts vary more than a binomial's, and are never taken to vary
    less.
    """
    chance, freedom = float(shuffled.mean()), len(shuffled) - 1
    variance = max(shuffled.var(ddof=1), chance * (1 - chance / max(n_bursts, 1)), 1)
    spread = np.sqrt(variance * (1 + 1 / len(shuffled)))
    p_value = stdtr(freedom, (chance + 0.5 - n_passed) / spread) if n_passed else 1
    margin = spread * stdtrit(freedom, (1 + _COVERAGE) / 2)
    return Excess(int(n_bursts), int(n_passed), chance, float(margin), float(p_value))
