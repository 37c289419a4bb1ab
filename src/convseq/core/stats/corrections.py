"""Corrections for multiple tests."""

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.stats import false_discovery_control

_MARGINAL = 4  # times alpha; the share of a false event that one more event may bring


def holm(p_values: np.ndarray) -> np.ndarray:
    """The p-values, adjusted so that the chance of any false claim keeps to their level."""
    order, adjusted = np.argsort(p_values, kind="stable"), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.clip(adjusted, 1e-300, 1)


def false_discovery_rates(p_values: pd.Series) -> pd.Series:
    """Benjamini and Hochberg's, over the p-values that are not NaN."""
    tested = p_values.dropna()
    return pd.Series(false_discovery_control(tested), tested.index).reindex(p_values.index)


def q_values(expected: np.ndarray) -> np.ndarray:
    """The same, from each item's expected chance count."""
    p_values = np.minimum(expected / max(len(expected), 1), 1)
    return np.atleast_1d(false_discovery_control(p_values)) if len(p_values) else p_values


def strict_q_values(expected: np.ndarray) -> np.ndarray:
    """Those rates, raised where each further item on the list would be too likely false.

    Otherwise many clear items would carry in a few that are plainly chance.
    """
    order, marginal = np.argsort(expected, kind="stable"), np.empty(len(expected))
    if len(order):
        marginal[order] = isotonic_regression(np.diff(expected[order], prepend=0)).x
    return np.clip(marginal / _MARGINAL, q_values(expected), 1)
