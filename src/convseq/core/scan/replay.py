"""Find a fitted sequence at other speeds, in bursts of its units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from convseq.core.kernel.tally import Tally, project, tally
from convseq.core.kernel.timeline import Recording, batches, spikes_within, split
from convseq.core.model.chain import resampled
from convseq.core.model.scene import STEPS_PER_WINDOW
from convseq.core.model.timing import Template
from convseq.core.scan.trajectory import expected_path, log_bayes_factors, odds_table
from convseq.core.stats.event import Chance, Worst, threshold

_USUAL_PACE, _MOST_PACE = 0.75, 3.0  # states per step, at the typical and the highest speed
_TEMPER = 0.7  # spikes in neighbouring steps are not independent
_MOST_NATS = 30.0  # in one step, which keeps its odds within float32
_SMOOTHING = 2.0  # steps, over which a burst's rate is judged
_BURST_SDS = 1.5
_LEAST_MEMBERS = 4
_LONGEST = 1.5  # times the slowest replay; shorter epochs are bursts as they are
_BLOCK = 2  # steps that stay together when time is shuffled, as a cell's own burst does
_SHUFFLED_STEPS = 500_000  # many bursts are their own replicates, and need fewer shuffles
_BATCH_STEPS = 1_000_000
_LEAST_STRETCH = 0.25  # of the sequence; a shorter path is a place, and no replay


class Replays(NamedTuple):
    """One sequence's bursts, as (n, 2) bins. `times` has NaN for phases that a path lacks."""

    spans: np.ndarray
    score: np.ndarray
    times: np.ndarray
    speed: np.ndarray
    strength: np.ndarray
    null: Worst


def step_of(length: float, speeds: np.ndarray) -> float:
    """The time in which replay is read, for a chain of this length, in the same unit."""
    typical, fastest = np.exp(np.log(np.abs(speeds)).mean()), np.abs(speeds).max()
    return float(length / STEPS_PER_WINDOW * min(_USUAL_PACE / typical, _MOST_PACE / fastest))


@dataclass(frozen=True)
class _Reader:
    """Scores bursts. `table` is (members, states), and `share` each member's part of the spikes."""

    counts: Tally
    table: np.ndarray
    share: np.ndarray
    directions: list[np.ndarray]  # the paces of each
    device: torch.device

    def odds(self) -> np.ndarray:
        worth = _TEMPER * np.log(self.table / (self.share @ self.table))
        return np.exp(np.clip(project(self.counts, worth, self.device), -_MOST_NATS, _MOST_NATS))

    def scores(self, odds: np.ndarray) -> np.ndarray:
        """(directions, bursts): a path against the better of no path and one that stays put."""
        still = log_bayes_factors(odds, self.counts.firsts, np.zeros(1))
        moving = np.array(
            [log_bayes_factors(odds, self.counts.firsts, own) for own in self.directions]
        )
        answer: np.ndarray = moving - np.logaddexp(still, 0)
        return answer


