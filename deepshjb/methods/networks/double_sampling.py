"""The labels' shortfall, without their noise.

The shortfall is a square of each label's error, so it counts noise as lost reward. Two futures from one point have
independent noise, and the product of their errors keeps only the policy's own fault, whatever its form.
"""

import math

import torch

from ...bsde.labels.pool import Pool, relabel
from ...bsde.policy import FieldPolicy
from ...simulation.tally import Tally
from .improvement import Residual
from .setup import NetworksSetup

_RESOLUTION = 4  # standard errors in the loss that is to be ruled out
_FEWEST, _BATCH = 128, 512  # futures; a batch may also have as many as the pool has paths
_BATCHES = 6  # together they cost about one iteration


def double_sample(
    run: NetworksSetup, policy: FieldPolicy, pool: Pool, residual: Residual | None, iteration: int, matters: float
) -> float:
    """An upper estimate of the policy's loss. It is infinite if ruling out one that `matters` costs too much."""
    if residual is None or run.model.source.is_data or run.model.source.rare:  # a second future needs plain noise
        return math.inf
    team, (_, paths, width) = run.team, residual.move.shape
    losses = ((residual.move * residual.excess).sum(-1) / 2 * pool.fair[:paths]).nan_to_num(0.0, 0.0).clamp(min=0)
    noisy = losses.sum() / pool.fair[:paths].sum().clamp(min=1)
    needed = max(_FEWEST, (_RESOLUTION * float(team.mean(noisy)) / matters) ** 2 / width**0.5)
    batch = min(needed, max(_BATCH * run.boost, len(pool.fair) * team.size))
    if team.any(not noisy > 0, noisy) or needed > _BATCHES * batch:
        return math.inf
    stream, tally = run.stream("double_sample", iteration), Tally()
    for _ in range(math.ceil(needed / batch)):
        # Points are drawn by their loss, so a fault in a few of them is not missed.
        sites = stream.choices(losses.flatten(), run.share(math.ceil(batch)))
        k, path = sites // paths, sites % paths
        again = relabel(run.checked, policy, run.step.feedback_term, pool, k, path, stream)
        first, second = (v.labels.gradient if run.step.acts_on == "gradient" else v.slope for v in (pool, again))
        excess = residual.excess[k, path] + second[k, torch.arange(len(k), device=k.device)] - first[k, path]
        found = tally.add(
            team.gather((residual.move[k, path] * excess).sum(-1) / 2 / losses[k, path] * noisy)
        ).estimate()
        if not found.mean - found.stderr < matters / 2:  # more futures would not rule it out
            break
    return max(found.mean, 0.0) + 2 * found.stderr if math.isfinite(found.mean) else math.inf
