"""Which sequence goes with which condition."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control, hypergeom

from convseq.analysis.sources import own_spikes, spikes_in
from convseq.data.behaviour import TIMES
from convseq.data.intervals import contains, time_before
from convseq.data.result import Result, session_of_result
from convseq.errors import ConvSeqError, listing, warn
from convseq.questions.intervals import is_named, labelled

_SURROGATES = 9999
_BATCH = 1_000_000  # values that are shuffled at once
_DEGREE, _PER_DEGREE = 3, 10  # of the polynomial drift, and the intervals that each degree needs
_IN_BLOCKS = 0.05  # the p-value of the runs test at which a label is taken to come in blocks
_COLUMNS = ["sequence", "label", "n_intervals", "n_with_event", "n_events", "lag", "p_value"]


def relate(
    result: Result, intervals: Any = None, by: str | None = None, *, source: Any = None
) -> pd.DataFrame:
    """Test whether each sequence goes with each label more than with the others.

    Its events must be commoner there both per interval and per second, beyond a slow drift. A
    label that comes in blocks is held against surrogates that have as many blocks.

    Parameters
    ----------
    result
        A fit or a scan.
    intervals
        What ``epochs`` takes, with its columns of labels: a DataFrame, a CSV file, the name of one
        of the source's tables, or intervals of pynwb, pynapple or Neo. A dict gives the intervals
        of each label. Times are in seconds. By default, the source's table that has `by`.
    by
        The column of labels, unless there is only one.
    source
        The data, for its tables; by default where it was read from.

    Returns
    -------
    pandas.DataFrame
        One row per significant sequence and label. Of ``n_intervals`` in the analysed time,
        ``n_with_event`` hold ``n_events`` in all. ``lag`` is the median seconds from an interval's
        start to its event's. ``q_value`` is the false discovery rate over all rows.

    Raises
    ------
    ConvSeqError
        If the labels cannot be found, or the analysed time has fewer than two of them.
    """
    spikes = None if source is None else spikes_in(result, source)
    if spikes is None and is_named(intervals):
        spikes = own_spikes(result, session_of_result(result).path)
        if spikes is None:
            raise ConvSeqError(
                "The result's source is not at hand. Give it as source (--source), or give a "
                "table of intervals."
            )
    table = _analysed(labelled(intervals, by, result.parameters["source"], spikes), result.epochs)
    labels = sorted(table["label"].unique(), key=_in_natural_order)
    codes = pd.Index(labels).get_indexer(table["label"])
    rng, rows = np.random.default_rng(result.parameters["seed"]), []
    sequences, events = result.sequences.query("significant")["sequence"], result.events
    residuals = np.zeros((len(table), len(sequences), 2, 2))
    for index, k in enumerate(sequences):
        own = events.loc[events["sequence"] == k, TIMES].to_numpy()
        counts, lags, exposure = _events_in(table, own)
        residuals[:, index] = _residuals(counts, exposure)
        for code, label in enumerate(labels):
            held, lag = counts[codes == code], pd.Series(lags[codes == code]).median()
            rows.append((k, label, len(held), np.count_nonzero(held), held.sum(), lag))
    p_values = _p_values(codes, residuals, rng).max(2).T.ravel()
    answer = pd.DataFrame(rows, columns=_COLUMNS[:-1]).assign(p_value=p_values)
    return answer.assign(q_value=false_discovery_control(p_values))


def _in_natural_order(label: Any) -> tuple[Any, ...]:
    """Numbers go by their value, and so do those in text: "45 deg" comes before "135 deg"."""
    if not isinstance(label, str):
        return 0, label
    return 1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), label.casefold())


def _analysed(table: pd.DataFrame, epochs: np.ndarray) -> pd.DataFrame:
    """The intervals that meet the analysed time, with their `seconds` in it."""
    seconds = np.diff(time_before(epochs, table[TIMES].to_numpy(float)))[:, 0]
    kept = table.assign(seconds=seconds)[(seconds > 0) | contains(epochs, table["start_time"])]
    if len(table) and kept.empty:
        raise ConvSeqError(
            f"The intervals lie from {table['start_time'].min():g} to {table['stop_time'].max():g} "
            f"s, and none is in the analysed time, from {epochs[0, 0]:g} to {epochs[-1, 1]:g} s."
        )
    if len(sizes := kept["label"].value_counts()) < 2 or sizes.max() < 2:
        raise ConvSeqError(
            "A test needs two labels, and a label with several intervals. In the analysed time "
            f"there are: {listing(f'{label} ({n})' for label, n in sizes.items()) or 'none'}."
        )
    if lost := len(table) - len(kept):
        warn([f"{lost:,} of the {len(table):,} intervals were not analysed, and are left out."])
    return kept


def _events_in(table: pd.DataFrame, events: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each interval's events, the lag of its first, and the seconds in which one could fall.

    An event is in an interval if either holds the other's middle.
    """
    (start, stop), middles = table[TIMES].to_numpy(float).T, events.mean(1)
    first, last = np.searchsorted(middles, start), np.searchsorted(middles, stop)
    around = np.searchsorted(events[:, 0], (start + stop) / 2, side="right") - 1
    covered = (first == last) & contains(events, (start + stop) / 2)
    first, counts = np.where(covered, around, first), last - first + covered
    lags = np.where(counts > 0, np.append(events[:, 0], np.nan)[first] - start, np.nan)
    typical = np.median(np.diff(events)) if len(events) else 1.0
    return counts, lags, np.maximum(table["seconds"].to_numpy(), typical)


