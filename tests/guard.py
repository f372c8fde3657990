"""A pretend GPU: every array is on the CPU, but one that was made without a device counts as the host's."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

_INDEXING = ("__getitem__", "__setitem__")
_ANY_DEVICE = (
    "copy_",
    "_foreach_copy_",
    "_has_compatible_shallow_copy_type",
    "view_as",
    "expand_as",
    "reshape_as",
    "__get__",
)


class _Host(str):
    type, index = "cpu", None


def on_host(value):
    return isinstance(value, torch.Tensor) and getattr(value, "on_host", False)


def _is_host(place):
    """The package names the host "cpu", and passes the run's own device as an object."""
    return on_host(place) if isinstance(place, torch.Tensor) else isinstance(place, str) and place == "cpu"


class TwoDevices(TorchFunctionMode):
    """It raises where CUDA would: on arrays of both kinds in one operation, and on `numpy()` of the device's."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        tensors = [v for v in tree_leaves((args, kwargs)) if isinstance(v, torch.Tensor)]
        result = function(*args, **kwargs)
        if name == "_parse_to" and args and _is_host(args[0]):  # a module is moved to the host
            return _Host("cpu"), *result[1:]
        if name == "__set__" and len(tensors) == 2:  # a module moves a parameter
            tensors[0].on_host = on_host(tensors[1])
        places = [v for v in (*args[1:2], kwargs.get("device")) if isinstance(v, torch.Tensor | torch.device | str)]
        if name == "cpu" or (name == "to" and places):
            moved = name == "cpu" or _is_host(places[0])
            result = result.view_as(result) if result is args[0] else result
            result.on_host = moved
            return result
        if name in ("numpy", "__array__") and not on_host(args[0]) and hasattr(args[0], "on_host"):
            raise AssertionError("numpy() of an array on the device")
        known = [v for v in tensors if v.ndim and hasattr(v, "on_host")]
        if name in _INDEXING and not on_host(args[0]):  # an index may be on the host
            known = [v for v in known if v.is_floating_point()]
        if len({*map(on_host, known)}) > 1 and name not in _ANY_DEVICE:
            raise AssertionError(f"{name} mixes the host's arrays with the device's")
        if kwargs.get("device") is not None:
            host = _is_host(kwargs["device"])
        elif known or tensors:
            first = known[0] if known and name not in _ANY_DEVICE else tensors[0]
            host = getattr(first, "on_host", None)
        else:
            host = True
        if isinstance(result, torch.device) and tensors and host:
            return _Host("cpu")
        for value in tree_leaves(result) if host is not None else ():
            if isinstance(value, torch.Tensor) and not any(value is v for v in tensors):
                value.on_host = host
        return result
