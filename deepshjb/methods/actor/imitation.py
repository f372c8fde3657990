"""A first network that does what another policy does."""

import copy

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...clock import is_late
from ...model.noise import Stream
from ...model.rollout import Paths
from ...numerics.own import trainable
from ...numerics.soap import Soap
from .network import PolicyNetwork

_STEPS, _POINTS, _RATE = 200, 2048, 0.03  # gradient steps, the points of each, and their highest rate


@torch.enable_grad()
def imitating(
    network: PolicyNetwork, paths: Paths, context: Tensor, box: tuple[Tensor, Tensor], stream: Stream
) -> PolicyNetwork:
    """By least squares on the controls along some paths, which have a context (N, B, C)."""
    network, (low, high) = copy.deepcopy(network).requires_grad_(), box
    optimiser, count = Soap(trainable(network)), max(4, _POINTS // len(context))
    for step in range(_STEPS):
        rows = stream.integers(context.shape[1], count)
        prepared = network.prepare(context[:, rows], slice(None))
        x = paths.x[:-1, rows]
        a = paths.a[:, rows]
        anchors, logits = (prepared(x) if network.gates is None else prepared.outputs(x)).tensor_split(
            [a.shape[-1]], -1
        )
        # An anchor beyond a bound gives the control on it.
        anchors = torch.where(((a <= low) & (anchors < low)) | ((a >= high) & (anchors > high)), a, anchors)
        errors = ((anchors - a) / network.scale).square()
        if network.gates is not None:
            opened = (a != 0).to(a) @ network.gates.T > 0
            errors = torch.cat(
                [errors * ((~opened).to(a) @ network.gates == 0), softplus(logits * (1 - 2 * opened))], -1
            )
        loss = errors.nanmean()
        slopes = torch.autograd.grad(loss, optimiser.parameters, materialize_grads=True)
        optimiser.step(
            [v.nan_to_num(0.0, 0.0, 0.0) for v in slopes], _RATE * min(1 - step / _STEPS, 0.1 + step / 10), step
        )
        if is_late():
            break
    return network.requires_grad_(False)
