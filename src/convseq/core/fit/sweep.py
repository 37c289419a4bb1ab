"""Scan a whole recording with fixed templates, a chunk at a time, and test each event."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from convseq.core.fit.search import adapt, explain, plain_activity
from convseq.core.kernel.runner import Runner, chunk_spikes, serial_blas
from convseq.core.kernel.timeline import (
    Excerpt,
    Recording,
    cost_per_bin,
    cut,
    padding,
    power_of_two,
    sample,
)
from convseq.core.model.background import GAIN_REACH, Activity, Background, under
from convseq.core.model.pursue import EVENT_COST, NATURAL, Pace, candidates, compete, link, scan
from convseq.core.model.templates import Events, Template
from convseq.core.stats import chance

_SAMPLE_SPIKES = 1_000_000  # for the background and the surrogates
_BURST_MARGIN = 3.0  # nats by which an unordered burst may fit better before an event is dropped


@dataclass(frozen=True)
class Target:
    """A template, whether its events are wanted, and whether it has a proven order."""

    template: Template
    significant: bool
    ordered: bool


class Sweep(NamedTuple):
    tested: dict[int, chance.Tested]  # by target
    responses: np.ndarray  # (K, R)


@dataclass(frozen=True)
class _Chunk:
    excerpt: Excerpt
    own: np.ndarray  # the ranges of bins that it answers for; the rest is margin
    background: Background
    targets: list[Target]
    pace: Pace
    pool: int
    device: torch.device


def _fit_background(
    recording: Recording,
    width: int,
    templates: list[Template],
    pace: Pace,
    seed: int,
    device: torch.device,
) -> Activity:
    """A sample of the recording, under the background that the templates leave."""
    blocks = sample(recording, width, _SAMPLE_SPIKES, np.random.default_rng([seed, 7]))
    activity = plain_activity(cut(recording, blocks, padding(width)), width, states=False)
    for _ in range(2):
        activity = adapt(activity, explain(activity, templates, device, pace), states=True)
    return activity


@serial_blas()
def sweep(
    recording: Recording,
    width: int,
    targets: list[Target],
    pace: Pace,
    *,
    pool: int,
    surrogates: int,
    seed: int,
    runner: Runner,
) -> Sweep:
    """Events, their chance levels, and responses in bins of `pool`.

    At the natural pace, chance is units that fire independently. At given speeds it is bursts
    with no order, and an event's score is what its order adds to a burst.
    """
    wanted = [k for k, target in enumerate(targets) if target.significant]
    activity = _fit_background(
        recording, width, [targets[k].template for k in wanted], pace, seed, runner.device
    )
    spans = list(_chunks(recording, width, pace, pool, chunk_spikes(runner.device)))
    tasks = (
        _Chunk(
            cut(recording, wide, padding(width)),
            own,
            activity.background,
            targets,
            pace,
            pool,
            runner.device,
        )
        for own, wide in spans
    )
    parts = runner.map(_scan_chunk, tasks, "Scanning", len(spans))
    events = Events.join([part[0] for part in parts])
    share = activity.excerpt.n_observed / recording.n_bins

    def test(k: int) -> chance.Tested:
        template, rng, own = targets[k].template, np.random.default_rng([seed, 8, k]), events.of(k)
        members = activity.keeping(template.member[activity.excerpt.unit])
        scores = chance.null_scores(members, template, pace, surrogates, rng, runner.device)
        null = chance.Chance(scores, surrogates * share)
        length = template.duration * np.median(np.abs(pace.stretches))
        return chance.Tested(own, null, max(recording.n_bins / length, len(own), 1))

    tests = replace(runner, client=None).map(test, wanted, "Testing events", len(wanted))
    responses = np.concatenate([part[1] for part in parts], axis=1)
    return Sweep(dict(zip(wanted, tests, strict=True)), responses)


def _chunks(
    recording: Recording, width: int, pace: Pace, pool: int, spikes: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ranges of bins that cost about `spikes`: without a margin, and with one."""
    align = max(power_of_two(padding(width)), pool)
    reach = width * (GAIN_REACH + 8 * max(np.abs(pace.stretches).max(), 1))
    epochs, size = recording.epochs, max(spikes / cost_per_bin(recording, width), align)

    def snap(bins: np.ndarray) -> np.ndarray:
        bins = np.clip(bins, 0, recording.n_bins).astype(np.int64)
        start = epochs[np.searchsorted(epochs[:, 0], bins, side="right") - 1, 0]
        return np.where(bins == recording.n_bins, bins, start + (bins - start) // align * align)

    def between(start: int, stop: int) -> np.ndarray:
        ranges = np.clip(epochs, start, stop)
        return ranges[ranges[:, 1] > ranges[:, 0]]

    edges = np.unique(snap(np.r_[np.arange(0, recording.n_bins, size), recording.n_bins]))
    for start, stop in pairwise(edges):
        yield between(start, stop), between(*snap(np.array([start - reach, stop + reach + align])))


def _scan_chunk(chunk: _Chunk) -> tuple[Events, np.ndarray]:
    excerpt, pace = chunk.excerpt, chunk.pace
    activity = under(chunk.background, excerpt)
    templates = [target.template for target in chunk.targets]
    starts = excerpt.from_recording(
        np.concatenate([np.arange(first, last, chunk.pool) for first, last in chunk.own])
    )
    last = excerpt.pieces[excerpt.piece_of(starts), 1:] - 1
    responses, found = np.empty((len(templates), len(starts)), np.float32), []
    for k, target in enumerate(chunk.targets):
        scanned = scan(activity, target.template, pace, chunk.device)
        cells = np.arange(max(chunk.pool // scanned.stride, 1))
        index = np.minimum(starts[:, None] // scanned.stride + cells, last // scanned.stride)
        responses[k] = scanned.score[index].max(1)
        events = Events.join([])
        if target.significant:
            events = candidates(activity, target.template, pace, scanned)
            events = events[events.score > EVENT_COST]
        if target.ordered and pace == NATURAL:
            events = events[
                events.score > chance.burst_score(activity, target.template, events) - _BURST_MARGIN
            ]
        found.append(events)
    events = compete(activity, templates, pace, found)
    if pace != NATURAL:
        burst = np.zeros(len(events))
        for k, template in enumerate(templates):
            burst[events.sequence == k] = chance.burst_score(activity, template, events.of(k))
        events = replace(events, score=events.score - burst)
    events = replace(events, centre=excerpt.to_recording(events.centre))
    return events[
        (events.centre >= chunk.own[0, 0]) & (events.centre < chunk.own[-1, 1])
    ], responses


class Shares(NamedTuple):
    """For spikes near events: the likeliest event, its share, and all events' share."""

    unit: np.ndarray
    bin: np.ndarray
    event: np.ndarray
    best: np.ndarray
    total: np.ndarray


@serial_blas()
def shares(
    recording: Recording,
    width: int,
    templates: list[Template],
    events: Events,
    pace: Pace,
    seed: int,
) -> Shares:
    """Divide each spike between the background and the given events."""
    cpu, parts = torch.device("cpu"), []
    background = _fit_background(recording, width, templates, pace, seed, cpu).background
    for own, wide in _chunks(recording, width, pace, 1, chunk_spikes(cpu)):
        excerpt = cut(recording, wide, padding(width))
        activity = under(background, excerpt)
        rows = np.flatnonzero((events.centre >= wide[0, 0]) & (events.centre < wide[-1, 1]))
        links = link(
            activity,
            templates,
            replace(events[rows], centre=excerpt.from_recording(events.centre[rows])),
        )
        order = np.lexsort((-links.intensity, links.spike))
        order = order[np.diff(links.spike[order], prepend=-1) > 0]
        bins = excerpt.to_recording(excerpt.time[links.spike[order]])
        kept = (bins >= own[0, 0]) & (bins < own[-1, 1])
        event, spike, intensity = (column[order[kept]] for column in links)
        claimed = np.bincount(links.spike, links.intensity, len(excerpt.unit))[spike]
        whole = claimed + activity.baseline(spike)
        parts.append(
            (excerpt.unit[spike], bins[kept], rows[event], intensity / whole, claimed / whole)
        )
    return Shares(*map(np.concatenate, zip(*parts, strict=True)))
