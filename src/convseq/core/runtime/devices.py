"""Choosing a torch device, and the sparse product that the batched work is built on."""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from convseq.errors import ConvSeqError


@cache
def choose_device(name: str) -> torch.device:
    """The named device. "auto" is the CPU, since no work is known to be faster on another."""
    if name in ("auto", "cpu"):
        return torch.device("cpu")
    kinds = [*gpus(), "cpu"]
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if (
        device is None
        or device.type not in kinds
        or (device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count())
    ):
        raise ConvSeqError(
            f"The device {name!r} is not available. Use auto or {' or '.join(kinds)}."
        )
    if fault := _fault(device):
        raise ConvSeqError(f"convseq cannot run on {name!r} ({fault}). Upgrade torch, or use cpu.")
    return device


def gpus() -> list[str]:
    """The kinds of GPU that torch can use here."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    return [kind for kind, there in present.items() if there]


def _fault(device: torch.device) -> str | None:
    """Why the sparse product fails on a device, as it does where torch lacks that operation."""
    try:
        table = torch.ones((2, 3), device=device)
        product = sparse_product(np.array([0, 2]), np.array([1, 0]), np.array([2, 3]), table)
        return None if float(product.sum()) == 15 else "its sums are wrong"
    except Exception as error:  # each backend has its own kinds
        return str(error).split("\n")[0]


def floats(array: np.ndarray, device: torch.device) -> Tensor:
    """An array as float32 on a device. On the CPU the two may share their memory."""
    return torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(device)


def indices(array: np.ndarray, device: torch.device) -> Tensor:
    """The same for int32."""
    return torch.from_numpy(np.ascontiguousarray(array, np.int32)).to(device)


def sparse_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray | None, table: Tensor
) -> Tensor:
    """A matrix in compressed sparse rows, times a dense table, on the table's device.

    With no `values` its entries are ones.
    """
    device = table.device
    return embedding_bag(
        indices(columns, device),
        table,
        indices(starts, device),
        mode="sum",
        per_sample_weights=None if values is None else floats(values, device),
        include_last_offset=True,
    )
