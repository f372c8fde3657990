"""A first network that does what the user's start does."""

import copy

import torch
from torch import Tensor

from ...clock import is_late
from ...model.noise import Stream
from ...model.rollout import Paths
from ...numerics.own import trainable
from ...numerics.soap import Soap
from .network import Network

_STEPS, _POINTS, _RATE = 200, 2048, 0.03


@torch.enable_grad()
def imitating(network: Network, paths: Paths, context: Tensor, stream: Stream) -> Network:
    """By least squares on the controls along some paths, which have a context (N, B, C)."""
    network = copy.deepcopy(network).requires_grad_()
    optimiser, count = Soap(trainable(network)), max(4, _POINTS // len(context))
    for step in range(_STEPS):
        rows = stream.integers(context.shape[1], count)
        anchors = network.prepare(context[:, rows], slice(None))(paths.x[:-1, rows])
        loss = ((anchors - paths.a[:, rows]) / network.scale).square().nanmean()
        slopes = torch.autograd.grad(loss, optimiser.parameters, materialize_grads=True)
        optimiser.step(
            [v.nan_to_num(0.0, 0.0, 0.0) for v in slopes], _RATE * min(1 - step / _STEPS, 0.1 + step / 10), step
        )
        if is_late():
            break
    return network.requires_grad_(False)
