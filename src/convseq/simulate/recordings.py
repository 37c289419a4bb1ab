"""Simulated recordings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.data.settings import positive_number, whole_number
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError


@dataclass(frozen=True)
class Planted:
    """A sequence to plant.

    Parameters
    ----------
    units
        The members, in firing order.
    duration
        Seconds from the first member to the last; 0 makes an unordered burst.
    n_events
        How often it occurs.
    jitter
        SD of each spike's time, in seconds.
    dropout
        The probability that a member is silent in an event.
    stretches
        Each event's duration is multiplied by one of these, drawn at random.
    """

    units: Sequence[int]
    duration: float
    n_events: int
    jitter: float
    dropout: float = 0.2
    stretches: Sequence[float] = (1.0,)


@dataclass(frozen=True, eq=False)
class Simulation:
    """A recording and the truth about it.

    Attributes
    ----------
    spikes
        The source to analyse.
    window
        A window that suits it, in seconds.
    events
        ``sequence``, ``peak_time`` (the middle, in seconds) and ``speed`` of each planted event.
    units
        ``sequence``, ``unit_id`` and ``latency`` (seconds) of each member.
    """

    spikes: Spikes
    window: float
    events: pd.DataFrame
    units: pd.DataFrame

    def to_nwb(self, path: str | Path) -> None:
        """Save the spikes as a new NWB file, with any trials, position and named epochs.

        Parameters
        ----------
        path
            The file to make; it must not exist.
        """
        from convseq.adapters.nwb.simulated import save_recording

        save_recording(self.spikes, Path(path))


def plant(
    sequences: Sequence[Planted],
    *,
    n_units: int = 100,
    duration: float = 600.0,
    rate: float = 1.0,
    rate_spread: float = 0.7,
    overlap: bool = False,
    seed: int = 0,
) -> Simulation:
    """Plant sequences in Poisson spiking.

    Parameters
    ----------
    sequences
        What to plant; none gives a recording with no structure.
    n_units
        The number of units; their ids run from 0.
    duration
        The recording's length in seconds.
    rate, rate_spread
        The mean background rate in Hz, and the SD of its logarithm across units.
    overlap
        Whether events of different sequences may overlap in time.
    seed
        Seeds every random draw.

    Returns
    -------
    Simulation
    """
    rng, duration = np.random.default_rng(seed), positive_number("duration", duration)
    trains = _background(rng, whole_number("n_units", n_units), duration, rate, rate_spread)
    longest = max(
        (s.duration * max(s.stretches) + 6 * s.jitter for s in sequences), default=duration / 100
    )
    counts = [s.n_events for s in sequences]
    if overlap:
        slots = [_spaced(rng, count, duration, longest) for count in counts]
    else:
        slots = np.split(
            rng.permutation(_spaced(rng, sum(counts), duration, longest)), np.cumsum(counts)[:-1]
        )
    events: list[tuple[int, float, float]] = []
    units: list[tuple[int, int, float]] = []
    for k, (planted, middles) in enumerate(zip(sequences, slots, strict=False)):
        if not all(0 <= unit < n_units for unit in planted.units):
            raise ConvSeqError(f"Sequence {k} has units outside 0 to {n_units - 1}. Raise n_units.")
        stretch = rng.choice(planted.stretches, len(middles))
        latency = np.linspace(0, planted.duration, len(planted.units))
        for unit, lag in zip(planted.units, latency - planted.duration / 2, strict=True):
            times = rng.normal(middles + lag * stretch, planted.jitter)
            trains[unit].append(times[rng.random(len(times)) >= planted.dropout])
        events += zip([k] * len(middles), middles, 1 / stretch, strict=True)
        units += zip([k] * len(latency), planted.units, latency, strict=True)
    return _assemble(trains, duration, 1.2 * longest, events, units)


def run_and_replay(
    *, n_replays: int = 40, n_bursts: int = 40, speed: float = 12.0, seed: int = 0
) -> Simulation:
    """Place cells on a track for 300 s, then 300 s of rest with replay and unordered bursts.

    30 of 50 units have fields, and a run takes 3 s. The epochs are named "run" and "rest".

    Parameters
    ----------
    n_replays
        Replays at rest, alternately forward and reverse.
    n_bursts
        Bursts of the same cells in no order. They are not listed among the events.
    speed
        How many times faster replay is than running.
    seed
        Seeds every random draw.

    Returns
    -------
    Simulation
    """
    rng = np.random.default_rng(seed)
    trains, cells, lags = (
        _background(rng, 50, 600, 0.4, 0.7),
        rng.permutation(50)[:30],
        np.linspace(-1.5, 1.5, 30),
    )
    rest = rng.permutation(300 + _spaced(rng, n_replays + n_bursts, 300, 1.5))
    events = [(0, middle, 1.0) for middle in _spaced(rng, 25, 300, 7)]
    events += [(0, middle, speed * (-1) ** index) for index, middle in enumerate(rest[:n_replays])]
    for index, (_, middle, pace) in enumerate(
        [*events, *((0, middle, speed) for middle in rest[n_replays:])]
    ):
        order = lags if index < len(events) else rng.permutation(lags)
        for unit, lag in zip(cells, order, strict=True):
            trains[unit].append(
                middle + rng.normal(lag, 0.2, rng.poisson(3.0 if pace == 1 else 0.9)) / pace
            )
    named = {"run": np.array([[0.0, 300.0]]), "rest": np.array([[300.0, 600.0]])}
    return _assemble(
        trains,
        600,
        4.5,
        events,
        [(0, u, lag + 1.5) for u, lag in zip(cells, lags, strict=True)],
        named,
    )


def t_maze(*, seed: int = 0) -> Simulation:
    """The paper's T-maze: 169 place cells tile a 1.3 m square, and runs turn left or right.

    A 5 s run starts every 15 s for 300 s. In each 50 ms one cell fires, drawn by its 2D field
    (SD 10 cm). The two turns are two sequences that share the stem.

    Parameters
    ----------
    seed
        Seeds every random draw.

    Returns
    -------
    Simulation
    """
    rng = np.random.default_rng(seed)
    trains, clock = _background(rng, 169, 300, 0.04, 0.5), np.arange(100) * 0.05
    fields = np.stack(np.meshgrid(*[np.arange(5, 130, 10)] * 2), -1).reshape(-1, 2)
    along, sides = np.linspace(0, 170, len(clock)), rng.permutation(np.arange(20) % 2)
    events, units = [], []
    for k in (0, 1):
        path = np.c_[65 + (2 * k - 1) * np.maximum(along - 110, 0), 5 + np.minimum(along, 110)]
        drive = np.exp(-((path[:, None] - fields) ** 2).sum(2) / 200)
        drive /= drive.sum(1, keepdims=True)
        for start in 5 + 15.0 * np.flatnonzero(sides == k):
            for time, chances in zip(clock, drive, strict=True):
                trains[rng.choice(169, p=chances)].append(rng.normal(start + time, 0.1, 1))
            events.append((k, start + 2.5, 1.0))
        units += [
            (k, int(unit), clock @ drive[:, unit] / drive[:, unit].sum())
            for unit in np.flatnonzero(drive.sum(0) > 0.25)
        ]
    return _assemble(trains, 300, 7.5, events, units)


def maze(
    routes: Sequence[int] = (0, 1) * 20,
    *,
    durations: Sequence[float] | None = None,
    splitters: Sequence[int] = (),
    seed: int = 0,
) -> Simulation:
    """Runs along one stem, and then along one of several arms. A run starts every 12 s or so.

    Units 0 to 19 tile the stem, which is the first half of a run. Then 12 units tile each arm.
    The runs vary in pace, and a slow run has more spikes.

    Parameters
    ----------
    routes
        The arm of each run in turn, numbered from 0.
    durations
        The seconds that a run on each route typically takes; by default 3.
    splitters
        Units of the stem that fire twice as much on route 0, and a fifth as much on the others.
    seed
        Seeds every random draw.

    Returns
    -------
    Simulation
    """
    rng, n_arms = np.random.default_rng(seed), max(routes) + 1
    places = np.r_[np.arange(20) / 40, np.tile(np.linspace(0.53, 1, 12), n_arms)]
    arm = np.r_[np.full(20, -1), np.arange(n_arms).repeat(12)]
    typical = np.full(n_arms, 3.0) if durations is None else np.array(durations, float)
    total, peaks = 12.0 * (len(routes) + 1), rng.uniform(4, 12, len(places))
    trains, events = _background(rng, len(places), total, 0.3, 0.6), []
    for route, middle in zip(routes, _spaced(rng, len(routes), total, 9), strict=True):
        seconds = typical[route] * rng.lognormal(0, 0.15)
        rates = peaks * np.isin(arm, [-1, route]) * rng.gamma(6, 1 / 6, len(places))
        rates[list(splitters)] *= 0.2 if route else 2
        for unit, count in enumerate(rng.poisson(0.1 * seconds * rates)):
            trains[unit].append(middle + seconds * rng.normal(places[unit] - 0.5, 0.04, count))
        events.append((route, middle, typical[route] / seconds))
    units = [
        (route, int(unit), typical[route] * places[unit])
        for route in range(n_arms)
        for unit in np.flatnonzero(np.isin(arm, [-1, route]))
    ]
    return _assemble(trains, total, 1.5 * typical.max(), events, units)


def _background(
    rng: np.random.Generator, n_units: int, duration: float, rate: float, spread: float
) -> list[list[np.ndarray]]:
    rates = positive_number("rate", rate, or_zero=True) * rng.lognormal(
        -(spread**2) / 2, spread, n_units
    )
    return [[rng.uniform(0, duration, count)] for count in rng.poisson(rates * duration)]


def _spaced(rng: np.random.Generator, count: int, duration: float, gap: float) -> np.ndarray:
    """Sorted random times, at least `gap` from each other and from the ends."""
    spare = duration - gap * (count + 1)
    if spare < 0:
        raise ConvSeqError(
            f"{count} events of {gap:g} s do not fit in {duration:g} s. Raise duration."
        )
    return (gap + spare * rng.dirichlet(np.ones(count + 1))).cumsum()[:-1]


def _assemble(
    trains: list[list[np.ndarray]],
    duration: float,
    window: float,
    events: Sequence[tuple[int, float, float]],
    units: Sequence[tuple[int, int, float]],
    named: dict[str, np.ndarray] | None = None,
) -> Simulation:
    joined = (np.sort(np.concatenate(parts)) for parts in trains)
    spikes = make_spikes(
        (t[(t >= 0) & (t < duration)] for t in joined),
        epochs=np.array([[0, duration]]),
        named_epochs=named or {},
    )
    table = pd.DataFrame(events, columns=["sequence", "peak_time", "speed"]).sort_values(
        "peak_time", ignore_index=True
    )
    return Simulation(
        spikes, window, table, pd.DataFrame(units, columns=["sequence", "unit_id", "latency"])
    )
