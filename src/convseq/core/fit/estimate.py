"""A chain from its events: who takes part, when, and where the sequence begins and ends."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import grey_opening

from convseq.core.model.background import STEPS_PER_WINDOW, Scene
from convseq.core.model.chain import MIN_MEMBERS, Chain, Events, evidence
from convseq.core.model.rates import Aligned, aligned, excess_of, typical_axis

LEAST_EVENTS = 3
FOLDS = 6  # of events; each is predicted from the others
_BANDWIDTHS = np.array([0.6, 1.2, 2.4])  # in states; each unit takes the one that predicts best
_MARGIN = 0.4  # of the chain's length; how far past each end it may grow in one round
_ENTRY = 1.0  # nats that a member must earn, beyond the price of the search among units
_QUIET = 0.37  # of the typical evidence per state; the chain ends where less is to be had
_REPEAT = 0.25  # the likeness to itself, at some lag, of a pattern that holds a repeat
_LASTING = 0.25  # the say of firing that lasts for half a window or more
_LEAST_STATES = 5
_MOST_SHARE = 0.8  # the quantile of the members' evidence at which one unit's say is capped


def profiles(scene: Scene, units: np.ndarray, data: Aligned) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's excess in each cell, and the nats that it earns there in events left out."""
    base = (scene.rate[units, None] * (data.edges[1] - data.edges[0])).astype(np.float32)
    weight = scene.weight[units, None].astype(np.float32)
    counts, exposure = data.counts.sum(0), data.exposure.sum(0)
    excess, earned = np.zeros((2, len(units), len(exposure)), np.float32)
    best = np.full(len(units), -np.inf)
    for bandwidth in _BANDWIDTHS:
        guess = excess_of(counts - data.counts, exposure - data.exposure, base, weight, bandwidth)
        table = evidence(guess, base, weight)
        gain = (table.per_spike * data.counts + table.per_step * data.exposure[:, None]).sum(0)
        better = gain.sum(1) > best
        best[better], earned[better] = gain.sum(1)[better], gain[better]
        excess[better] = excess_of(counts, exposure, base, weight, bandwidth)[better]
    return excess, earned


class Estimate(NamedTuple):
    chain: Chain
    gain: float  # nats that the members earn in events left out


def estimate(
    scene: Scene,
    events: Events,
    *,
    step: int | None = None,
    most: int | None = None,
    grow: bool = True,
) -> Estimate | None:
    """The chain that these events imply, in steps of `step` bins and at most `most` bins long.

    By default both suit the window. Unless it may `grow`, it lies within the events' knots.
    """
    if len(events) < LEAST_EVENTS:
        return None
    axis, step, most = typical_axis(events), step or scene.step, most or scene.width
    margin = grow * _MARGIN * max(axis[-1], STEPS_PER_WINDOW * step / 2)
    edges = np.arange(-np.ceil(margin / step), np.ceil((axis[-1] + margin) / step) + 1) * step
    units = np.arange(scene.recording.n_units)
    data = aligned(scene, units, events, axis, edges, min(FOLDS, len(events)))
    # Most units have no bump at all, and are spared the cross-validation.
    base, weight = scene.rate[:, None] * step, scene.weight[:, None]
    totals = data.counts.sum(0), data.exposure.sum(0)
    rough = excess_of(*totals, base, weight / 3, _BANDWIDTHS[1])
    units = units[rough.any(1)]
    if len(units) < MIN_MEMBERS:
        return None
    excess, earned = profiles(scene, units, data._replace(counts=data.counts[:, units]))
    members = _members(earned.sum(1), scene.recording.n_units)
    if len(members) < MIN_MEMBERS:
        return None
    cells = _extent(earned[members], min(round(most / step), _period(earned[members])))
    gains = earned[:, cells].sum(1)
    members = _members(gains, scene.recording.n_units)
    if len(members) < MIN_MEMBERS:
        return None
    chain = Chain(units[members], excess[members, cells].astype(np.float64), step)
    return Estimate(chain, float(gains[members].sum()))


def _members(gains: np.ndarray, n_units: int) -> np.ndarray:
    """The most units that each pay for having been picked among `n_units`."""
    order = np.argsort(-gains, kind="stable")
    pays = gains[order] >= _ENTRY + np.log(n_units / np.arange(1, len(gains) + 1)) / 2
    return np.sort(order[: np.flatnonzero(pays).max(initial=-1) + 1])


def _extent(earned: np.ndarray, most: int) -> slice:
    """The run of at most `most` cells with the most evidence."""
    # Firing that lasts is a state, such as eating, and says little of where a sequence lies.
    lasting = grey_opening(np.maximum(earned, 0), (1, STEPS_PER_WINDOW // 2 + 1), mode="nearest")
    earned = earned - (1 - _LASTING) * lasting
    totals = np.maximum(earned.sum(1, keepdims=True), 1e-9)
    capped = earned * np.minimum(np.quantile(totals, _MOST_SHARE) / totals, 1)
    density, own = capped.sum(0), np.maximum(capped, 0)
    # What other units earn during a unit's bump. A few lone fields then set no high standard.
    typical = (own * (own.sum(0) - own)).sum() / own.sum()
    running = np.r_[0, (density - _QUIET * typical).cumsum()]
    length = np.arange(len(running)) - np.arange(len(running))[:, None]
    worth = running - running[:, None]
    allowed = (length >= min(_LEAST_STATES, most, len(density))) & (length <= most)
    first, last = divmod(int(np.where(allowed, worth, -np.inf).argmax()), len(worth))
    # The outermost members' bumps trail off into the quiet cells.
    spare = min((most - (last - first)) // 2, 1)
    return slice(max(first - spare, 0), last + spare)


def _period(earned: np.ndarray) -> int:
    """The lag at which the pattern repeats itself, or its whole length."""
    shape = np.sqrt(np.maximum(earned, 0))
    products, n_cells = shape.T @ shape, earned.shape[1]
    likeness = np.array([np.trace(products, lag) for lag in range(n_cells)]) / np.trace(products)
    rise = likeness - 2 * np.minimum.accumulate(likeness)
    lag = int(np.argmax(rise[_LEAST_STATES:])) + _LEAST_STATES if n_cells > _LEAST_STATES else 0
    return lag if rise[lag] > 0 and likeness[lag] > _REPEAT else n_cells
