"""Forwards along one sampled path, then backwards over all draws from its states (Pereira and Pinto)."""

import numpy as np
import torch

from ...clock import is_late
from .policy import Planes, Setting
from .programme import Programme
from .reading import Array

Trail = list[tuple[int, int, Array]]  # for each step: k, the group, and the post-decision state

_NEW = 1e-9  # of the value: a cut that lowers it by less is not kept


class CutPasses:
    """It builds its programmes from the planes, so that a resumed run goes on exactly."""

    def __init__(self, setting: Setting, planes: list[list[Planes]], penalty: float, starts: tuple) -> None:
        """`starts` are the states (B, d), the factors (B, k) and the groups (B,) at time 0."""
        self.setting, self.penalty, self.starts = setting, penalty, starts
        self.programmes = [
            [setting.programme(k, g, v, penalty) for g, v in enumerate(now)] for k, now in enumerate(planes)
        ]
        self.cuts = [[list(v.cuts) for v in now] for now in planes]
        self.empty = [[v.cuts[:0] for v in now] for now in planes]
        self.factors = [starts[1], *(level.s for level in setting.levels)]
        self.terms = [setting.reader.terms(k, s, setting.shape) for k, s in enumerate(self.factors[:-1])]

    @property
    def work(self) -> float:
        """Of all solves so far."""
        return sum(one.work for now in self.programmes for one in now)

    def planes(self) -> list[list[Planes]]:
        return [
            [Planes(one.tangents, np.array(cuts) if cuts else none) for one, cuts, none in zip(*now)]
            for now in zip(self.programmes, self.cuts, self.empty)
        ]

    def run(self, count: int, random: np.random.Generator) -> int:
        """Returns how many passes it took. Out of time, it ends early; every cut so far is valid."""
        for done in range(1, count + 1):
            self.backwards(self.forwards(random))
            if is_late():
                return done
        return count

    def backwards(self, trail: Trail) -> None:
        for k, group, z in reversed(trail):
            for one in range(len(self.cuts[k])) if not all(self.cuts[k]) else [group]:
                self._cut(k, one, z)

    def forwards(self, random: np.random.Generator, before: Trail | None = None) -> Trail:
        """From a start, or where a cycle repeats, from the end of the trail `before`."""
        trail, levels = Trail(), self.setting.levels
        for k in range(len(levels)):
            if last := (trail or before):
                (at, group, z), level = last[-1], levels[k - 1]
                index, chances = self.setting.draws(at, group)
                draw = random.choice(index, p=chances / chances.sum())
                x = z + level.noise[draw].numpy()
                group = int(level.group[draw])
                s = level.s
                terms = self.terms[at + 1]
            else:
                draw = int(random.integers(len(self.starts[0])))
                s = self.factors[0]
                terms = self.terms[0]
                x, group = self.starts[0][draw], int(self.starts[2][draw])
            trail.append((k, group, self.programmes[k][group].solve(x[None], s, terms, np.array([draw])).z[0]))
        return trail

    def solved_at(self, programmes: list[Programme], k: int, x: Array, index: Array) -> tuple[Array, Array]:
        """The slopes (Q, d) and heights (Q,) of the value at the states x (Q, d) after the draws `index` of step k."""
        level = self.setting.levels[k]
        slopes = np.zeros_like(x)
        heights = np.zeros(len(x))
        for g in np.unique(later := level.group[index].numpy()):
            rows = later == g
            solved = programmes[g].solve(x[rows], level.s, self.terms[k + 1], index[rows])
            slopes[rows], heights[rows] = solved.slope, solved.value - (solved.slope * x[rows]).sum(1)
        return slopes, heights

    def next_values(self, k: int, x: Array, index: Array) -> tuple[Array, Array]:
        if k + 1 < len(self.programmes):
            return self.solved_at(self.programmes[k + 1], k, x, index)
        return self.setting.reader.tangents(k + 1, torch.from_numpy(x), self.setting.levels[k].s[index])

    def cuts_at(self, k: int, group: int, z: Array) -> Array:
        """One for each draw (Q, d + 1), at a post-decision state (d,)."""
        index = self.setting.draws(k, group)[0]
        noise = self.setting.levels[k].noise[index].numpy()
        slopes, heights = self.next_values(k, z + noise, index)
        return np.c_[slopes, heights + (slopes * noise).sum(1)]

    def _cut(self, k: int, group: int, z: Array) -> None:
        cuts, programme = self.cuts_at(k, group, z), self.programmes[k][group]
        mean, point = self.setting.draws(k, group)[1] @ cuts, np.r_[z, 1]
        if mean @ point < (programme.cuts @ point).min(initial=np.inf) - _NEW * abs(mean @ point):
            programme.add_cuts(mean[None])
            self.cuts[k][group].append(cuts)