def find_replays(
    recording: Recording,
    template: Template,
    speeds: np.ndarray,
    phases: np.ndarray,
    alpha: float,
    surrogates: int,
    rng: np.random.Generator,
    device: torch.device,
) -> Replays:
    """Score every burst. Only those that pass at the false discovery rate get a path."""
    chain = template.chain.only(np.asarray(template.chain.bumps.any(1)))
    step = max(round(step_of(chain.length, speeds)), 1)
    spans = _bursts(recording, chain.units, step, _LONGEST * chain.length / np.abs(speeds).min())
    excess = resampled(chain.bumps, np.linspace(0, chain.n_states, STEPS_PER_WINDOW + 1))
    state = chain.length / STEPS_PER_WINDOW
    table = odds_table(excess)
    groups = [own for own in (speeds[speeds > 0], speeds[speeds < 0]) if len(own)]
    counts = _counted(recording, chain.units, spans, step)
    share = np.bincount(counts.rows, minlength=counts.n_rows) + 1.0
    directions = [own * step / state for own in groups]
    reader = _Reader(counts, table, share / share.sum(), directions, device)
    odds = reader.odds()
    by_direction = reader.scores(odds)
    score = by_direction.max(0)
    copies = int(np.clip(_SHUFFLED_STEPS // max(len(counts), 1), 2, surrogates))
    null = _null(reader, odds, score, alpha, copies, rng)

    times, speed = np.full((len(spans), len(phases)), np.nan), np.full(len(spans), np.nan)
    places = (template.onset + phases * template.duration) / state - 0.5
    for burst in np.flatnonzero(score >= threshold(score, null, alpha)):
        way, own = by_direction[:, burst].argmax(), slice(*counts.firsts[burst : burst + 2])
        chance, states, usage = expected_path(odds[own], directions[way])
        steps = _passing(chance, states, places, groups[way][0] > 0)
        if np.isfinite(steps).mean() >= _LEAST_STRETCH:
            times[burst] = np.minimum(spans[burst, 0] + steps * step, spans[burst, 1])
            logs = np.log(np.abs(groups[way]))
            speed[burst] = groups[way][np.abs(logs - usage @ logs / usage.sum()).argmin()]
    strength = np.diff(counts.starts[counts.firsts]) / chain.bumps.sum()
    return Replays(spans, score, times, speed, strength, null)


def _null(
    reader: _Reader,
    odds: np.ndarray,
    score: np.ndarray,
    alpha: float,
    copies: int,
    rng: np.random.Generator,
) -> Worst:
    """Scores when the members trade fields, and when each burst's moments are shuffled.

    The first keeps how each unit bursts. The second keeps which units fire together.
    """

    def chance(draws: list[np.ndarray], bursts: np.ndarray | slice = slice(None)) -> Chance:
        return Chance(np.sort(np.array(draws)[:, bursts], axis=None), copies)

    traded = (replace(reader, table=rng.permutation(reader.table)).odds() for _ in range(copies))
    nulls = [[reader.scores(own).max(0) for own in traded]]
    if np.isinf(threshold(score, first := Worst([chance(nulls[0])]), alpha)):
        return first
    firsts = reader.counts.firsts
    burst = np.repeat(np.arange(len(score)), np.diff(firsts))
    block = firsts[burst] + (np.arange(len(burst)) - firsts[burst]) // _BLOCK
    shuffled = (
        np.argsort(burst + rng.random(len(burst))[block], kind="stable") for _ in range(copies)
    )
    nulls.append([reader.scores(odds[order]).max(0) for order in shuffled])
    # A real replay still scores well in pieces, so those that already pass leave the null.
    doubtful = score < threshold(score, Worst([chance(draws) for draws in nulls]), alpha)
    return Worst([chance(nulls[0]), chance(nulls[1], doubtful)])


def _passing(
    chance: np.ndarray, states: np.ndarray, places: np.ndarray, forward: bool
) -> np.ndarray:
    """When a path passes each place, in steps from the start of its burst; NaN if it does not."""
    under_way = np.flatnonzero(chance >= chance.max() / 2)
    steps, sign = np.arange(under_way[0], under_way[-1] + 1), 1 if forward else -1
    rising = np.maximum.accumulate(sign * states[steps]) + 1e-6 * steps
    # Each state reaches half a state, and each step half a step, to either side.
    reached, when = (
        np.r_[rising[0] - 0.5, rising, rising[-1] + 0.5],
        np.r_[steps[0], steps + 0.5, steps[-1] + 1],
    )
    return np.interp(sign * places, reached, when, np.nan, np.nan)


def _bursts(recording: Recording, units: np.ndarray, step: int, longest: float) -> np.ndarray:
    """Short epochs whole, and in longer ones the spans in which the members fire above average."""
    epochs = recording.epochs
    short = np.diff(epochs)[:, 0] <= longest
    found = [epochs[short]]
    for ranges in batches(epochs[~short], _BATCH_STEPS * step) if not short.all() else []:
        counts = tally(recording, units, ranges, step)
        rate = gaussian_filter1d(np.diff(counts.starts).astype(np.float32), _SMOOTHING)
        above = rate > rate.mean()
        edges = np.union1d(np.flatnonzero(np.diff(above)) + 1, counts.firsts)
        high = np.maximum.reduceat(rate, edges[:-1]) > rate.mean() + _BURST_SDS * rate.std()
        steps = np.c_[edges[:-1], edges[1:]][high]
        owner = counts.range_of(steps[:, 0])
        found.append(
            split(ranges[owner, :1] + (steps - counts.firsts[owner, None]) * step, longest)
        )
    spans = np.concatenate(found)
    spans = spans[np.argsort(spans[:, 0])]
    row, span, _ = spikes_within(recording, units, spans)
    active = np.bincount(np.unique(span * len(units) + row) // len(units), minlength=len(spans))
    answer: np.ndarray = spans[active >= min(_LEAST_MEMBERS, len(units))]
    return answer


def _counted(recording: Recording, units: np.ndarray, spans: np.ndarray, step: int) -> Tally:
    """Which members fire in each step of each burst. The last step may be a short one."""
    firsts = np.r_[0, (-(-np.diff(spans)[:, 0] // step)).cumsum()]
    row, span, time = spikes_within(recording, units, spans)
    steps, rows = np.divmod(
        np.unique((firsts[span] + time // step).astype(np.int64) * len(units) + row), len(units)
    )
    starts = np.searchsorted(steps, np.arange(firsts[-1] + 1))
    return Tally(rows.astype(np.int32), starts.astype(np.int32), len(units), step, spans, firsts)
