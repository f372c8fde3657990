"""How good a field is. A pool is fresh to the field that made it, so these are out-of-sample figures."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..networks.field import Field
from ..networks.memory import Recurrent
from ..problem import Problem, step_size
from ..simulation.rollout import Episode, shortfall
from ..team import Team
from .pool import Pool
from .scales import standardised

_PROBES = 128


class Measures(NamedTuple):
    errors: list[float]  # of p, ψ and v against their labels: squared and relative
    unexplained: float  # the share of the reward's variance left in the BSDE's residual
    shortfall: float  # the reward that the labels say is lost; too high by their noise


def measure(problem: Problem, field: Field, pool: Pool, team: Team) -> Measures:
    """Only paths from the problem's own start count."""
    labels = standardised(field, pool.labels, pool.paths.x)
    squares = (torch.stack([labels - pool.now, labels]).square().sum(1).double() * pool.fair[:, None]).sum(1)
    parts = team.sum(squares).split([field.d, field.m, 1], 1)
    errors = [error / size if size else 0.0 for error, size in (part.sum(1).tolist() for part in parts)]

    few = slice(2 * _PROBES)
    t, s, x, a, _, _ = pool.paths
    some = pool.paths._replace(t=t[:, few], s=s[:, few], x=x[:, few], a=a[:, few])
    gaps = shortfall(problem, some, pool.labels.gradient[:, few]).nan_to_num(0.0, 0.0).sum(0) * step_size(problem)
    lost = team.sum((gaps * pool.fair[few]).sum()) / team.sum(pool.fair[few].sum())

    rows = team.gather(torch.stack([pool.rewards.sum(0), pool.residual, pool.fair], 1))
    reward, residual, _ = rows[rows[:, 2] > 0].double().T
    varies = len(reward) > 1 and reward.std() > 1e-6 * reward.abs().mean()
    return Measures(errors, float(residual.var() / reward.var()) if varies else 0.0, float(lost))


def probe_values(field: Field, episode: Episode, dw: Tensor, team: Team) -> Tensor:
    """v at up to 32 times of the first validation paths, whose increments are dw: (paths, times)."""
    k = torch.arange(0, len(dw), max(1, len(dw) // 16), device=dw.device)
    context = episode.context[:, :_PROBES]
    if isinstance(field.memory, Recurrent):  # the only memory that differs between a run's fields
        context = field.context(dw[:, :_PROBES], episode.paths.s[:-1, :_PROBES])
    return team.gather(field(episode.paths.x[k, :_PROBES], context[k], k).value.T).double()


def change(after: Tensor, before: Tensor, stake: float) -> float:
    """The paper's sup over t of E|vⁿ − vⁿ⁻¹|², from `probe_values`, over the value's squared scale."""
    scale = float(after.var()) + stake**2
    return float((after - before).square().mean(0).max()) / scale if scale else 0.0
