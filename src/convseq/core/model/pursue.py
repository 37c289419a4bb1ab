"""Find the events of fixed templates: propose with the kernel, polish, then compete for spikes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from convseq.core.kernel.correlate import Correlator
from convseq.core.kernel.timeline import local_maxima, power_of_two, ragged_range
from convseq.core.model.background import Activity
from convseq.core.model.templates import MIN_JITTER, Events, Template, gaussian

EVENT_COST = 5.0  # nats; about what it takes to say where an event is and how fast
_STRETCH_SD = 0.4  # of the log of an event's stretch
_STRENGTH_SHAPE = 2.0  # of the gamma prior on an event's strength
MAX_STRETCH = 2.5


@dataclass(frozen=True)
class Pace:
    """The stretches to try, whether an event may lie between them, and the weakest strength."""

    stretches: tuple[float, ...] = tuple(2 ** (step / 3) for step in range(-3, 4))
    continuous: bool = True
    weakest: float = 0.5

    def cost(self, stretch: np.ndarray) -> np.ndarray:
        return self.continuous * 0.5 * (np.log(np.abs(stretch)) / _STRETCH_SD) ** 2


NATURAL = Pace()


class Links(NamedTuple):
    """Pairs of an event and a spike, with the intensity that the event gives the spike."""

    event: np.ndarray
    spike: np.ndarray
    intensity: np.ndarray


class Scan(NamedTuple):
    """A template's best score and stretch at every `stride` bins."""

    score: np.ndarray
    stretch: np.ndarray
    stride: int


