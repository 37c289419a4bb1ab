"""Estimate a template from events, and decide which units are its members."""

import numpy as np
from scipy.special import softmax

from convseq.core.model.background import Activity
from convseq.core.model.pursue import nearby
from convseq.core.model.templates import (
    MIN_JITTER,
    MIN_MEMBERS,
    Events,
    Template,
    bulk_span,
    gaussian,
)

_LAGS = 0.65  # windows on each side; more than half, so that a template can move along
_REACH = 0.9  # what lies beyond the lags shows each unit's baseline
_JITTERS = np.array([1 / 100, 1 / 50, 1 / 25, 1 / 12, 1 / 6])  # in windows
_JITTER_PRIOR = 4.0  # spikes' worth of pull towards the sequence's typical jitter
_MOST_EVENTS = 600
_CLEAR_SCORE = 12.0  # nats; among far better events, those below this are chance
_FIRST_EVIDENCE = 3.5  # nats
_SILENCE = 15  # mean gaps between members; far more than chance leaves


def estimate(
    activity: Activity,
    events: Events,
    previous: Template | None = None,
    claimed: np.ndarray | None = None,
) -> Template | None:
    """The template that best explains the spikes around `events`; None if it has too few members.

    The activity knows the other sequences' events, and `claimed` is the intensity that these
    events give each spike under the `previous` template.
    """
    if len(events) < 2:
        return None
    events = events[events.score >= min(0.3 * np.quantile(events.score, 0.75), _CLEAR_SCORE)]
    events = events[np.unique(np.linspace(0, len(events) - 1, _MOST_EVENTS).astype(int))]
    width, n_units = activity.background.width, activity.excerpt.n_units
    event, spike, offset = nearby(activity, events, _REACH * width)
    unit, baseline = activity.excerpt.unit[spike], activity.baseline(spike)
    own = np.zeros(len(spike)) if claimed is None else claimed[spike]
    everything = baseline + own + activity.known[spike]
    share = (baseline + own) / everything
    stretch = events.stretch / np.exp(np.log(events.stretch).mean())
    strength = events.strength / events.strength.mean()
    offset = offset / stretch[event]

    # The average event: spike counts and the gain behind them, by lag.
    step = max(width / 64, 1.0)
    half = int(_REACH * width / step)
    lags = np.arange(-half, half + 1) * step
    cell = np.rint(offset / step).astype(np.int64) + half
    inside = (cell >= 0) & (cell < len(lags))
    counts, unexplained = (
        np.bincount((unit * len(lags) + cell)[inside], w[inside], n_units * len(lags)).reshape(
            n_units, -1
        )
        for w in (share, baseline / everything)
    )
    gains = activity.gain_at(events.centre[:, None] + 0.5 + stretch[:, None] * lags)
    exposure = stretch @ gains * step
    mass = activity.background.mass
    rate = _local_rate(activity, unexplained, exposure, np.abs(lags) > _LAGS * width)

    lag, jitter, size = _best_bumps(counts, exposure, lags, rate, mass, width, previous)
    close = np.abs(offset - lag[unit]) < 5 * jitter[unit] + step
    event, unit, offset, share = event[close], unit[close], offset[close], share[close]
    other = (baseline[close] * (rate / activity.background.rate)[unit]) * stretch[event]
    other /= strength[event]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(unit, values, n_units)

    coverage = strength @ (gains > 0)
    for _ in range(5):
        trials = np.maximum(np.interp(lag, lags, coverage), 0.5 * len(events))
        bump = (size / trials)[unit] * gaussian(offset - lag[unit], jitter[unit])
        evidence = mass * (total(share * np.log1p(bump / other)) - size)
        credit = share * bump / (bump + other)
        size = total(credit) + 1e-9
        lag = np.clip(
            lag + total(credit * (offset - lag[unit])) / size, -_LAGS * width, _LAGS * width
        )
        scatter = total(credit * (offset - lag[unit]) ** 2)
        clear = np.argsort(-evidence)[: max(int((evidence > 5).sum()), MIN_MEMBERS)]
        # Units that stand out, on a few spikes each, look tighter than they are.
        variance = 1.4 * np.median(scatter[clear] / size[clear])
        pooled = (mass * scatter + _JITTER_PRIOR * variance) / (mass * size + _JITTER_PRIOR)
        jitter = np.clip(np.sqrt(pooled), MIN_JITTER, max(width / 4, MIN_JITTER))

    fired = np.bincount(unit * len(events) + event, credit, n_units * len(events))
    active = np.minimum(fired, 1).reshape(n_units, -1).sum(1)
    # With many events any slight modulation is certain, so a member needs a real effect too.
    prominent = size / (2.5 * jitter) > 0.5 * rate * exposure.mean() / step
    eligible = prominent & (active > max(1.5, 0.02 * len(events)))
    if previous is None:  # first events are rough, so give weak units the benefit of the doubt
        member = eligible & (evidence > _FIRST_EVIDENCE)
    else:
        member = _members(np.where(eligible, evidence, -np.inf), lag, jitter, mass * size, width)
    if member.sum() < MIN_MEMBERS:
        return None
    member = _without_strays(member, lag, jitter, active)
    if np.ptp(lag[member]) > width:
        member = _best_window(member, lag, evidence, width)
    if member.sum() < MIN_MEMBERS:
        return None
    first, last = lag[member].min(), lag[member].max()
    placed = member | ((evidence > 2.5) & (lag >= first) & (lag <= last))
    within = np.abs(lags - (first + last) / 2) <= (last - first) / 2 + step
    guess = _likely_lags(counts[:, within], lags[within], np.median(jitter[member]), mass)
    lag = np.where(placed, lag, np.clip(guess, first, last))
    lag -= (first + last) / 2  # left alone, templates slide to the edges of the window
    return Template(lag, jitter, size / trials, np.minimum(active / trials, 1), member, placed)


