"""Gradient descent on the convSeq loss."""

from collections.abc import Callable, Iterable, Sized
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch.optim.adam import adam

from convseq.core.published.correlate import Correlator
from convseq.core.published.excerpt import Excerpt
from convseq.core.published.filters import Filters
from convseq.core.published.objective import Objective
from convseq.data.settings import Settings


@dataclass(frozen=True)
class Discovery:
    """How to run the convSeq loss."""

    filters: str
    steps: int
    settings: Settings

    def tv_weight(self, width: int) -> float:
        """By default the paper's 100 at its 200 bins. It is a squared time, and scales as one."""
        given = self.settings.tv_weight
        return (width / 20) ** 2 if given is None else given


class Steps(Sized, Iterable[int], Protocol):
    """A range, or a progress bar around one."""


class Responder:
    """Responses to an excerpt, in bins `pool` times as long as its own.

    With `fill`, the padding holds each unit's mean rate, so that the edges of epochs look
    neither like silence nor like a pattern.
    """

    def __init__(
        self,
        excerpt: Excerpt,
        weight: np.ndarray | None,
        width: int,
        device: torch.device,
        *,
        fill: bool,
        pool: int = 1,
    ) -> None:
        share = excerpt.observed(pool) / pool
        self.observed = share > 0.5
        unit, time, n_units = excerpt.unit, excerpt.time // pool, excerpt.n_units
        if pool > 1:  # a unit's spikes in one long bin are added as one
            cells, spike = np.unique(time * n_units + unit, return_inverse=True)
            (time, unit), weight = np.divmod(cells, n_units), np.bincount(spike, weight)
        self._rates = None
        if fill:
            rates = np.bincount(unit, weight, n_units) / share.sum()
            self._rates = torch.as_tensor(rates.astype(np.float32), device=device)
            # One extra unit fires throughout the padding; its row is the rate-weighted sum.
            empty = np.flatnonzero(share < 1)
            places = np.searchsorted(time, empty)
            weight = np.ones(len(unit)) if weight is None else weight
            weight = np.insert(weight, places, 1 - share[empty])
            unit, time = np.insert(unit, places, n_units), np.insert(time, places, empty)
        self._correlate = Correlator(
            unit, time, weight, (n_units + fill, len(share)), width, device
        )

    def prepare_gradient(self) -> None:
        self._correlate.kernel.prepare_gradient()

    def __call__(self, filters: torch.Tensor) -> torch.Tensor:
        if self._rates is not None:
            filters = torch.cat([filters, (self._rates @ filters)[:, None]], dim=1)
        return self._correlate(filters)


def optimise(
    filters: Filters,
    respond: Responder,
    objective: Objective,
    steps: Steps,
    learning_rate: float,
    stop: Callable[[int, torch.Tensor], bool] | None = None,
) -> torch.Tensor:
    """Fit `filters` in place with Adam, and return the loss at each step.

    Nothing leaves the device, unless `stop` reads the responses that it is shown.
    """
    parameter = filters.parameter
    mean, square = torch.zeros_like(parameter), torch.zeros_like(parameter)
    count, losses = parameter.new_zeros(()), []
    respond.prepare_gradient()
    for step in steps:
        progress = step / len(steps)
        with torch.enable_grad():
            responses = respond(filters(progress))
        if stop is not None and stop(step, responses.detach()):
            break
        loss, upstream = objective(responses.detach())
        with torch.enable_grad():  # given `upstream` itself, torch would import SymPy to check it
            (gradient,) = torch.autograd.grad(responses.flatten() @ upstream.flatten(), parameter)
        losses.append(loss)
        # The functional form, since the optimiser class spends seconds importing the compiler.
        with torch.no_grad():
            adam(
                [parameter], [gradient], [mean], [square], [], [count],
                fused=True, amsgrad=False, maximize=False, weight_decay=0.0,
                beta1=0.9, beta2=0.999, eps=1e-8, lr=learning_rate * filters.pace(progress),
            )  # fmt: skip
    return torch.stack(losses)