def scan(activity: Activity, template: Template, pace: Pace, device: torch.device) -> Scan:
    """Correlate the spikes with ``log(1 + bump / background)`` at each stretch."""
    excerpt, background = activity.excerpt, activity.background
    members = np.flatnonzero(template.member)
    stretches = np.array(pace.stretches)
    lag, rate, mass = template.lag[members], background.rate[members], background.mass[members]
    size = max(pace.weakest, 0.3) * template.size[members]
    jitter = np.hypot(template.jitter[members], 0.07 * lag)  # covers speeds between those tried
    pace_of_grid = min(np.median(np.abs(stretches)), 2 * np.abs(stretches).min())
    stride = power_of_two(min(1.3 * np.median(jitter) * pace_of_grid, background.width / 8))
    reach = min(template.reach, template.duration / 2 + 3 * np.median(jitter))
    half = int(reach * np.abs(stretches).max() / stride) + 1
    widths = np.hypot(jitter * stretches[:, None], 0.4 * stride)
    rows = np.broadcast_arrays(
        lag * stretches[:, None], widths, size / (2.507 * widths * rate), mass
    )
    lags, widths, heights, masses = torch.as_tensor(np.array(rows, np.float32), device=device)[
        ..., None
    ]
    offsets = torch.arange(-half, half + 1, dtype=torch.float32, device=device) * stride
    bumps = ((offsets - lags) / widths).square_().clamp_(max=40).mul_(-0.5).exp_().mul_(heights)
    filters = bumps.add_(1).log_().mul_(masses)

    # Gain and known events raise a spike's background; its weight is exact at the bump's top.
    spikes = np.flatnonzero(template.member[excerpt.unit])
    row = (template.member.cumsum() - 1)[excerpt.unit[spikes]]
    top = size / (2.5 * jitter * np.median(np.abs(stretches))) + 1e-12
    weight = np.log1p(top[row] / (activity.baseline(spikes) + activity.known[spikes]))
    weight /= np.log1p(top / rate)[row]
    shape = (len(members), -(-excerpt.length // stride))
    correlate = Correlator(row, excerpt.time[spikes] // stride, weight, shape, len(offsets), device)
    costs = torch.as_tensor((mass @ size + pace.cost(stretches)).astype("f4"), device=device)
    scores = correlate(filters) - costs[:, None]
    best, which = (tensor.cpu().numpy() for tensor in scores.max(0))
    return Scan(best, stretches[which], stride)


def candidates(
    activity: Activity, template: Template, pace: Pace, found: Scan, at_least: int = 0
) -> Events:
    """The scan's peaks, each with its own time, stretch and strength, and scored alone.

    Peaks below zero are skipped, unless they are among the `at_least` highest.
    """
    radius = 0.3 * template.bulk * np.abs(pace.stretches).min() + template.typical_jitter / 2
    peaks = local_maxima(found.score, int(radius / found.stride) + 1, -np.inf if at_least else 0)
    if at_least:
        rank = np.argsort(np.argsort(-found.score[peaks]))
        peaks = peaks[(rank < at_least) | (found.score[peaks] > 0)]
    events = Events.at((peaks + 0.5) * found.stride - 0.5)
    events = _polish(activity, template, pace, replace(events, stretch=found.stretch[peaks]))
    # An event may overhang its epoch a little, but never lies across a gap.
    start, stop = activity.excerpt.pieces[activity.excerpt.piece_of(events.centre)].T
    inner = 0.25 * template.duration * np.abs(events.stretch)
    events = events[(events.centre - inner >= start) & (events.centre + inner <= stop - 1)]
    return _keep_apart(events[np.argsort(events.centre, kind="stable")], template.bulk)


def nearby(
    activity: Activity, events: Events, reach: float, units: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(event, spike, offset) for spikes of `units` within `reach` stretched bins, in its piece."""
    excerpt = activity.excerpt
    spikes = None if units is None else np.flatnonzero(units[excerpt.unit])
    times = excerpt.time if spikes is None else excerpt.time[spikes]
    start, stop = excerpt.pieces[excerpt.piece_of(events.centre)].T
    extent = reach * np.abs(events.stretch) + 1
    limits = np.clip([events.centre - extent, events.centre + extent], start, stop)
    index, event = ragged_range(*np.searchsorted(times, np.ceil(limits).astype(np.int64)))
    return event, index if spikes is None else spikes[index], times[index] - events.centre[event]


def link(activity: Activity, templates: list[Template], events: Events) -> Links:
    """What each event adds to the intensity of the spikes around it."""
    parts = [Links(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    for sequence, template in enumerate(templates):
        rows = np.flatnonzero(events.sequence == sequence)
        own = events[rows]
        event, spike, offset = nearby(activity, own, template.reach, template.member)
        bump = template.intensity(activity.excerpt.unit[spike], offset, own.stretch[event])
        kept = bump > 1e-3 * activity.baseline(spike)
        parts.append(Links(rows[event[kept]], spike[kept], (bump * own.strength[event])[kept]))
    return Links(*map(np.concatenate, zip(*parts, strict=True)))


def _polish(activity: Activity, template: Template, pace: Pace, events: Events) -> Events:
    """Fisher scoring of each event's time and log stretch, and EM for its strength."""
    event, spike, offset = nearby(activity, events, 1.25 * template.reach, template.member)
    unit = activity.excerpt.unit[spike]
    stretch, strength, shift = events.stretch, events.strength, np.zeros(len(events))
    slack = 4.5 * template.jitter + 0.25 * np.abs(template.lag)
    close = np.abs(offset / stretch[event] - template.lag[unit]) < slack[unit] + 2
    event, spike, offset, unit = event[close], spike[close], offset[close], unit[close]
    lag, jitter, size = template.lag[unit], template.jitter[unit], template.size[unit]
    mass, other = activity.background.mass[unit], activity.baseline(spike) + activity.known[spike]
    expected = expected_mass(activity, template)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(event, values, len(events))

    for blur in (0.07, 0.03, 0.0, 0.0):
        scale = stretch[event]
        width = np.maximum(np.hypot(jitter, blur * lag) * np.abs(scale), MIN_JITTER)
        due = lag * scale
        miss = offset - shift[event] - due
        bump = strength[event] * size * gaussian(miss, width)
        share = mass * bump / (bump + other)
        precision = share / width**2
        count, by_time, pull = total(share), total(precision) + 1e-9, total(precision * miss)
        strength = np.maximum(
            (count + _STRENGTH_SHAPE) / (expected + _STRENGTH_SHAPE), pace.weakest
        )
        if pace.continuous:
            cross = total(precision * due)
            by_stretch = total(precision * due**2) + 2 * count + _STRETCH_SD**-2
            push = total(precision * miss * (miss + due)) - count - np.log(stretch) / _STRETCH_SD**2
            step = (push - cross * pull / by_time) / (by_stretch - cross**2 / by_time)
            step = np.clip(step, -0.2, 0.2)
            stretch = np.clip(stretch * np.exp(step), 1 / MAX_STRETCH, MAX_STRETCH)
            pull = pull - cross * step
        shift = shift + pull / by_time
    bump = strength[event] * template.intensity(unit, offset - shift[event], stretch[event])
    events = replace(events, centre=events.centre + shift, stretch=stretch, strength=strength)
    return replace(
        events, score=total(mass * np.log1p(bump / other)) - _cost(events, expected, pace)
    )


def expected_mass(activity: Activity, template: Template) -> float:
    """The spikes in an event of strength 1, with bursts counted once."""
    return float((activity.background.mass * template.size)[template.member].sum())


def _cost(events: Events, expected: np.ndarray | float, pace: Pace) -> np.ndarray:
    prior = _STRENGTH_SHAPE * (events.strength - 1 - np.log(events.strength))
    return events.strength * expected + prior + pace.cost(events.stretch)


def _keep_apart(events: Events, duration: float) -> Events:
    """Of two events of one sequence that overlap, keep the better."""
    for _ in range(3):
        length = duration * np.abs(events.stretch)
        clash = np.diff(events.centre) < 0.45 * (length[1:] + length[:-1]) + 1
        rises = np.diff(events.score) > 0
        if not clash.any():
            break
        events = events[~(np.r_[clash & rises, False] | np.r_[False, clash & ~rises])]
    return events


def compete(
    activity: Activity, templates: list[Template], pace: Pace, found: list[Events]
) -> Events:
    """Best first, score each event on what better ones leave, and keep those that still pay."""
    events = Events.join([replace(own, sequence=own.sequence + k) for k, own in enumerate(found)])
    events = events[events.score > EVENT_COST]
    if len(events) < 2:
        return events
    events = events[np.argsort(-events.score, kind="stable")]
    links = link(activity, templates, events)
    order = np.argsort(links.spike * len(events) + links.event)
    event, spike, intensity = (column[order] for column in links)
    first = np.searchsorted(spike, spike)
    mass = activity.background.mass[activity.excerpt.unit[spike]]
    other = activity.baseline(spike) + activity.known[spike]
    expected = np.array([expected_mass(activity, template) for template in templates])
    costs, alive = _cost(events, expected[events.sequence], pace), np.ones(len(events), bool)
    for _ in range(3):
        running = np.r_[0, (intensity * alive[event]).cumsum()]
        ratio = intensity / (other + np.maximum(running[:-1] - running[first], 0))
        score = np.bincount(event, mass * np.log1p(ratio), len(events)) - costs
        alive = score > EVENT_COST
    events = replace(events, score=score)[alive]
    return events[np.argsort(events.centre, kind="stable")]


def pursue(
    activity: Activity, templates: list[Template], pace: Pace, device: torch.device
) -> Events:
    """The events of all templates, in time order."""
    found = [candidates(activity, t, pace, scan(activity, t, pace, device)) for t in templates]
    return compete(activity, templates, pace, found)
