"""The paper's two kinds of filter. Each row of either sums to one."""

import numpy as np
import torch


class FreeFilters:
    """Every weight is free, under a softmax over time."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        rng: np.random.Generator,
        device: torch.device,
        spread: float = 1.0,
    ) -> None:
        logits = spread * rng.standard_normal(shape, dtype=np.float32)
        self.parameter = torch.as_tensor(logits, device=device).requires_grad_()

    def __call__(self, progress: float = 1.0) -> torch.Tensor:
        return self.parameter.softmax(-1)

    def pace(self, progress: float) -> float:
        """The factor on the learning rate."""
        return 1.0


class GaussianFilters:
    """Each row is a Gaussian cut off at the window, and only its mean is free.

    A narrow Gaussian far from its unit's true lag feels no gradient. So the width starts at a
    quarter of the window and narrows to its final value, and steps are in units of that width.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        rng: np.random.Generator,
        device: torch.device,
        relative_width: float,
    ) -> None:
        means = rng.random((*shape[:2], 1), dtype=np.float32)
        self.parameter = torch.as_tensor(means, device=device).requires_grad_()
        self._lags = torch.linspace(0, 1, shape[2], dtype=torch.float32, device=device)
        self._final = max(relative_width, 0.5 / shape[2])

    def __call__(self, progress: float = 1.0) -> torch.Tensor:
        with torch.no_grad():
            self.parameter.clamp_(0, 1)
        distance = (self._lags - self.parameter) / self.pace(progress)
        # The clamp keeps the far tails out of the denormal range, which is very slow on CPUs.
        return (-0.5 * distance.square()).clamp(min=-30).softmax(-1)

    def pace(self, progress: float) -> float:
        """The width, as a fraction of the window, when `progress` of the steps are done."""
        start = max(0.25, self._final)
        return float(start * (self._final / start) ** min(progress / 0.6, 1))


Filters = FreeFilters | GaussianFilters


def random_filters(
    kind: str,
    shape: tuple[int, int, int],
    rng: np.random.Generator,
    device: torch.device,
    gaussian_width: float,
    spread: float = 1.0,
) -> Filters:
    """(K, N, M) filters of the named kind, drawn on the host so that all devices start alike."""
    if kind == "gaussian":
        return GaussianFilters(shape, rng, device, gaussian_width)
    return FreeFilters(shape, rng, device, spread)
