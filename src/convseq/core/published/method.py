"""The method of Koshkin & Fukai (2024): their loss, optimiser and threshold."""

from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import max_pool1d

from convseq.core.binned.recording import Recording
from convseq.core.published.excerpt import Excerpt, cut, local_maxima
from convseq.core.published.filters import random_filters
from convseq.core.published.objective import Objective
from convseq.core.published.optimise import Discovery, Responder, optimise
from convseq.core.runtime.runner import Runner

STEPS = 400
LEARNING_RATE = 0.1
_NULL_FILTERS = 1000
_NULL_SDS = 4
_STOP_CHECKS = 10  # steps between checks for early stopping, each of which waits for the device


class Detections(NamedTuple):
    """(K, T) responses on the recording's bins, and each filter's peaks above the threshold."""

    responses: np.ndarray
    threshold: float
    peaks: list[np.ndarray]


def _prepare(recording: Recording, width: int, device: torch.device) -> tuple[Excerpt, Responder]:
    excerpt = cut(recording, recording.epochs, width)
    # One epoch is padded with zeros, as in the paper. Between several, zeros would be a pattern.
    return excerpt, Responder(excerpt, None, width, device, fill=len(excerpt.pieces) > 1)


def fit_published(
    recording: Recording, width: int, n_filters: int, how: Discovery, seed: int, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """The (K, N, M) filters and the loss history."""
    settings, device = how.settings, runner.device
    excerpt, respond = _prepare(recording, width, device)
    shape, rng = (n_filters, recording.n_units, width), np.random.default_rng(seed)
    filters = random_filters(how.filters, shape, rng, device, settings.gaussian_width)
    tv_weight = how.tv_weight(width)
    objective = Objective(respond.observed, width, tv_weight, settings.diversity_weight, device)
    wanted = settings.stop_after_peaks
    level = threshold(excerpt, width, how, seed) if wanted else np.inf

    def enough_peaks(step: int, responses: torch.Tensor) -> bool:
        if not wanted or not step or step % _STOP_CHECKS:
            return False
        tops = max_pool1d(responses[None], 2 * (width // 2) + 1, 1, width // 2)[0]
        return bool((((responses == tops) & (responses >= level)).sum(1) >= wanted).all())

    steps = runner.counting(how.steps, "Fitting")
    rate = settings.learning_rate or LEARNING_RATE
    loss = optimise(filters, respond, objective, steps, rate, enough_peaks)
    with torch.no_grad():
        progress = 1.0 if len(loss) == how.steps else len(loss) / how.steps
        return filters(progress).cpu().numpy(), loss.cpu().numpy()


def detect_peaks(
    recording: Recording, filters: np.ndarray, how: Discovery, seed: int, device: torch.device
) -> Detections:
    """Respond with fixed filters, and keep peaks that are the highest within half a window."""
    width = filters.shape[2]
    excerpt, respond = _prepare(recording, width, device)
    level = threshold(excerpt, width, how, seed)
    responses = respond(torch.tensor(filters, device=device)).cpu().numpy()
    masked = np.where(respond.observed, responses, -np.inf)
    peaks = [excerpt.to_recording(local_maxima(row, width // 2, level)) for row in masked]
    return Detections(responses[:, respond.observed], level, peaks)


def threshold(excerpt: Excerpt, width: int, how: Discovery, seed: int) -> float:
    """Mean + 4 SD of the responses of random filters, without convolving any.

    Rows are drawn independently, so the variance has two parts: that of the mean row's response
    over time, and the rows' covariance summed over pairs of spikes of the same unit.
    """
    cpu, rng = torch.device("cpu"), np.random.default_rng([seed, 1])
    shape = (_NULL_FILTERS, min(excerpt.n_units, 8), width)
    with torch.no_grad():
        drawn = random_filters(how.filters, shape, rng, cpu, how.settings.gaussian_width)()
    rows = drawn.flatten(0, 1).numpy().astype(np.float64)
    mean_row = rows.mean(0)
    power = np.abs(np.fft.rfft(rows - mean_row, 2 * width)) ** 2
    covariance = np.fft.irfft(power.mean(0))[:width]
    respond = Responder(excerpt, None, width, cpu, fill=len(excerpt.pieces) > 1)
    mean_filter = torch.as_tensor(mean_row, dtype=torch.float32).expand(1, excerpt.n_units, -1)
    mean_response = respond(mean_filter)[0].numpy()[respond.observed].astype(np.float64)

    keys = np.sort(excerpt.unit * (excerpt.length + width) + excerpt.time)
    paired, first, apart = len(keys) * covariance[0], np.arange(len(keys)), 1
    while len(first := first[first + apart < len(keys)]):
        gaps = keys[first + apart] - keys[first]
        paired += 2 * covariance[gaps[gaps < width]].sum()
        first, apart = first[gaps < width], apart + 1
    variance = mean_response.var() + max(paired, 0) / excerpt.n_observed
    return float(mean_response.mean() + _NULL_SDS * np.sqrt(variance))
