"""The synthetic experiments of Koshkin & Fukai (2024), with their time steps taken as 50 ms.

The paper shuffles a CA1 recording for its background. Here it is Poisson spiking of the same
size and mean rate, so that nothing has to be downloaded.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from convseq.errors import ConvSeqError
from convseq.simulate.recordings import Planted, Simulation, plant, t_maze

_STEP = 0.05
_UNITS, _STEPS, _RATE = 452, 18_137, 0.0414

EXPERIMENTS = (
    "one_sequence",
    "shared_units",
    "bidirectional",
    "time_warped",
    "two_speeds",
    "t_maze",
    "overlapping",
)
"""The names that :func:`experiment` takes."""


def _in_paper_background(
    sequences: list[Planted], seed: int, window: int = 200, overlap: bool = False
) -> Simulation:
    relabel = np.random.default_rng([seed, 1]).permutation(_UNITS)
    shuffled = [replace(s, units=relabel[list(s.units)].tolist()) for s in sequences]
    made = plant(
        shuffled,
        n_units=_UNITS,
        duration=_STEPS * _STEP,
        rate=_RATE,
        rate_spread=0.8,
        overlap=overlap,
        seed=seed,
    )
    return replace(made, window=window * _STEP)


def _one(
    seed: int, length: int = 80, interval: int = 400, jitter: int = 10, dropout: float = 0.2
) -> Simulation:
    return _in_paper_background(
        [Planted(range(length), length * _STEP, _STEPS // interval, jitter * _STEP, dropout)], seed
    )


def experiment(name: str, *, seed: int = 0) -> Simulation:
    """One of the paper's synthetic recordings.

    Parameters
    ----------
    name
        One of `EXPERIMENTS`. "overlapping" has two sequences that may overlap in time, and is
        the one that the paper fits with too large a K, of 4.
    seed
        Seeds every random draw.

    Returns
    -------
    Simulation
    """
    hundred = Planted(range(100), 100 * _STEP, 22, 10 * _STEP)
    match name:
        case "one_sequence":
            return _one(seed)
        case "shared_units":
            return _in_paper_background([hundred, replace(hundred, units=range(50, 150))], seed)
        case "bidirectional":
            return _in_paper_background([hundred, replace(hundred, units=range(99, -1, -1))], seed)
        case "overlapping":
            return _in_paper_background(
                [hundred, replace(hundred, units=range(100, 200))], seed, overlap=True
            )
        case "time_warped":
            three = [
                Planted(range(first, first + 80), 80 * _STEP, 20, 10 * _STEP)
                for first in (0, 80, 160)
            ]
            return _in_paper_background(
                [replace(three[0], stretches=(0.6, 1.0, 1.8, 2.2)), *three[1:]], seed
            )
        case "two_speeds":
            return _in_paper_background(
                [Planted(range(160), 160 * _STEP, 24, 15 * _STEP, stretches=(1.0, 3.0))], seed, 600
            )
        case "t_maze":
            return t_maze(seed=seed)
    raise ConvSeqError(f"There is no experiment {name!r}. Choose one of {', '.join(EXPERIMENTS)}.")


def one_sequence_grid(*, seed: int = 0) -> Iterator[tuple[dict[str, float], Simulation]]:
    """The paper's 3 x 3 grid for one sequence of 80 units.

    Parameters
    ----------
    seed
        Seeds the first recording; each later one adds 1.

    Yields
    ------
    dict, Simulation
        The mean ``interval`` between events and the ``jitter``, in seconds, and the recording.
    """
    for index, (interval, jitter) in enumerate(product((400, 600, 800), (10, 20, 30))):
        yield (
            {"interval": interval * _STEP, "jitter": jitter * _STEP},
            _one(seed + index, 80, interval, jitter),
        )


def accuracy_grid(*, seed: int = 0) -> Iterator[tuple[dict[str, float], Simulation]]:
    """The paper's grid of 81 recordings. The dropouts and lengths, which it omits, are ours.

    Parameters
    ----------
    seed
        Seeds the first recording; each later one adds 1.

    Yields
    ------
    dict, Simulation
        ``dropout``, ``interval`` (seconds), ``length`` (units) and ``jitter`` (seconds), and the
        recording.
    """
    levels = product((0.2, 0.3, 0.4), (400, 600, 800), (40, 60, 80), (10, 20, 30))
    for index, (dropout, interval, length, jitter) in enumerate(levels):
        condition = {
            "dropout": dropout,
            "interval": interval * _STEP,
            "length": length,
            "jitter": jitter * _STEP,
        }
        yield condition, _one(seed + index, length, interval, jitter, dropout)
