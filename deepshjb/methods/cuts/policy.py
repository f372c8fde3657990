"""The cuts' policy: at each step, the solution of a linear programme."""

import threading
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...engine import Shared
from ...errors import RunError
from ...memory.recall import Recall
from ...model.rollout import Paths, Rule
from ...simulation.policy import Decide, Point, Policy
from ...simulation.structure import post_decision
from .lattice import Level, state_noise
from .outcomes import Cells, outcome_cells
from .programme import Programme, Solved
from .reading import Array, Reader, Shape


class Planes(NamedTuple):
    """What one group of one step has learned. A plane is its slopes, then its height at 0."""

    tangents: Array  # (t, d + l + 1): of the running reward
    cuts: Array  # (c, Q, d + 1): of the next value in z, after each of the group's draws


class Setting(NamedTuple):
    """What all passes of a solve share."""

    reader: Reader
    shape: Shape
    levels: list[Level]
    recall: Recall
    whole: bool  # the draws are all that `outcome_cells` found, so the cuts bound the true problem

    def draws(self, k: int, group: int) -> tuple[Array, Array]:
        """Those that can follow a group (Q,), and their chances."""
        chances = self.levels[k].chances[group].numpy()
        return (index := chances.nonzero()[0]), chances[index]

    def programme(self, k: int, group: int, planes: Planes, penalty: float) -> Programme:
        cuts = np.einsum("q,cqn->cn", self.draws(k, group)[1], planes.cuts)
        return Programme(self.reader, self.shape, k, (planes.tangents, cuts), penalty)


class _Programmes(threading.local):
    """A HiGHS model can be neither shared nor pickled, so each thread and each copy makes its own."""

    def __init__(self) -> None:
        self.made: dict[tuple[int, int], Programme] = {}

    def __reduce__(self) -> tuple:
        return _Programmes, ()


