"""Forwards along one sampled path, then backwards over all draws from its states (Pereira and Pinto)."""

import numpy as np
import torch

from ...clock import is_late
from .policy import Planes, Setting
from .reading import Array

_NEW = 1e-9  # of the value: a cut that lowers it by less is not kept


class Passes:
    """It builds its programmes from the planes, so that a resumed run goes on exactly."""

    def __init__(self, setting: Setting, planes: list[list[Planes]], penalty: float, starts: tuple) -> None:
        """`starts` are the states (B, d), the factors (B, k) and the groups (B,) at time 0."""
        self.setting, self.starts = setting, starts
        self.programmes = [
            [setting.programme(k, g, v, penalty) for g, v in enumerate(now)] for k, now in enumerate(planes)
        ]
        self.cuts = [[list(v.cuts) for v in now] for now in planes]
        self.empty = [[v.cuts[:0] for v in now] for now in planes]
        self.factors = [starts[1], *(level.s for level in setting.levels)]
        self.terms = [setting.reader.terms(k, s, setting.shape) for k, s in enumerate(self.factors[:-1])]

    def planes(self) -> list[list[Planes]]:
        return [
            [Planes(one.tangents, np.array(cuts) if cuts else none) for one, cuts, none in zip(*now)]
            for now in zip(self.programmes, self.cuts, self.empty)
        ]

    def run(self, count: int, random: np.random.Generator) -> int:
        """Returns how many passes it took. Out of time, it ends early; every cut so far is valid."""
        for done in range(1, count + 1):
            for k, group, z in reversed(self._forwards(random)):
                groups = range(len(self.cuts[k])) if not all(self.cuts[k]) else [group]
                for one in groups:
                    self._cut(k, one, z)
            if is_late():
                return done
        return count

    def _forwards(self, random: np.random.Generator) -> list[tuple[int, int, Array]]:
        draw = int(random.integers(len(self.starts[0])))
        x, group, trail = self.starts[0][draw], int(self.starts[2][draw]), []
        for k, level in enumerate(self.setting.levels):
            solved = self.programmes[k][group].solve(x[None], self.factors[k], self.terms[k], np.array([draw]))
            trail.append((k, group, solved.z[0]))
            index, chances = self.setting.draws(k, group)
            draw = random.choice(index, p=chances / chances.sum())
            x, group = solved.z[0] + level.noise[draw].numpy(), int(level.group[draw])
        return trail

    def _cut(self, k: int, group: int, z: Array) -> None:
        level, (index, chances) = self.setting.levels[k], self.setting.draws(k, group)
        x, noise, later = z + level.noise[index].numpy(), level.noise[index].numpy(), level.group[index].numpy()
        if k + 1 == len(self.programmes):
            slopes, heights = self.setting.reader.tangents(k + 1, torch.from_numpy(x), level.s[index])
        else:
            slopes, heights = np.zeros_like(x), np.zeros(len(x))
            for g in np.unique(later):
                rows = later == g
                solved = self.programmes[k + 1][g].solve(x[rows], level.s, self.terms[k + 1], index[rows])
                slopes[rows], heights[rows] = solved.slope, solved.value - (solved.slope * x[rows]).sum(1)
        cuts, programme = np.c_[slopes, heights + (slopes * noise).sum(1)], self.programmes[k][group]
        mean, point = chances @ cuts, np.r_[z, 1]
        if mean @ point < (programme.cuts @ point).min(initial=np.inf) - _NEW * abs(mean @ point):
            programme.add_cuts(mean[None])
            self.cuts[k][group].append(cuts)
