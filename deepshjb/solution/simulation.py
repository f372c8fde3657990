"""Simulated paths, as users get them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count
from numbers import Integral
from typing import Any

import numpy as np
import pandas
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import SettingsError
from ..model.at_risk import plain_problem
from ..model.metrics import metrics_along
from ..model.noise import Noise, path_of
from ..model.rollout import Paths
from ..model.sources import Observed, Recorded
from ..problem import names_of
from ..simulation.comparison import world_of
from ..simulation.evaluation import warn_of
from ..simulation.policy import Policy, follow

_MOST_NUMBERS = 5 * 10**8  # 2 GB in float32, and as much again while they are joined


@dataclass(frozen=True, eq=False)
class Simulation:
    """B paths, on the CPU. Once a path has stopped, its controls are nan and its state stays."""

    t: Tensor = field(repr=False)  # (N+1,)
    w: Tensor = field(repr=False)  # (B, N+1, m); nan if observed factors were used without it
    s: Tensor = field(repr=False)  # (B, N+1, k)
    x: Tensor = field(repr=False)  # (B, N+1, d)
    a: Tensor = field(repr=False)  # (B, N, l)
    rewards: Tensor = field(repr=False)  # (B, N+1): f dt or the stopping reward for each step, then G
    stopped: Tensor | None = field(repr=False)  # (B, N): true from the step at which a path stops, if it can
    metrics: dict[str, Tensor] = field(repr=False)  # each (B, N): the problem's own, times dt
    _names: list[str]
    _times: Any = field(repr=False)  # (B·(N+1),), if a history has dates

    @property
    def reward(self) -> Tensor:
        """Each path's total (B,), before any risk measure."""
        return self.rewards.sum(1, dtype=torch.float64)

    def columns(self) -> dict[str, Any]:
        """A table with one row for each step of each path, and one for its end, which has no control."""
        paths, length = self.rewards.shape
        values = [self.t[:, None].expand(paths, -1, 1), self.s, self.x, pad(self.a, (0, 0, 0, 1), value=torch.nan)]
        values += [pad(v, (0, 1))[..., None] for v in self.metrics.values()]
        table = torch.cat([*values, self.rewards[..., None]], -1).flatten(0, 1).numpy()
        found = {"path": np.arange(paths).repeat(length), "step": np.tile(np.arange(length), paths)}
        found |= {} if self._times is None else {"time": self._times}
        found |= dict(zip(["t", *distinct_names([*self._names, *self.metrics]), "reward"], table.T))
        if self.stopped is not None:
            found["stopped"] = torch.cat([self.stopped, self.stopped[:, -1:]], 1).flatten().numpy()
        return found

    def to_pandas(self) -> Any:
        """The `columns` as a DataFrame."""
        return pandas.DataFrame(self.columns())


def distinct_names(names: list[str]) -> list[str]:
    """For a table's columns: a name that the table has already, such as "reward", gets a number."""
    taken, found = {"path", "step", "time", "t", "reward", "stopped"}, []
    for name in names:
        found.append(next(v for i in count(1) if (v := name if i == 1 else f"{name} ({i})") not in taken))
        taken.add(found[-1])
    return found


def require_room(policy: Policy, paths: int) -> None:
    """A simulation keeps every step of every path."""
    if isinstance(paths, bool) or not isinstance(paths, Integral) or paths < 1:
        raise SettingsError(f"paths must be an integer of at least 1, found {paths!r}")
    model = policy.model
    each = (model.steps + 1) * (model.state_dim + model.controls.dim + model.common_dim + policy.factors + 1)
    if paths * each > _MOST_NUMBERS:
        raise SettingsError(
            f"simulate: {paths:,} paths of {model.steps:,} steps are {paths * each:.2g} numbers, and the limit is "
            f"{_MOST_NUMBERS:.0g}. Ask for fewer, or use evaluate, which keeps no paths."
        )


@torch.no_grad()
def simulate(policy: Policy, noises: Iterable[Noise], most: int) -> Simulation:
    """`most` is the number of paths that was asked for."""
    noises = (noise.select(slice(most)) for noise in noises)
    return simulation_of(policy, ((noise, follow(policy, noise)[0]) for noise in noises), max(most, 2))


def simulation_of(policy: Policy, played: Iterable[tuple[Noise, Paths]], most: int) -> Simulation:
    world, source, chunks, complaint = world_of(policy), policy.model.source, [], None
    for noise, paths in played:
        paths = paths._replace(x=paths.x[..., : world.state_dim])
        complaint, running = complaint or paths.complaint(world), paths.running
        last = torch.arange(world.steps + 1, device=running.device)[:, None].minimum(running.sum(0))
        x = paths.x.gather(0, last[..., None].expand_as(paths.x))
        a = paths.a.where(running[..., None], torch.nan)
        own = metrics_along(world, paths)
        arrays = [v.transpose(0, 1) for v in (paths.s, x, a, paths.rewards(world), ~running, *own.values())]
        chunks.append([v.cpu() for v in (path_of(noise.dw), *arrays)])
    warn_of(complaint)
    w, s, x, a, rewards, stopped, *amounts = (torch.cat(column) for column in zip(*chunks))
    sizes, times = {"factor": s, "state": x, "control": a}, None
    names = [name for kind, v in sizes.items() for name in names_of(plain_problem(world.problem), kind, v.shape[-1])]
    if isinstance(source, Recorded) and (data := source.scenarios).times is not None:
        first = np.resize(source.chosen(most, "test").cpu().numpy(), len(s)) * data.stride + data.past
        times = data.times[(first[:, None] + np.arange(world.steps + 1)).ravel()]
    w = w * torch.nan if isinstance(source, Observed) and not source.inverse else w
    ended = stopped if world.can_stop else None
    return Simulation(world.times(x)[:, 0], w, s, x, a, rewards, ended, dict(zip(own, amounts)), names, times)
