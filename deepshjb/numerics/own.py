"""A user's network, as the package calls it."""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import RunError, SettingsError

_ANSWERS, _JSON = "answers", "_as_json"  # in the names of stored tensors
_PROBES, _SAME = 16, 1e-3  # inputs, and the share by which another device may round their outputs


class Own(nn.Module):
    """(..., inputs) -> (..., outputs). It is always in evaluation mode, so that one input gives one output."""

    def __init__(self, make: Callable[[int, int], Any], inputs: int, outputs: int) -> None:
        super().__init__()
        try:
            module = make(inputs, outputs)
            shape = tuple(module.eval().float()(torch.zeros(3, inputs, dtype=torch.float32)).shape)
        except SettingsError:
            raise
        except Exception as error:
            raise SettingsError(
                f"network.module: expected make({inputs}, {outputs}) to give an nn.Module that takes (B, {inputs}), "
                f"found {type(error).__name__}: {error}"
            ) from error
        if shape != (3, outputs):
            raise SettingsError(f"network.module: expected a result of shape (3, {outputs}) for 3 rows, found {shape}")
        self.module, self.inputs, self.outputs = module, inputs, outputs
        self.register_state_dict_post_hook(_on_saving)
        self.register_load_state_dict_pre_hook(_before_loading)
        self.register_load_state_dict_post_hook(_after_loading)
        self.expected: Tensor | None = None
        self.frozen = {name for name, parameter in module.named_parameters() if not parameter.requires_grad}

    def forward(self, inputs: Tensor, *weights: Tensor) -> Tensor:
        """With these `weights` in the place of its parameters, if any are given."""
        named = {name: value for (name, _), value in zip(self.module.named_parameters(), weights)}
        rows = inputs.flatten(0, -2)
        found = torch.func.functional_call(self.module, named, (rows,)) if named else self.module(rows)
        return found.unflatten(0, inputs.shape[:-1])


@torch.no_grad()
def _answers(own: Own) -> Tensor:
    """Its outputs for some fixed inputs. They are part of the run format, so never change those."""
    like = next((v for v in (*own.parameters(), *own.buffers()) if v.is_floating_point()), torch.empty(0))
    index = torch.arange(1, _PROBES * own.inputs + 1, dtype=torch.float64)
    return own((2 * (index * index % 10007).sin()).view(_PROBES, -1).to(like))


def _on_saving(own: Own, state: dict[str, Any], prefix: str, _: Any) -> None:
    """Weights alone do not say what a module computes. A run's files hold only arrays, so extra state becomes JSON."""
    state[prefix + _ANSWERS] = _answers(own)
    for key in [key for key, value in state.items() if key.startswith(prefix) and not isinstance(value, Tensor)]:
        try:
            text = json.dumps(_encoded(state.pop(key)))
        except TypeError as error:
            raise SettingsError(
                f"network.module: its extra state must consist of tensors, numbers, texts, lists and dicts: {error}"
            ) from error
        state[key + _JSON] = torch.tensor(list(text.encode()), dtype=torch.uint8)


def _encoded(value: Any) -> Any:
    if isinstance(value, Tensor):
        return {"tensor": value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
    if isinstance(value, dict):
        return {"dict": [[_encoded(key), _encoded(one)] for key, one in value.items()]}
    if isinstance(value, list | tuple):
        return {"tuple" if isinstance(value, tuple) else "list": [*map(_encoded, value)]}
    return value


def _decoded(entry: dict[str, Any]) -> Any:
    if "tensor" in entry:
        return torch.tensor(entry["tensor"], dtype=getattr(torch, entry["dtype"]))
    ((kind, values),) = entry.items()
    return {"dict": dict, "tuple": tuple, "list": list}[kind](values)


def _before_loading(own: Own, state: dict[str, Any], prefix: str, *_: Any) -> None:
    own.expected = state.pop(prefix + _ANSWERS, None)  # runs before format 5 have none
    for key in [key for key in state if key.startswith(prefix) and key.endswith(_JSON)]:
        state[key.removesuffix(_JSON)] = json.loads(bytes(state.pop(key).byte().tolist()), object_hook=_decoded)


def _after_loading(own: Own, _: Any) -> None:
    expected, own.expected = own.expected, None
    if expected is not None and ((_answers(own).to(expected) - expected).abs() > _SAME * expected.abs().max()).any():
        raise RunError(
            "network.module: with the stored weights it gives other outputs than the run's did. Has its activation, "
            "or a buffer that is not stored, been changed? Use the module as it was."
        )


def trainable(network: nn.Module) -> list[Tensor]:
    """Its parameters, but those that a user's network came with frozen."""
    owns = [one for one in network.modules() if isinstance(one, Own)]
    frozen = {id(one.module.get_parameter(name)) for one in owns for name in one.frozen}
    return [parameter for parameter in network.parameters() if id(parameter) not in frozen]
