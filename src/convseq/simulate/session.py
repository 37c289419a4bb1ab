"""A whole session in a T-maze: rest, the task with its trials and position, and rest again."""

from dataclasses import replace

import numpy as np
import pandas as pd

from convseq.data.behaviour import TIMES, Behaviour
from convseq.simulate.recordings import Simulation, maze

_TRIALS, _ERRORS = 40, 0.15  # the animal should alternate, and this often does not
_REST, _BURSTS = 300.0, 150  # seconds of each rest, and its bursts
_RUN, _REPLAY = 3.0, 0.2  # seconds
_STEM = 100.0  # cm, as is each arm
_TRACKING = 30.0  # Hz


def maze_session(*, replays: tuple[int, int] = (40, 15), seed: int = 0) -> Simulation:
    """40 trials of alternation in a T-maze, between two rests of 300 s with 150 bursts each.

    The epochs are named "pre", "task" and "post". The trials have a column "turn", and the position
    is in cm. The cells are those of :func:`maze`, with units 4 and 11 as splitters.

    Parameters
    ----------
    replays
        The bursts after the task that replay the left route, and the right. The other bursts have
        the same cells in no order. Only the runs are listed among the events.
    seed
        Seeds every random draw.

    Returns
    -------
    Simulation
    """
    rng = np.random.default_rng([seed, 1])
    turns = np.cumsum(rng.random(_TRIALS) > _ERRORS) % 2
    task = maze(turns.tolist(), durations=(_RUN, _RUN), splitters=[4, 11], seed=seed)
    seconds = task.spikes.epochs[-1, 1]
    edges = np.cumsum([0, _REST, seconds, _REST])
    trains = [[own + _REST] for own in task.spikes.times]
    for start, counts in (edges[0], (0, 0)), (edges[2], replays):
        _add_rest(trains, task.units, start, counts, rng)
    events = task.events.assign(peak_time=task.events["peak_time"] + _REST)
    spans = events[["peak_time"]].to_numpy() + np.outer(_RUN / events["speed"], [-0.5, 0.5])
    trials = pd.DataFrame(spans, columns=TIMES).assign(turn=np.where(turns, "right", "left"))
    spikes = replace(
        task.spikes,
        times=tuple(np.sort(np.concatenate(own)) for own in trains),
        epochs=edges[None, [0, -1]],
        named_epochs={
            name: edges[None, n : n + 2] for n, name in enumerate(("pre", "task", "post"))
        }
        | {"trials": spans},
        _behaviour=Behaviour({"position (cm)": _position(spans, turns, rng)}, {"trials": trials}),
    )
    return replace(task, spikes=spikes, events=events)


def _add_rest(
    trains: list[list[np.ndarray]],
    units: pd.DataFrame,
    start: float,
    replays: tuple[int, int],
    rng: np.random.Generator,
) -> None:
    for train in trains:
        train.append(start + rng.uniform(0, _REST, rng.poisson(0.3 * _REST)))
    routes = np.r_[np.repeat([0, 1], replays), rng.integers(2, size=_BURSTS - sum(replays))]
    middles = start + _REST * (rng.permutation(_BURSTS) + rng.uniform(0.3, 0.7, _BURSTS)) / _BURSTS
    for index, (route, middle) in enumerate(zip(routes, middles, strict=True)):
        cells = units[units["sequence"] == route]
        places = (cells["latency"].to_numpy() / _RUN - 0.5) * rng.choice([-1, 1])
        places = places if index < sum(replays) else rng.permutation(places)
        for unit, place in zip(cells["unit_id"], places, strict=True):
            trains[unit].append(middle + _REPLAY * rng.normal(place, 0.05, rng.poisson(0.9)))


def _position(
    spans: np.ndarray, turns: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The animal is tracked during its runs, and is carried back between them."""
    clocks = [np.arange(start - 0.5, stop + 0.5, 1 / _TRACKING) for start, stop in spans]
    places = []
    for clock, span, turn in zip(clocks, spans, turns, strict=True):
        along = np.interp(clock, span, [0, 2 * _STEM])
        places.append(np.c_[(2 * turn - 1) * np.maximum(along - _STEM, 0), along.clip(0, _STEM)])
    return np.concatenate(clocks), rng.normal(np.concatenate(places), 1)
