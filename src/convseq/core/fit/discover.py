"""Propose sequences with the convSeq loss, on coarse bins."""

from dataclasses import dataclass

import numpy as np
import torch

from convseq.core.kernel.timeline import local_maxima
from convseq.core.model.background import Activity
from convseq.core.model.templates import Events
from convseq.core.published.filters import random_filters
from convseq.core.published.objective import Objective
from convseq.core.published.optimise import Responder, optimise
from convseq.data.settings import Settings

_COARSE_WIDTH = 28  # bins per window; refinement brings back the fine timing
_SHARPENING_ROUNDS = 20
STEPS = 30
LEARNING_RATE = 0.3


@dataclass(frozen=True)
class Discovery:
    """How to run the convSeq loss."""

    filters: str
    steps: int
    settings: Settings


def discover(
    activity: Activity, how: Discovery, rng: np.random.Generator, device: torch.device
) -> tuple[list[Events], np.ndarray]:
    """Fit restarts to the unexplained spikes. Returns each one's peaks, and the loss history."""
    excerpt, background, settings = activity.excerpt, activity.background, how.settings
    pool = max(round(background.width / _COARSE_WIDTH), 1)
    width = max(round(background.width / pool), 2)
    # Each unit gets the same noise variance, but a handful of spikes is not blown up.
    rate = background.rate + 0.5 * np.median(background.rate)
    weight = np.sqrt(background.mass / (rate * pool))[excerpt.unit] * activity.unexplained()
    weight /= np.maximum(activity.gain_at(excerpt.time), 0.3)
    respond = Responder(excerpt, weight, width, device, fill=True, pool=pool)
    tv_weight = (width / 20) ** 2 if settings.tv_weight is None else settings.tv_weight / pool**2
    objective = Objective(respond.observed, width, tv_weight, 0, device)
    shape = (settings.restarts, excerpt.n_units, width)
    filters = random_filters(how.filters, shape, rng, device, settings.gaussian_width, spread=0.1)
    learning_rate = settings.learning_rate or LEARNING_RATE
    loss = optimise(filters, respond, objective, range(how.steps), learning_rate)
    with torch.no_grad():
        responses = _sharpen(respond, filters()).cpu().numpy()
    seeds: list[Events] = []
    for index, response in enumerate(responses):
        # Restarts often end in the same place.
        if any(
            np.corrcoef(response, other)[0, 1] > 0.95
            for other in responses[:index]
            if other.any() and response.any()
        ):
            continue
        floor = min(2.5, np.quantile(response[respond.observed], 0.98))
        peaks = local_maxima(np.where(respond.observed, response, -np.inf), width // 3, floor)
        peaks = np.sort(peaks[np.argsort(-response[peaks])[:200]])
        if len(peaks) > 10:
            peaks = peaks[response[peaks] > 0.5 * np.sort(response[peaks])[-10]]
        seeds.append(Events.at((peaks + 0.5) * pool - 0.5))
    return seeds, loss.cpu().numpy()


def _sharpen(respond: Responder, filters: torch.Tensor) -> torch.Tensor:
    """Make the filters sparse over units, and return their responses in SDs.

    The loss gives every unit a full row, so non-members drown a small sequence. Each round here
    averages the spikes around high responses and keeps only what stands out. Clipping the
    response stops one chance coincidence from taking over.
    """
    count, _, width = filters.shape
    lags = torch.arange(width, dtype=torch.float32, device=filters.device)
    smooth = (-0.5 * ((lags[:, None] - lags) / 1.6).square()).clamp(min=-30).exp()
    mask = torch.as_tensor(respond.observed.astype(np.float32), device=filters.device)
    n_observed = float(respond.observed.sum())
    # Chance peaks grow with the length of the data. Every third restart looks for rare events.
    ceiling = 2.5 + 0.6 * max(float(np.log(n_observed / width / 60)), 0)
    floors = np.where(np.arange(count) % 3 == 2, ceiling - 1.8, 0).astype(np.float32)
    floor = torch.as_tensor(floors, device=filters.device)[:, None]

    def standardise(values: torch.Tensor) -> torch.Tensor:
        centred = (values - (values * mask).sum(1, keepdim=True) / n_observed) * mask
        return centred / (centred.square().sum(1, keepdim=True) / n_observed + 1e-20).sqrt()

    def normalise(weights: torch.Tensor) -> torch.Tensor:
        return weights / (weights.square().sum((1, 2), keepdim=True) + 1e-20).sqrt()

    filters = normalise((filters - filters.amin(-1, keepdim=True)) @ smooth)
    for _ in range(_SHARPENING_ROUNDS):
        with torch.enable_grad():
            responses = respond(filters.requires_grad_())
        high = standardise(standardise(responses.detach()).clamp(max=ceiling).maximum(floor))
        average = torch.autograd.grad(responses, filters, high)[0] @ smooth
        # Units outside the sequence set the noise level; a mean of squares would count members.
        noise = 1.25 * average.abs().mean((1, 2), keepdim=True)
        bar = (1.5 * noise).minimum(0.3 * average.amax((1, 2), keepdim=True))
        filters = normalise(filters.detach() + normalise((average - bar).relu()))
    return standardise(respond(filters))
