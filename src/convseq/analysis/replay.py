"""Scan for a fit's sequences at other speeds, and again with the units' names shuffled."""

from dataclasses import replace
from functools import partial

import numpy as np

from convseq.analysis.scan import Candidates, Scanning, with_events
from convseq.core.kernel.runner import choose_device
from convseq.core.kernel.timeline import Recording
from convseq.core.model.timing import Template
from convseq.core.scan.replay import Replays, find_replays
from convseq.data.alignment import PHASES
from convseq.data.options import Options
from convseq.data.result import Result

_REPLAY_SECONDS = np.geomspace(0.6, 0.05, 6)  # how long a sequence lasts at speeds="replay"
_CONTROLS = 3


def speeds_for(options: Options, duration: float) -> np.ndarray:
    """The speeds at which to look for a sequence that lasts `duration` seconds."""
    if options.speeds != "replay":
        return np.array(options.speeds)
    speeds = [float(f"{speed:.3g}") for speed in duration / _REPLAY_SECONDS]
    return np.r_[np.negative(speeds[::-1]), speeds]


def scan_replays(fit: Result, templates: dict[int, Template], job: Scanning) -> Result:
    """Add to a fit its events at the options' speeds."""
    sequences, recording = fit.sequences, job.recording
    wanted = [k for k in templates if sequences["significant"][k]]
    tasks = [
        (templates[k], speeds_for(job.options, sequences["duration"][k]), shuffle)
        for shuffle in range(_CONTROLS + 1)
        for k in wanted
    ]
    job.runner.say("Scanning, and again with the units' names shuffled")
    scans = job.runner.map(partial(_scan, recording, job.options, job.runner.device_name), tasks)
    pool, rows = job.response_rows()
    responses, found = np.zeros((len(rows), len(sequences)), np.float32), {}
    for k, own in zip(wanted, scans, strict=False):
        first, last = np.searchsorted(rows, own.spans.T, side="right")
        for start, stop, score in zip(first - 1, last, own.score, strict=True):
            responses[start:stop, k] = np.maximum(responses[start:stop, k], score)
        bounds = recording.epochs[
            np.searchsorted(recording.epochs[:, 1], own.spans[:, 0], side="right")
        ]
        slots = max(len(own.spans), 1)
        found[k] = Candidates(
            own.times, bounds, own.score, own.speed, own.strength, own.null, slots
        )
    by_chance = sum(np.isfinite(own.speed).sum() for own in scans[len(wanted) :]) / _CONTROLS
    control = {"shuffles": _CONTROLS, "mean_events": float(by_chance)}
    fit = replace(fit, parameters=fit.parameters | {"shuffled_names": control})
    return with_events(fit, job, found, pool, responses)


def _scan(
    recording: Recording, options: Options, device: str, task: tuple[Template, np.ndarray, int]
) -> Replays:
    template, speeds, shuffle = task
    rng = np.random.default_rng([options.seed, shuffle, *template.chain.units])
    if shuffle:
        units = rng.permutation(recording.n_units)[template.chain.units]
        template = replace(template, chain=replace(template.chain, units=units))
    surrogates = options.settings.surrogates
    return find_replays(
        recording, template, speeds, PHASES, options.alpha, surrogates, rng, choose_device(device)
    )
