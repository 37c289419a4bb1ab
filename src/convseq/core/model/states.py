"""Tell a sequence from states that an animal passes through in no particular order."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from convseq.core.kernel.tally import project, tally
from convseq.core.kernel.timeline import covered
from convseq.core.model.align import chunks, least_sure
from convseq.core.model.background import Scene
from convseq.core.model.chain import Chain, Events

_ALIKE = 0.6  # the cosine above which two states of a chain are the same stage
_SAME_STATE = 0.8  # a steady state keeps to this cosine, where a sweep drifts from it
_STAGGERED = 0.25  # how near a half the overlap of two bumps is if they are staggered
_STAGGERED_PAIRS = 0.1  # the share of such pairs in a sweep; units of one state switch together
_FAINT = 0.2  # of the strongest state's evidence; fainter states are no stage
_PRESENT = 0.3  # of its expected evidence, at which a stage is taken to be under way
_FEW_STAGES = 4  # more than these do not fall into one order by chance, time after time
_COMMON = 0.15  # moves of another kind, per event, that make an order doubtful
_SURPLUS = 1.6  # times as many onward moves, which show an order all the same
_BRIEF = 0.6  # of the window; units that stay active together for longer are in a state
_MOSTLY = 0.5
_LARGELY = 1 / 3  # of an event; so much overlap with a known one makes it the same event
_MOST_LONGER = 4  # times; a chain that is longer still is no leftover of the briefer events


class Known(NamedTuple):
    """A chain whose events have been explained away, whether as a sequence or as background."""

    chain: Chain
    events: Events
    reported: bool


def is_background(
    scene: Scene, chain: Chain, events: Events, ordered: bool, known: list[Known]
) -> bool:
    """Whether a chain that passed its test is nothing to report.

    It is not reported if it is what an inexact fit left of known events. With an order, it is
    states if its stages come as often in other orders. With none, it is a state unless it is a
    brief and recognisable burst of units that nothing known involves.
    """
    worth = chain.worth(scene).sum(1)
    kin = [k for k in known if worth @ np.isin(chain.units, k.chain.units) > _MOSTLY * worth.sum()]
    if not ordered:
        brief = chain.length < _BRIEF * scene.width
        return bool(kin) or not brief or worth.sum() < least_sure(scene, chain)
    if (
        np.any([_during(events, k.events, chain) for k in kin if k.reported], axis=0).mean()
        > _MOSTLY
    ):
        return True
    onward, otherwise = _moves(scene, chain)
    return otherwise > _COMMON * len(events) and onward < _SURPLUS * otherwise


def _during(events: Events, others: Events, chain: Chain) -> np.ndarray:
    """Which events are largely within the others, if those are not far briefer."""
    if not len(others) or np.median(np.ptp(others.knots, axis=1)) < chain.length / _MOST_LONGER:
        return np.zeros(len(events), bool)
    taken, spans = np.maximum.accumulate(others.knots[:, [0, -1]].ravel()), events.knots[:, [0, -1]]
    shared = covered(taken.reshape(-1, 2), spans.ravel())[::2]
    answer: np.ndarray = shared > _LARGELY * np.diff(spans)[:, 0]
    return answer


def _stages(scene: Scene, chain: Chain, alike: float) -> np.ndarray:
    """States whose active units are unlike each other's, in the chain's order."""
    shapes = np.sqrt(chain.worth(scene))
    strength = (shapes**2).sum(0)
    stages: list[int] = []
    shapes = shapes / np.sqrt(strength + 1e-12)
    for state in np.argsort(-strength, kind="stable").tolist():
        distinct = (shapes[:, state] @ shapes[:, stages] < alike).all()
        if distinct and strength[state] > _FAINT * strength.max():
            stages.append(state)
    return np.sort(stages)


def _sweeps(scene: Scene, chain: Chain, n_stages: int) -> bool:
    """Whether the population passes by degrees between stages, and does not switch."""
    worth = chain.worth(scene)
    shapes, shares = np.sqrt(worth / worth.sum(1, keepdims=True)), worth.sum(1) / worth.sum()
    staggered = np.abs(shapes @ shapes.T - 0.5) < _STAGGERED
    return len(_stages(scene, chain, _SAME_STATE)) > n_stages and bool(
        shares @ staggered @ shares > _STAGGERED_PAIRS
    )


def _moves(scene: Scene, chain: Chain) -> tuple[float, float]:
    """How often a stage is followed by the next one, and how often by any one other.

    Each step is given to the stage that fits it best, with no regard to the chain's order.
    """
    stages, table = _stages(scene, chain, _ALIKE), chain.evidence(scene)
    if not 2 <= (count := len(stages)) <= _FEW_STAGES or _sweeps(scene, chain, count):
        return np.inf, 0.0
    per_spike, per_step = table.per_spike[:, stages], table.per_step[:, stages].sum(0)
    rates = chain.excess[:, stages] + scene.rate[chain.units, None] * chain.step
    expected, span = (per_spike * rates).sum(0) + per_step, max(chain.n_states // count, 1)
    moves = np.zeros((count, count))
    for ranges, _ in chunks(scene.recording.epochs, chain):
        counts = tally(scene.recording, chain.units, ranges, chain.step)
        fit = uniform_filter1d(project(counts, per_spike, scene.device) + per_step, span, axis=0)
        steps = np.flatnonzero((fit > _PRESENT * expected).any(1))
        stage = (fit[steps] / expected).argmax(1)
        direct = (np.diff(stage) != 0) & (np.diff(steps) <= chain.n_states / 2)
        np.add.at(moves, (stage[:-1][direct], stage[1:][direct]), 1)
    onward = np.eye(count, k=1, dtype=bool)
    others = moves[~onward & ~np.eye(count, dtype=bool)].mean()
    return float(moves[onward].mean()), float(others)
