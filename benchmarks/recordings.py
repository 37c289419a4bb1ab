"""The real recordings, each with what is known of it apart from convseq. Times are in seconds.

docs/accuracy.md says where the files come from.
"""

from dataclasses import dataclass, field

import numpy as np
import pynwb
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d, label

import convseq


@dataclass
class Real:
    """Each of `truths` is the (n, 2) spans of one true sequence, with an event due in each."""

    trains: list
    window: float
    truths: list = field(default_factory=list)
    epochs: np.ndarray | None = None

    def detect(self, **options):
        options = {"window": self.window, "progress": False} | options
        return convseq.detect_sequences(self.trains, epochs=self.epochs, **options)


def animal(folder, name):
    """The trains in one of the .npz files, and its other arrays."""
    arrays = dict(np.load(folder / "animals" / f"{name}.npz"))
    ends = arrays["counts"].cumsum()
    return [
        arrays["times"][end - n : end] for end, n in zip(ends, arrays["counts"], strict=True)
    ], arrays


def track(trains, times, place, window):
    """A run leaves the outer 15% of the track at one end and reaches it at the other."""
    outer = np.abs(place - 0.5) >= 0.35
    times_there, far = times[outer], place[outer] > 0.5
    last = np.flatnonzero(far[1:] != far[:-1])
    runs = np.c_[times_there[last] - window / 4, times_there[last + 1] + window / 4]
    return Real(
        trains, window, [runs[far[last]], runs[~far[last]]], np.array([[times[0], times[-1]]])
    )


def bursts(trains, height, shortest, longest):
    """Spans of above-average summed firing that reach `height` SDs, smoothed over 15 ms."""
    spikes = np.concatenate(trains)
    edges = np.arange(spikes.min(), spikes.max() + 0.001, 0.001)
    rate = gaussian_filter1d(np.histogram(spikes, edges)[0] * 1.0, 15)
    runs = label(rate > rate.mean())[0]
    high = np.unique(runs[rate > rate.mean() + height * rate.std()])
    filled = np.maximum.accumulate(runs)
    starts = edges[np.searchsorted(filled, high)]
    lengths = np.bincount(runs)[high] * 0.001
    return np.c_[starts, starts + lengths][(lengths >= shortest) & (lengths <= longest)]


def everything(folder):
    """Each recording by name."""
    made = {}
    trains, known = animal(folder, "achilles")
    made["achilles"] = Real(trains, 6, [known["runs"]])
    for name in ("diba_a", "diba_b"):
        trains, known = animal(folder, name)
        made[name] = track(trains, known["position_t"], known["position"], 4)
    for name in ("rat_track", "rat_track_and_rest"):
        with pynwb.NWBHDF5IO(folder / f"{name}.nwb") as io:
            nwbfile = io.read()
            place = nwbfile.processing["behavior"]["Position"]["linear_position"]
            made[name] = track(
                list(nwbfile.units["spike_times"][:]), place.timestamps[:], place.data[:], 5
            )
    trains, known = animal(folder, "t_maze")
    made["t_maze"] = Real(trains, 6, [known["left"], known["right"]], known["pre_task_post"][1:2])
    matrix = loadmat(folder / "ca1_activity.mat")["neuronal_activity_mat"]
    place = (loadmat(folder / "ca1_position.mat")["position_per_frame"].ravel() - 1) / 23
    made["mouse CA1"] = track(
        [0.05 * np.flatnonzero(row) for row in matrix], 0.05 * np.arange(len(place)), place, 10
    )
    trains = animal(folder, "culture")[0]
    made["culture"] = Real(trains, 0.2, [bursts(trains, 2, 0.03, 1)])
    for name, window in (("odour", 0.3), ("motor", 1.2)):
        trains, known = animal(folder, name)
        made[name] = Real(trains, window, [known["trials"]], known["trials"])
    for name, window in (("retina", 6), ("head_direction", 3), ("entorhinal", 250)):
        made[name] = Real(animal(folder, name)[0], window)
    made["songbird"] = Real(list(convseq.load_spikes(folder / "songbird_spikes.txt").times), 0.8)
    return made


def routes(folder):
    """The recordings of mazes, tasks and stimuli."""
    rng, made = np.random.default_rng(0), {}
    for path in sorted((folder / "survey").glob("*.npz")):
        if any(name.startswith("truth_") for name in np.load(path)):
            made[path.stem] = surveyed(folder, path.stem, rng)
    return made


def surveyed(folder, name, rng):
    """One of those. Its file holds intervals in clock ticks."""
    arrays, trains = dict(np.load(folder / "survey" / f"{name}.npz")), []
    for end, count in zip(arrays["counts"].cumsum(), arrays["counts"], strict=True):
        ticks = arrays["gaps"][end - count : end].astype(float).cumsum()
        # Spikes that were published as counts are spread over their bins.
        ticks += rng.random(count) if arrays["binned"] else 0
        trains.append(np.sort(ticks) * arrays["tick"])
    truths = [spans for key, spans in arrays.items() if key.startswith("truth_")]
    return Real(trains, float(arrays["window"]), truths, arrays["epochs"])


def within(times, spans):
    """The span that holds each time, or -1."""
    last = np.searchsorted(spans[:, 0], times, side="right") - 1
    return np.where((last >= 0) & (times <= spans[last, 1]), last, -1)


def f1(peaks, spans):
    """A second event in one span is a false one."""
    return 2 * len(set(within(peaks, spans)) - {-1}) / (len(peaks) + len(spans))