@dataclass(frozen=True)
class CutPolicy(Policy):
    setting: Setting
    planes: list[list[Planes]]  # by step, then group
    penalty: float
    _programmes: _Programmes = field(default_factory=_Programmes)

    @property
    def like(self) -> Tensor:
        return self.setting.recall.mean

    @property
    def factors(self) -> int:
        return len(self.like)

    @property
    def needs_torch(self) -> str:
        return "the cuts solve a linear programme at each step"

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        return self.setting.recall.context(dw, s, past, k)

    def _programme(self, k: int, group: int) -> Programme:
        if (k, group) not in self._programmes.made:
            reader = self.setting.reader
            programme = self.setting.programme(k, group, self.planes[k][group], self.penalty)
            usual = reader.usual[k, None]
            programme.freeze(reader.centre[None, : reader.d].numpy(), usual, reader.terms(k, usual, self.setting.shape))
            self._programmes.made[k, group] = programme
        return self._programmes.made[k, group]

    def solve(self, k: int, x: Tensor, context: Tensor, s: Tensor) -> tuple[Solved, Tensor]:
        """On the host, once for each distinct point. Also returns the groups (B,)."""
        groups = self.setting.levels[k].group_of(context.cpu())
        points, inverse = torch.cat([groups[:, None], x.cpu().double(), s.cpu().double()], 1).unique(
            dim=0, return_inverse=True
        )
        found = []
        for group in points[:, 0].unique():
            states, factors = points[points[:, 0] == group, 1:].tensor_split([x.shape[1]], 1)
            terms = self.setting.reader.terms(k, factors, self.setting.shape)
            found.append(self._programme(k, int(group)).solve(states.numpy(), factors, terms, np.arange(len(states))))
        return Solved(*(np.concatenate(column)[inverse.numpy()] for column in zip(*found))), groups

    def rule(self, context: Tensor, k: slice) -> Rule:
        def decide(t: Tensor, x: Tensor, s: Tensor, context: Tensor, step: Tensor) -> Tensor:
            return self.model.controls.project(x.new_tensor(self.solve(int(step), x, context, s)[0].a))

        return Rule(decide, [context, Shared(torch.arange(k.start, k.stop))], is_pure=False)

    def _next_values(self, k: int, group: int, z: Array) -> Array:
        """(B, Q): after each draw, from z (B, d)."""
        cuts = self.planes[k][group].cuts
        blocks = np.array_split(np.c_[z, np.ones(len(z))], 1 + len(z) * cuts.size // 2**24)
        return np.concatenate([(cuts @ block.T).min(0).T for block in blocks])

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        (solved, groups), level = self.solve(k, x, context, s), self.setting.levels[k]
        p, psi = np.zeros_like(solved.z), np.zeros((len(x), self.model.common_dim))
        for group in groups.unique().tolist():
            rows, cuts = (groups == group).numpy(), self._programme(k, group).cuts
            p[rows] = cuts[(solved.z[rows] @ cuts[:, :-1].T + cuts[:, -1]).argmin(1), :-1]
            index, chances = self.setting.draws(k, group)
            values = self._next_values(k, group, solved.z[rows]) - p[rows] @ level.noise[index].numpy().T
            psi[rows] = (values - (values @ chances)[:, None]) * chances @ level.dw[index].numpy() / self.model.dt
        value, gradient, loading, a = map(x.new_tensor, (solved.value, p, psi, solved.a))
        return Point(value, gradient, loading, self.model.controls.project(a))

    @cached_property
    def outcomes(self) -> tuple[Cells, list[Tensor]] | None:
        """If the draws are the whole law: its cells, and for each step the draw (cells,) that stands for each."""
        cells = outcome_cells(self.model, self._idle) if self.setting.whole else None
        if cells is None:
            return None
        s, draws = self.model.factors(cells.noise), []
        everyone = torch.arange(s.shape[1], device=s.device)
        for k, level in enumerate(self.setting.levels):
            moves = state_noise(self.model, cells.noise, s, self.setting.reader.usual.to(s), k, everyone, self._idle)
            own = torch.cat([level.s, level.noise], 1)
            draws.append(torch.cdist(torch.cat([s[k + 1], moves], 1).cpu().double(), own, p=1).argmin(1))
        return cells, draws

    @property
    def _idle(self) -> Tensor:
        return self.model.controls.project(self.like.new_zeros(self.model.controls.dim))

    def martingale(self, paths: Paths, context: Tensor) -> Tensor:
        """The next value in the cell of each increment, less its mean over the cells.

        Their chances are exact, so its own mean is zero even if the draws are not the whole law after all.
        """
        total = super().martingale(paths, context)
        usual = self.setting.reader.usual[1:, None].to(paths.x)
        if self.outcomes is None:
            return total
        cells, draws = self.outcomes
        z = post_decision(self.model, *paths.points, usual).cpu().double().numpy()
        for k, cell in enumerate(cells.of(paths.dw, paths.dw_private, self.model.dt)):
            values = total.new_tensor(self._next_values(k, 0, z[k])[:, draws[k].numpy()])
            total += values.gather(1, cell[:, None])[:, 0] - values @ cells.noise.weight(k)
        return total

    def values(self, paths: Paths, context: Tensor, steps: list[int]) -> Tensor:
        return torch.stack(
            [torch.from_numpy(self.solve(k, paths.x[k], context[k], paths.s[k])[0].value) for k in steps]
        ).to(paths.x.device)

    def graph(self) -> Decide:
        raise RunError(
            "cannot export this policy: it solves a linear programme at each step, which a graph cannot hold. Use "
            "its controller, or train with method=table or method=networks."
        )

    def tensors(self) -> dict[str, Tensor]:
        setting = self.setting
        found = {"usual": setting.reader.usual, "shape": torch.tensor([*setting.shape, setting.whole])}
        found |= {"least_money": torch.tensor(setting.reader.least_money, dtype=torch.float64)}
        found |= {"penalty": torch.tensor(self.penalty, dtype=torch.float64)}
        found |= {f"recall.{name}": value for name, value in setting.recall.state_dict().items()}
        for k, (level, groups) in enumerate(zip(setting.levels, self.planes)):
            found |= {f"{k}.{name}": value for name, value in level._asdict().items()}
            for g, planes in enumerate(groups):
                found |= {f"{k}.{g}.{name}": torch.from_numpy(value) for name, value in planes._asdict().items()}
        return found
