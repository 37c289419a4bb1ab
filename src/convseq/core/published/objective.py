"""The convSeq loss of a set of responses, with its gradient in closed form."""

import numpy as np
import torch
from torch.nn.functional import pad

_LAGS = 8  # on each side; responses are smooth, so they are compared in bins of M / 16


class Objective:
    """-variance + tv_weight * total variation + diversity_weight * cross-correlation.

    The first two terms are summed over filters. The last is the squared normalised
    cross-correlation, averaged over pairs of filters and lags of up to M / 2. Only the bins
    marked in `observed` count.
    """

    def __init__(
        self,
        observed: np.ndarray,
        width: int,
        tv_weight: float,
        diversity_weight: float,
        device: torch.device,
    ) -> None:
        self._count = float(observed.sum())
        self._mask = torch.as_tensor(observed.astype(np.float32), device=device)
        self._step_mask = self._mask[1:] * self._mask[:-1]
        self._tv_weight, self._diversity_weight = tv_weight, diversity_weight
        self._pool = max(width // (2 * _LAGS), 1)
        self._lags = width // 2 // self._pool

    def __call__(self, responses: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The loss of (K, T) responses, and its gradient with respect to them."""
        centred = responses * self._mask
        centred.addcmul_(centred.sum(1, keepdim=True), self._mask, value=-1 / self._count)
        steps = centred.diff().mul_(self._step_mask)
        gradient = centred * (-2 / self._count)
        gradient[:, 1:].add_(steps, alpha=2 * self._tv_weight / self._count)
        gradient[:, :-1].sub_(steps, alpha=2 * self._tv_weight / self._count)
        loss = (gradient * centred).sum() / 2  # both terms are quadratic
        if self._diversity_weight and len(responses) > 1:
            overlap, slope = self._cross_correlation(centred)
            slope.mul_(self._mask)
            slope.addcmul_(slope.sum(1, keepdim=True), self._mask, value=-1 / self._count)
            loss = loss + self._diversity_weight * overlap
            gradient.add_(slope, alpha=self._diversity_weight)
        return loss, gradient

    def _cross_correlation(self, centred: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        count, length = centred.shape
        pooled = pad(centred, (0, -length % self._pool)).view(count, -1, self._pool).sum(2)
        norm = pooled.norm(dim=1, keepdim=True).clamp(min=1e-12)
        unit = pooled / norm
        lagged = pad(unit, (self._lags, self._lags)).unfold(1, unit.shape[1], 1).flatten(0, 1)
        correlation = (unit @ lagged.T).view(count, count, -1)
        correlation.diagonal().zero_()
        terms = count * (count - 1) * correlation.shape[2]
        slope = correlation.flatten(1) @ lagged * (4 / terms)
        slope = (slope - unit * (slope * unit).sum(1, keepdim=True)) / norm
        spread = slope[:, :, None].expand(-1, -1, self._pool).reshape(count, -1).clone()
        return correlation.square().sum() / terms, spread[:, :length]
