"""Find the events of fixed chains in a whole recording, and how often chance gives as good."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from convseq.core.kernel.compiled import compiled, first_at
from convseq.core.kernel.runner import Runner
from convseq.core.kernel.timeline import spikes_within
from convseq.core.model.align import find_events, least_alike
from convseq.core.model.background import Scene, weights_of
from convseq.core.model.chain import Chain, Events
from convseq.core.model.claims import compete, sure_events, unexplained
from convseq.core.model.paths import UNIT_CAP
from convseq.core.model.timing import Template
from convseq.core.stats.event import Chance, chance_of, threshold

_BEYOND_CHANCE = 5  # sure events; fewer may be chance, and then belong in the null


class Scanned(NamedTuple):
    """One chain's candidate events, their null, and the score below which they are fragments."""

    events: Events
    null: Chance
    least: float


def scan(
    scene: Scene, chains: list[Chain], alpha: float, surrogates: int, seed: int, runner: Runner
) -> list[Scanned]:
    # The spikes of sure events are not background. They stay out of the null, and out of the
    # measure of how bursty each unit is.
    sure = runner.map(partial(sure_events, scene), chains)
    sure = [events if len(events) >= _BEYOND_CHANCE else events[:0] for events in sure]
    rest = unexplained(scene, chains, sure).recording
    scene = replace(scene, weight=weights_of(rest, scene.width))
    background = replace(scene, recording=rest)
    candidates = runner.map(partial(_candidates, scene), chains)
    nulls = runner.map(partial(_null, background, surrogates, seed), chains)
    floors = [least_alike(scene, *own) for own in zip(chains, candidates, strict=True)]
    least = [
        max(floor, threshold(events.score, null, alpha))
        for events, null, floor in zip(candidates, nulls, floors, strict=True)
    ]
    candidates = compete(scene, chains, candidates, least)[0]
    return [Scanned(*parts) for parts in zip(candidates, nulls, floors, strict=True)]


def _candidates(scene: Scene, chain: Chain) -> Events:
    return find_events(scene, chain, scene.recording.epochs)


def _null(scene: Scene, surrogates: int, seed: int, chain: Chain) -> Chance:
    return chance_of(scene, chain, surrogates, np.random.default_rng([seed, *chain.units]))


def strengths(scene: Scene, chain: Chain, events: Events) -> np.ndarray:
    """The members' spikes above the background in each event, as a share of a typical event's."""
    weight = scene.weight[chain.units] * (chain.bumps.sum(1) > scene.rate[chain.units] * chain.step)
    weight = weight if weight.any() else scene.weight[chain.units]
    spans = np.clip(events.knots[:, [0, -1]], events.bounds[:, :1], events.bounds[:, 1:])
    row, span, _ = spikes_within(scene.recording, chain.units, spans)
    # Between their bumps the members may fire well below their mean rates.
    between = scene.rate[chain.units] + np.minimum(chain.excess, 0).mean(1) / chain.step
    chance = weight @ np.maximum(between, 0) * np.diff(spans)[:, 0]
    extra = np.bincount(span, weight[row], len(spans)) - chance
    share: np.ndarray = np.maximum(extra, 0) / (weight @ chain.bumps.sum(1))
    return share


def response(scene: Scene, template: Template, rows: np.ndarray) -> np.ndarray:
    """For each row of bins, the best score of an event at the typical pace that is centred in it.

    `rows` holds the first bin of each.
    """
    chain, middle = template.chain, template.onset + template.duration / 2
    recording, table = scene.recording, chain.evidence(scene)
    scores = np.zeros(recording.n_bins // chain.step + 1, np.float32)
    _respond(
        recording.bins, recording.offsets, recording.epochs.ravel(), chain.units, table.per_spike,
        table.per_step.sum(1), chain.step, int(middle / chain.step), scores, scores.copy(),
    )  # fmt: skip
    return np.maximum.reduceat(scores, rows // chain.step)


@compiled
def _respond(
    bins: np.ndarray,
    offsets: np.ndarray,
    edges: np.ndarray,
    units: np.ndarray,
    per_spike: np.ndarray,
    silence: np.ndarray,
    step: int,
    middle: int,
    scores: np.ndarray,
    own: np.ndarray,
) -> None:
    for row in range(len(units)):
        for spike in range(offsets[units[row]], offsets[units[row] + 1]):
            epoch = first_at(edges, 0, len(edges), bins[spike] + 0.5)
            place = bins[spike] // step + middle
            earliest = max(place - per_spike.shape[1] + 1, edges[epoch - 1] // step)
            for other in range(earliest, min(place, (edges[epoch] - 1) // step) + 1):
                own[other] += per_spike[row, place - other]
        for place in range(len(scores)):
            scores[place] += min(max(own[place] + silence[row], -UNIT_CAP), UNIT_CAP)
            own[place] = 0