def _without_strays(
    member: np.ndarray, lag: np.ndarray, jitter: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """The members, less any few unreliable ones that a long silence parts from the rest.

    Those belong to whatever often comes before or after, and could double the duration.
    """
    units = np.flatnonzero(member)[np.argsort(lag[member])]
    span = bulk_span(lag[units], active[units])
    silence = max(span * min(0.5, _SILENCE / len(units)), 4 * np.median(jitter[units]))
    kept = member.copy()
    for group in np.split(units, np.flatnonzero(np.diff(lag[units]) > silence) + 1):
        few = active[group].sum() < 0.1 * active[units].sum()
        kept[group] = not (few and active[group].mean() < 0.75 * np.median(active[units]))
    return kept


def _best_window(
    member: np.ndarray, lag: np.ndarray, evidence: np.ndarray, width: int
) -> np.ndarray:
    """The members within one window, placed so that the evidence lies around its middle."""
    middles = np.linspace(lag[member].min() + 0.4 * width, lag[member].max() - 0.4 * width, 25)
    centrality = 1 - (2 * (lag[member] - middles[:, None]) / width) ** 2
    middle = middles[(np.sqrt(np.maximum(centrality, 0)) @ evidence[member]).argmax()]
    return member & (np.abs(lag - middle) <= width / 2)


def _likely_lags(
    counts: np.ndarray, lags: np.ndarray, jitter: float, mass: np.ndarray
) -> np.ndarray:
    """Where each unit fires most within events; the less clear that is, the nearer the middle."""
    shapes = np.exp(-0.5 * np.minimum(((lags[:, None] - lags) / jitter) ** 2, 60))
    fit = counts @ np.log(0.5 + 0.5 * shapes / shapes.mean(0))  # half in a bump, half spread evenly
    return softmax(mass[:, None] * fit, axis=1) @ lags


def _local_rate(
    activity: Activity, counts: np.ndarray, exposure: np.ndarray, flanks: np.ndarray
) -> np.ndarray:
    """Background rates, raised for units that are plainly faster all around these events."""
    seen = counts[:, flanks].sum(1)
    at_least = seen - 2 * np.sqrt(seen / activity.background.mass)
    return np.maximum(activity.background.rate, at_least / max(exposure[flanks].sum(), 1))


def _best_bumps(
    counts: np.ndarray,
    exposure: np.ndarray,
    lags: np.ndarray,
    rate: np.ndarray,
    mass: np.ndarray,
    width: int,
    previous: Template | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's likeliest lag, jitter and spike count, from a search over a grid."""
    allowed = lags[np.abs(lags) <= _LAGS * width]
    jitters = np.unique(np.maximum(_JITTERS * width, 0.7))
    lag, jitter = (axis.ravel() for axis in np.meshgrid(allowed, jitters))
    shapes = gaussian(lags[:, None] - lag, jitter) * (np.sqrt(2 * np.pi) * jitter)
    shapes[shapes < 1e-6] = 0
    seen = counts.astype(np.float32) @ shapes.astype(np.float32)
    expected = np.outer(rate, exposure @ shapes + 1e-6).astype(np.float32)
    excess = np.maximum(seen - expected, 0)
    score = seen * np.log(1 + excess / expected) - excess
    score *= (np.sqrt(2) * mass[:, None]).astype(np.float32)
    prior = np.log(jitter)  # narrow bumps have more places to be, and so more luck
    # Of two clear bumps, prefer the nearer: the other may belong to a neighbouring event.
    preference = 1 - 0.6 * np.abs(lag) / width
    if previous is not None:
        typical = max(previous.typical_jitter, jitters[0])
        outside = np.maximum(np.abs(lag) - previous.duration / 2, 0) / typical
        prior -= np.abs(np.log(jitter / typical)) + np.minimum(2 * outside, 4)
        # And of a cell's two fields, the better timed one says more about its place in the order.
        preference *= np.sqrt(np.minimum(typical / jitter, 1))
    score -= np.maximum(score - 6, 0) * (1 - preference).astype(np.float32)
    best = np.where(excess > 0, score + prior.astype(np.float32), -np.inf).argmax(1)
    return lag[best], jitter[best], np.sqrt(2) * excess[np.arange(len(best)), best] + 1e-9


def _members(
    evidence: np.ndarray, lag: np.ndarray, jitter: np.ndarray, count: np.ndarray, width: int
) -> np.ndarray:
    """Units whose evidence pays for the search over units and lags.

    The prior on a lag comes from the other members, so a stray one far from them needs more.
    """
    member, error = evidence > 6, jitter / np.sqrt(np.maximum(count, 1))
    for _ in range(2):
        n_members = int(member.sum())
        if n_members < MIN_MEMBERS:
            break
        bandwidth = max(1.5 * np.median(error[member]), lag[member].std() / np.sqrt(n_members))
        near = gaussian(lag[:, None] - lag[member], bandwidth).sum(1)
        near -= member * gaussian(np.zeros(1), bandwidth)
        density = (np.maximum(near, 0) + 0.02 / width) / n_members
        occam = np.log(density * 2.5 * error) - 0.9
        odds = min(n_members / (len(member) - n_members + 1), 1)
        member = evidence + occam + np.log(odds) > 0
    return member
