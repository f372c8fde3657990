"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariance.

On these small regressions it needs several times fewer steps than Adam, and torch has no such optimiser.
"""

import torch
from torch import Tensor

_LARGEST_SIDE = 256  # a longer side keeps the plain basis
_REFRESH = 8  # steps between updates of the basis
_BETA1, _BETA2 = 0.9, 0.97  # the decay of the gradient's mean and of its square, as in Adam


class Soap:
    """All of its state is tensors in `state`, so that a checkpoint can hold it."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self.parameters = parameters
        self.state: dict[str, Tensor] = {}
        for i, parameter in enumerate(parameters):
            self.state[f"{i}.mean"], self.state[f"{i}.power"] = (torch.zeros_like(parameter) for _ in range(2))
            for side, length in enumerate(parameter.shape if parameter.ndim == 2 else ()):
                if 1 < length <= _LARGEST_SIDE:
                    self.state[f"{i}.basis{side}"] = torch.eye(length, dtype=parameter.dtype, device=parameter.device)
                    self.state[f"{i}.covariance{side}"] = parameter.new_zeros(length, length)

    @torch.no_grad()
    def step(self, gradients: list[Tensor], rate: float, count: int) -> None:
        """One update; `count` is the number of updates before it."""
        size = rate * (1 - _BETA2 ** (count + 1)) ** 0.5 / (1 - _BETA1 ** (count + 1))
        for i, (parameter, gradient) in enumerate(zip(self.parameters, gradients)):
            mean, power = self.state[f"{i}.mean"], self.state[f"{i}.power"]
            left = self.state.get(f"{i}.basis0")
            right = self.state.get(f"{i}.basis1")
            for side, basis in enumerate((left, right)):
                if basis is not None:
                    g = gradient.T if side else gradient
                    covariance = self.state[f"{i}.covariance{side}"].addmm_(g, g.T, beta=_BETA2)
                    if count % _REFRESH == 0:
                        # One step of orthogonal iteration; unlike eigh, it never waits for the host.
                        basis.copy_(torch.linalg.qr(covariance @ basis + 1e-6 * covariance.trace() * basis).Q)
            both = torch.stack([gradient, mean.lerp_(gradient, 1 - _BETA1)])
            both = both if left is None else left.T @ both
            turned, direction = both if right is None else both @ right
            power.lerp_(turned * turned, 1 - _BETA2)
            direction = direction / power.sqrt().add_(1e-12)
            direction = direction if left is None else left @ direction
            parameter.sub_(direction if right is None else direction @ right.T, alpha=size)
