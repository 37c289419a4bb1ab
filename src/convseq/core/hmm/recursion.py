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
    start, first, last, stop = torch.from_numpy(pieces).to(log_p.device).T
    longest = int((pieces[:, 3] - pieces[:, 0]).max())
    # Arrays are (time, pieces, states). A piece that has ended repeats its last step, unheeded.
    grid = start + torch.arange(longest, device=log_p.device)[:, None]
    steps, kept = grid.minimum(stop - 1), (grid >= first) & (grid < last)
    peak = log_p.amax(1)
    p = (log_p - peak[:, None]).clamp_(min=least_log).exp_()[steps]
    alpha, c, prior = torch.empty_like(p), torch.empty_like(p[..., :1]), initial
    for p_t, alpha_t, c_t in zip(p, alpha, c, strict=True):
        torch.sum(torch.mul(prior, p_t, out=alpha_t), 1, keepdim=True, out=c_t)
        prior = alpha_t.div_(c_t) @ matrix

    def in_time_order(values: Tensor, rest: float) -> Tensor:
        ordered = values.new_full((len(log_p) + 1, values.shape[2]), rest)
        ordered[grid.where(kept, len(log_p))] = values  # the last row takes what is not kept
        return ordered[:-1]

    log_likelihood = in_time_order(c, 1).log()[:, 0] + peak
    if not backward:
        return Smoothed(log_likelihood, log_p[:0], torch.zeros_like(matrix))

    # In place, p becomes p beta / c. Where a piece ends that is 0, and beta starts again from 1.
    ahead, reverse = p.div_(c).mul_((grid < stop)[..., None]).unbind(), matrix.T
    beta = (grid >= stop - 1)[..., None].expand_as(p).to(p.dtype)
    for t, beta_t in reversed(list(enumerate(beta))[:-1]):
        ahead[t].mul_(beta_t.addmm_(ahead[t + 1], reverse))
    pairs = alpha[:-1].flatten(0, 1).T @ (p[1:] * kept[1:, :, None]).flatten(0, 1)
    return Smoothed(log_likelihood, in_time_order(alpha.mul_(beta), 0), pairs)
