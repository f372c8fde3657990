"""Whether to pay a fixed cost. No derivative sees that choice, so it is learnt from two rollouts on common noise."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...model.noise import Stream
from .network import PolicyNetwork

_FORCED = 1e9  # added to a gate's output
_WEIGHT = 16.0  # of the choices' loss: a pair tries one choice, and its reward has the amounts of dozens of steps


def forced(jitter: Tensor, gates: int, steps: int, stream: Stream) -> Tensor:
    """The jitter (N, B, l + G) of pairs of paths, from that of the anchors (N, B/2, l).

    At one of the first so many `steps`, one gate is open on the first path of a pair, and shut on the second.
    """
    force, pairs = jitter.new_zeros(*jitter.shape[:2], gates), jitter.shape[1]
    force[stream.integers(steps, pairs), torch.arange(pairs, device=force.device), stream.integers(gates, pairs)] = (
        _FORCED
    )
    return torch.cat([torch.cat([jitter, side * force], -1) for side in (1, -1)], 1)


def gate_loss(network: PolicyNetwork, x: Tensor, context: Tensor, force: Tensor, rewards: Tensor) -> Tensor:
    """A logistic loss on which path of each pair earned more, weighted by how much more.

    It is least where a gate's output has the sign of the mean advantage of opening it. The paths have the states x
    (n+1, B, d), a context (N, B, C), the `force` (N, B, G) on their gates, and the `rewards` (B,).
    """
    pairs = torch.arange(len(rewards) // 2, device=x.device)
    k = force[:, pairs].amax(-1).argmax(0)
    gate = force[:, pairs].amax(0).argmax(-1)
    advantage = (rewards[pairs] - rewards[len(pairs) :]).detach().nan_to_num(0.0, 0.0, 0.0)
    prepared = network.prepare(context[k, pairs, None], k % len(network.offset))
    logits = prepared.outputs(x[k, pairs, None].detach().nan_to_num(0.0))[pairs, 0, len(network.scale) + gate]
    return _WEIGHT * force.shape[-1] * (advantage.abs() * softplus(-advantage.sign() * logits)).sum()
