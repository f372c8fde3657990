"""A user's network, as the package calls it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import SettingsError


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
        self.module, self.outputs = module, outputs
        self.frozen = {name for name, parameter in module.named_parameters() if not parameter.requires_grad}

    def forward(self, inputs: Tensor, *weights: Tensor) -> Tensor:
        """With these `weights` in the place of its parameters, if any are given."""
        named = {name: value for (name, _), value in zip(self.module.named_parameters(), weights)}
        rows = inputs.flatten(0, -2)
        found = torch.func.functional_call(self.module, named, (rows,)) if named else self.module(rows)
        return found.unflatten(0, inputs.shape[:-1])


def trainable(network: nn.Module) -> list[Tensor]:
    """Its parameters, but those that a user's network came with frozen."""
    owns = [one for one in network.modules() if isinstance(one, Own)]
    frozen = {id(one.module.get_parameter(name)) for one in owns for name in one.frozen}
    return [parameter for parameter in network.parameters() if id(parameter) not in frozen]