def _residuals(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """(intervals, 2, 2) Pearson residuals: per interval and per second, from a drift and a mean."""
    degree = min(_DEGREE, len(counts) // _PER_DEGREE)
    drift = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(counts)), degree)

    def left(scale: np.ndarray, terms: np.ndarray) -> np.ndarray:
        design, values = terms * scale[:, None], counts / scale
        return np.asarray(values - design @ np.linalg.lstsq(design, values, None)[0])

    scales = np.ones(len(counts)), np.sqrt(exposure)
    return np.transpose([[left(own, terms) for own in scales] for terms in (drift, drift[:, :1])])


def _p_values(codes: np.ndarray, residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each label, the share of surrogate labels whose residuals add up to as much.

    Blocks of other lengths would lose more or less to the fitted drift, so are judged without it.
    """
    order, (detrended, centred) = np.argsort(codes), np.moveaxis(residuals, -1, 0)
    firsts = np.searchsorted(codes[order], range(codes.max() + 1))
    observed = np.add.reduceat(residuals[order], firsts) - 1e-9  # ties count, despite rounding
    reached = np.zeros(observed.shape[:-1])
    for batch in np.array_split(
        range(_SURROGATES), _SURROGATES * max(detrended.size, len(codes)) // _BATCH + 1
    ):
        shuffled = detrended[rng.permuted(np.tile(order, (len(batch), 1)), axis=1)]
        reached += (np.add.reduceat(shuffled, firsts, 1) >= observed[..., 0]).sum(0)
    for code, least in enumerate(observed[..., 1]):
        if _is_in_blocks(mask := codes == code):
            in_blocks = (_block_sums(mask, centred, rng) >= least).sum(0)
            reached[code] = np.maximum(reached[code], in_blocks)
    return (reached + 1) / (_SURROGATES + 1)


def _is_in_blocks(mask: np.ndarray) -> bool:
    """Wald and Wolfowitz's test for fewer runs of a label than a random order gives."""
    n_runs, count = np.count_nonzero(np.diff(mask, prepend=False) & mask), mask.sum()
    return bool(hypergeom.cdf(n_runs, len(mask), len(mask) - count + 1, count) <= _IN_BLOCKS)


def _block_sums(mask: np.ndarray, residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The sums for labels with the same count and number of runs, and blocks of random lengths."""
    kinds = mask[np.flatnonzero(np.diff(mask, prepend=~mask[0]))]
    lengths = np.ones((_SURROGATES, len(kinds)), np.int64)
    for kind in True, False:
        n_runs = np.count_nonzero(kinds == kind)
        shares = rng.dirichlet(np.ones(n_runs), _SURROGATES)
        lengths[:, kinds == kind] += rng.multinomial((mask == kind).sum() - n_runs, shares)
    stops = lengths.cumsum(1)
    blocks = np.stack([stops - lengths, stops])[:, :, kinds]
    blocks[:, ::2] = len(mask) - blocks[::-1, ::2]  # half of them run backwards in time
    running = np.cumsum(np.pad(residuals, ((1, 0), (0, 0), (0, 0))), 0)
    return np.asarray(
        sum(running[stop] - running[start] for start, stop in blocks.transpose(2, 0, 1))
    )
