"""Tensors that say they are on another device, and compute on the CPU.

As on a GPU, they cannot be mixed with the host's tensors or read by NumPy. As on a Mac's, they
cannot be float64.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, HOST = torch.device("meta"), torch.device("cpu")


class PretendGPU(torch.Tensor):
    n_operations = 0
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        assert values.dtype != torch.float64, "float64 on the device"
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        tensor.on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _Operations().__torch_dispatch__(function, types, args, kwargs)

    @staticmethod
    @contextmanager
    def in_use():
        with _Operations(), _Constructors():
            yield


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        there = any(isinstance(t, PretendGPU) for t in tensors)
        if not there and kwargs.get("device") != DEVICE:
            return function(*args, **kwargs)
        if there and function.__name__ != "index.Tensor":
            strays = [t for t in tensors if t.ndim and not isinstance(t, PretendGPU)]
            assert not strays, f"{function} mixes devices"
        PretendGPU.n_operations += 1
        plain, options = tree_map_only(PretendGPU, lambda t: t.on_host, (args, kwargs))
        answer = function(*plain, **options | ({"device": HOST} if "device" in kwargs else {}))
        if kwargs.get("device") == HOST:
            return answer
        answer = tree_map_only(torch.Tensor, PretendGPU, answer)
        return return_and_correct_aliasing(function, args, kwargs, answer)


class _Constructors(TorchFunctionMode):
    """These two make their tensors where no dispatch sees it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.as_tensor, torch.tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": HOST}).to(DEVICE)
        return function(*args, **kwargs)
