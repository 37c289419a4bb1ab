"""Some units place a chain's events, and the others are tested on them.

So no spike both places an event and vouches for it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.kernel.cores import each
from convseq.core.model import holdout
from convseq.core.model.alone import sure_events
from convseq.core.model.chain import Chain, Events
from convseq.core.model.counts import counts_around
from convseq.core.model.joint import Joint
from convseq.core.model.scene import Scene

MOST_EVENTS = 200  # enough to test a chain, and to time any unit


class Trial(NamedTuple):
    """Events, and a mask of the units that had no say in them."""

    events: Events
    tested: np.ndarray


def trials_of(
    scene: Scene, joint: Joint, even: np.ndarray, chains: dict[int, Chain], count: int
) -> list[list[Trial]]:
    """For some strands, by index, a trial for each of `count` groups, as the model places them.

    Of a long recording the sample `even` is read, and the time around the events of rare chains.
    """
    epochs, made = scene.recording.epochs, {k: list[Trial]() for k in chains}
    rare = [own for k, own in chains.items() if holdout.is_rare(joint.events(k, epochs), even)]
    counts = joint.counts if even is epochs else counts_around(scene, even, epochs, [])

    def place(tested: np.ndarray) -> list[Events]:
        own = counts
        if rare and even is not epochs:
            venues = [sure_events(scene, chain.among(~tested), holdout.VENUES) for chain in rare]
            own = counts_around(scene, even, epochs, venues)
        placed = joint.hearing(~tested, own)
        return [placed.events(k, epochs) for k in chains]

    groups = _groups(scene, list(chains.values()), count)
    for tested, placed in zip(groups, each(place, groups), strict=True):
        for k, events in zip(chains, placed, strict=True):
            if len(events):
                made[k].append(Trial(events.spread(MOST_EVENTS), tested))
    return list(made.values())


def agreement(scene: Scene, joint: Joint, chains: dict[int, Chain]) -> np.ndarray:
    """For some strands, the share of the events from one half of the units that the other sees."""
    groups = _groups(scene, list(chains.values()), 2)
    halves = each(partial(joint.hearing, counts=joint.counts), groups)
    shares = np.zeros(len(chains))
    for index, k in enumerate(chains):
        middles = [half.strands[k].spans.sum(1) // 2 for half in halves]
        seen = np.r_[halves[1].holder[middles[0]], halves[0].holder[middles[1]]] == k
        shares[index] = seen.sum() / max(len(seen), 1)
    return shares


def _groups(scene: Scene, chains: list[Chain], count: int) -> np.ndarray:
    """(count, units) masks, each with its share of the evidence all along each chain."""
    n_units, parts = scene.recording.n_units, []
    for chain in chains:
        worth = np.zeros((n_units, chain.n_states), np.float32)
        worth[chain.units] = gaussian_filter1d(chain.worth(scene), chain.n_states / 8, axis=1)
        parts.append(worth / np.linalg.norm(worth.sum(0)))
    evidence = np.concatenate(parts, 1)
    sizes, held = np.square(evidence).sum(1), np.zeros((count, evidence.shape[1]), np.float32)
    group = np.arange(n_units) % count
    for unit in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        group[unit] = (held @ evidence[unit]).argmin()
        held[group[unit]] += evidence[unit]
    answer: np.ndarray = group == np.arange(count)[:, None]
    return answer
