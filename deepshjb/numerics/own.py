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

    def forward(self, inputs: Tensor, *, detached: bool = False) -> Tensor:
        """If `detached`, the result has no gradient in the weights."""
        rows = inputs.flatten(0, -2)
        if not detached:
            return self.module(rows).unflatten(0, inputs.shape[:-1])
        weights = {name: value.detach() for name, value in self.module.named_parameters()}
        return torch.func.functional_call(self.module, weights, (rows,)).unflatten(0, inputs.shape[:-1])


def trainable(network: nn.Module) -> list[Tensor]:
    """Its parameters, but those that a user's network came with frozen."""
    owns = [one for one in network.modules() if isinstance(one, Own)]
    frozen = {id(one.module.get_parameter(name)) for one in owns for name in one.frozen}
    return [parameter for parameter in network.parameters() if id(parameter) not in frozen]
