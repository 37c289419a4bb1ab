"""The forward-backward recursion in torch, for any device and any transition matrix A.

    forward   alpha[t] = (alpha[t - 1] A) p[t] / c[t],  where c[t] makes alpha[t] sum to 1
    backward  beta[t] = A (p[t + 1] beta[t + 1]) / c[t + 1]

p is the likelihood of each state, c that of the step given its past, and alpha beta the posterior.
All pieces of time take each step together.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Smoothed(NamedTuple):
    """log c and the posterior, in the steps that are kept.

    ``pairs * A`` is the expected number of each transition into a kept step.
    """

    log_likelihood: Tensor
    posterior: Tensor
    pairs: Tensor


def forward_backward(
    log_p: Tensor, matrix: Tensor, initial: Tensor, pieces: np.ndarray, least_log: float,
    backward: bool = True,
) -> Smoothed:  # fmt: skip
    """For (steps, states) log-likelihoods, and a distribution for the first step of each piece.

    A piece is four steps: where it starts, where its kept part starts and stops, and its end.
    No state's `log_p` is taken to be more than `-least_log` below its step's highest.
    """
    (n_steps, n_states), device, peak = log_p.shape, log_p.device, log_p.amax(1)
    likelihood = (log_p - peak[:, None]).clamp_(min=least_log).exp_()
    # With the longest first, the pieces that are still running are always the first few.
    order = np.argsort(pieces[:, 0] - pieces[:, 3], kind="stable")
    start, first, last, stop = pieces[order].T
    grid = start + np.arange((stop - start).max())[:, None]
    running, kept = (grid < stop).sum(1).tolist(), (grid >= first) & (grid < last)
    steps, targets, counted = (
        torch.from_numpy(array).to(device)
        for array in (grid, np.where(kept, grid, n_steps), kept[..., None])
    )
    scale = likelihood.new_ones(n_steps + 1)  # the last row takes what is not kept
    posterior = likelihood.new_zeros((backward * n_steps + 1, n_states))
    pairs = torch.zeros_like(matrix)

    prior, alphas, emitted = initial[torch.from_numpy(order).to(device)], [], []
    for t, count in enumerate(running):
        p = likelihood[steps[t, :count]]
        scale[targets[t, :count]] = c = (prior[:count] * p).sum(1)
        emitted.append(p / c[:, None])
        alphas.append(prior[:count] * emitted[-1])
        prior = alphas[-1] @ matrix

    beta = torch.ones_like(initial)
    for t, count in reversed(list(enumerate(running))) if backward else ():
        posterior[targets[t, :count]] = alphas[t] * beta[:count]
        if t:
            ahead = emitted[t] * beta[:count]
            pairs.addmm_(alphas[t - 1][:count].T, ahead * counted[t, :count])
            beta[:count] = ahead @ matrix.T
    return Smoothed(scale[:-1].log() + peak, posterior[:-1], pairs)
