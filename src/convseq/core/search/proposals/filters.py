"""Proposals from the convSeq loss, which weighs all units at once and not pair by pair."""

import numpy as np
import torch

from convseq.core.binned.ranges import split
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Events
from convseq.core.published.excerpt import cut, local_maxima
from convseq.core.published.filters import random_filters
from convseq.core.published.objective import Objective
from convseq.core.published.optimise import Discovery, Responder, optimise

STEPS = 30
_LEARNING_RATE = 0.3
_START_SPREAD = 0.1  # of the logits; nearly flat filters let the data choose
_BLOCK_WINDOWS = 6
_MOST_WINDOWS = 600  # in the sample, however few spikes they hold
_PEAKS = 15  # of each response, from which a chain starts
_ALIKE = 0.9  # the correlation above which two restarts ended in the same place


def from_filters(
    binned: BinnedSpikes, ranges: np.ndarray, how: Discovery, rng: np.random.Generator
) -> tuple[list[Events], np.ndarray]:
    """Fit restarts to an even sample of the ranges. Returns their peaks, and the loss history."""
    recording = binned.recording
    settings = how.settings
    pool = binned.step
    device = binned.device
    blocks = split(ranges, _BLOCK_WINDOWS * binned.width)
    windows = min(settings.sample_spikes / (binned.rate.sum() * binned.width), _MOST_WINDOWS)
    stride = max(round(np.diff(ranges).sum() / binned.width / windows), 1)
    excerpt = cut(recording, blocks[::stride], binned.width)
    width = round(binned.width / pool)
    # Each unit gets the same noise variance, but a handful of spikes is not blown up.
    weight = np.sqrt(binned.weight / (pool * (binned.rate + np.median(binned.rate) / 2)))
    respond = Responder(excerpt, weight[excerpt.unit], width, device, fill=True, pool=pool)
    tv_weight = how.tv_weight(binned.width) / pool**2
    shape = (settings.restarts, excerpt.n_units, width)
    filters = random_filters(
        how.filters, shape, rng, device, settings.gaussian_width, _START_SPREAD
    )
    objective = Objective(respond.observed, width, tv_weight, 0, device)
    rate = settings.learning_rate or _LEARNING_RATE
    loss = optimise(filters, respond, objective, range(how.steps), rate)
    with torch.no_grad():
        responses = respond(filters()).cpu().numpy()
    with np.errstate(all="ignore"):
        repeated = (np.tril(np.atleast_2d(np.corrcoef(responses)), -1) > _ALIKE).any(1)
    found = []
    for response in responses[~repeated]:
        peaks = local_maxima(np.where(respond.observed, response, -np.inf), width // 2, -np.inf)
        peaks = np.sort(peaks[np.argsort(-response[peaks])[:_PEAKS]])
        centres = excerpt.to_recording((peaks + 0.5) * pool)
        bounds = ranges[np.maximum(np.searchsorted(ranges[:, 0], centres, side="right") - 1, 0)]
        entry_times = centres[:, None] + (np.arange(width + 1) - width / 2) * pool
        found.append(Events(entry_times, bounds, response[peaks]))
    return found, loss.cpu().numpy()
