"""The kernel: filter responses and their gradient, as sums over spikes.

Each spike adds its unit's filter row to the response, and the gradient gathers the same slices
back. No N x T array is ever made.
"""

from typing import Any

import numpy as np
import torch

from convseq.core.published.bags import BagKernel
from convseq.core.published.loops import LoopKernel


class Correlator:
    """``conv1d(X, filters, padding=M // 2)[:, :T]`` for the sparse X of some spikes.

    `unit` and `time` give the spikes in time order, and `weight` their values in X (1 if None).
    """

    def __init__(
        self,
        unit: np.ndarray,
        time: np.ndarray,
        weight: np.ndarray | None,
        shape: tuple[int, int],
        width: int,
        device: torch.device,
    ) -> None:
        self.kernel: LoopKernel | BagKernel
        if device.type == "cpu":
            self.kernel = LoopKernel(unit, time, weight, shape, width)
        else:
            self.kernel = BagKernel(unit, time, weight, shape, width, device)

    def __call__(self, filters: torch.Tensor) -> torch.Tensor:
        """The (K, T) responses of (K, N, M) filters; differentiable."""
        response: torch.Tensor = _Correlate.apply(filters, self.kernel)
        return response


class _Correlate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, filters: torch.Tensor, kernel: LoopKernel | BagKernel) -> torch.Tensor:
        ctx.kernel = kernel
        return kernel.scatter(filters.detach())

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return ctx.kernel.gather(upstream), None
