"""Expectation-maximisation. Each function takes frozen values, and returns new ones."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convseq.core.binned.counts import Counts
from convseq.core.binned.holdout import FOLDS
from convseq.core.binned.ranges import grouped
from convseq.core.binned.spikes import LEAST_WEIGHT
from convseq.core.hmm.background import (
    BURST_STEPS,
    SMOOTHING,
    initial_statistics,
    smoothed_statistics,
)
from convseq.core.hmm.decoding import Path, decode
from convseq.core.hmm.emissions import Baseline, emission_table
from convseq.core.hmm.inference import Posterior, infer, sparse
from convseq.core.hmm.model import Model, Parameters, maximise
from convseq.core.hmm.transitions import LinkCounts
from convseq.core.runtime.devices import floats, sparse_product
from convseq.core.runtime.threads import checkpoint

_MOST_NATS = 3.0  # per step; beta tempers the likelihood of richer data down to this
_PRIOR_TIME = 0.1  # of the time, at the mean rates, that is added to the time outside events


@dataclass(frozen=True)
class Fit:
    """The `posterior` of `counts` under `parameters`, and the `model` that it gives in turn."""

    counts: Counts
    parameters: Parameters
    posterior: Posterior
    path: Path
    model: Model


def em(model: Model, counts: Counts, iterations: int = 1, smoothing: float = SMOOTHING) -> Fit:
    """Alternate the M-step and the E-step. `smoothing` is the background's, in steps.

    With none, the background holds the events too, and so says nothing of the baseline.
    """
    for _ in range(iterations):
        checkpoint()
        model = _with_baseline(model, counts) if smoothing else model
        parameters = maximise(model, counts.device)
        posterior = e_step(parameters, len(model.chains), counts)
        model = _with_statistics(model, counts, posterior, smoothing)
    return Fit(counts, parameters, posterior, decode(posterior, model.sizes, counts.firsts), model)


def e_step(parameters: Parameters, n_chains: int, counts: Counts) -> Posterior:
    emission = partial(counts.times, parameters.table)
    return infer(emission, parameters.transitions, n_chains, counts.firsts, counts.device)


def _with_baseline(model: Model, counts: Counts) -> Model:
    """The baseline is each unit's rate outside events, which no sequence raises."""
    totals, prior = model.background.sum((0, 1)), _PRIOR_TIME * len(counts)
    rate = (totals[:-1] + prior * counts.mean) / (totals[-1] + prior)
    return replace(model, baseline=model.baseline._replace(rate=rate.astype(np.float32)))


def _with_statistics(model: Model, counts: Counts, posterior: Posterior, smoothing: float) -> Model:
    """The model with the expected counts of a posterior."""
    edges = np.array([0, *model.sizes]).cumsum().tolist()
    statistics = counts.statistics(*posterior.chains, edges[-1])
    chains = []
    for chain, first, end in zip(model.chains, edges, edges[1:], strict=False):
        # The last two states cannot make every move, so moves from them are not counted.
        moves = [posterior.along[move, first + move : end - 2 + move].sum() for move in range(3)]
        chains.append(replace(chain, counts=statistics[:, first:end], moves=np.array(moves)))
    steps = np.ones(len(counts), np.float32) @ posterior.background
    links = LinkCounts.expected(posterior.links, posterior.along[0, edges[-1] :], steps)
    background = smoothed_statistics(counts, posterior.background, smoothing)
    return Model(tuple(chains), background, links, model.baseline)


def background_model(counts: Counts, baseline: Baseline) -> Model:
    """A model with no chains, before EM."""
    statistics = initial_statistics(counts, baseline.weight)
    return Model((), statistics, LinkCounts.empty(statistics.shape[1]), baseline)


def fit_background(counts: Counts, weight: np.ndarray) -> Model:
    """The fitted model with no chains, from which every search and scan starts."""
    model = background_model(counts, Baseline(counts.mean, weight.astype(np.float32)))
    return em(reweighted(em(model, counts, 2)), counts).model


def reweighted(fit: Fit) -> Model:
    """The model with new w, from the Fano factors of its residuals, and a new beta."""
    counts, baseline, ratios = fit.counts, fit.model.baseline, fit.parameters.ratios
    background = sparse(fit.posterior.background, fit.model.background.shape[1])
    background = background._replace(states=background.states + sum(fit.model.sizes))
    steps, states, shares = map(np.concatenate, zip(fit.posterior.chains, background, strict=True))
    shares /= np.bincount(steps, shares)[steps]

    seen = counts.pooled(BURST_STEPS)
    order, starts = grouped(steps // BURST_STEPS, len(seen) + 1)
    rows = counts.fold[steps] * ratios.shape[1] + states
    rates = floats(ratios.reshape(FOLDS * ratios.shape[1], -1) * baseline.rate, counts.device)
    expected = sparse_product(starts, rows[order], shares[order], rates)[:-1]
    fano = (expected.sub_(seen).square_().sum(0) + 1) / (seen.sum(0) + 1)
    weight = np.clip(1 / fano.cpu().numpy(), LEAST_WEIGHT, 1)
    nats = max(float(fit.posterior.log_likelihood.mean()), 1e-9)
    beta = min(1.0, baseline.beta * _MOST_NATS / nats)
    return replace(fit.model, baseline=Baseline(baseline.rate, weight, beta))


def decoded_from(fit: Fit, units: np.ndarray, counts: Counts) -> Path:
    """The path through some counts under a fit's rates, if only the units of a mask are seen."""
    model, ratios = fit.model, fit.parameters.ratios
    baseline = model.baseline._replace(weight=model.baseline.weight * units)
    table = emission_table(ratios, baseline, counts.device)
    posterior = e_step(Parameters(ratios, table, model.transitions()), len(model.chains), counts)
    return decode(posterior, model.sizes, counts.firsts)
