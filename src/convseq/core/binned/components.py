"""Principal components of the population's activity."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_COMPONENTS = 30


def principal_components(values: Tensor) -> Tensor:
    """The rows, centred in place, in about their leading principal components."""
    values -= values.mean(0)
    if min(values.shape) <= _COMPONENTS:
        return values
    if values.is_mps:  # which has no QR decomposition
        return principal_components(values.cpu()).to(values.device)
    with _SeededDraws():
        left, sizes, _ = torch.svd_lowrank(values, _COMPONENTS)
    return left * sizes


class _SeededDraws(TorchFunctionMode):
    """In this thread, `torch.randn` is seeded, and leaves the caller's global generator alone."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is not torch.randn:
            return function(*args, **(kwargs or {}))
        on_host = kwargs | {"device": "cpu", "generator": torch.Generator().manual_seed(0)}
        return function(*args, **on_host).to(kwargs["device"])
