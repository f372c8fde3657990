"""Cuts for a problem without an end, by relative value iteration at some of the states that the policy visits.

Each sweep makes all cuts anew, and takes out their level. The work then does not grow as the discount nears 1, but the
cuts are no bound.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ...certificate.bound import Certificate, rival_gain
from ...checks import Checked
from ...clock import is_late
from ...model.noise import seed_for
from ...simulation.cycles import Repeated
from ...simulation.evaluation import fresh_noise
from ...simulation.policy import Policy
from ...simulation.structure import post_decision
from ..base import Proposal, Record, Turn
from .method import PENALTY, RAISES, Cuts, CutsState, no_planes
from .passes import CutPasses
from .policy import CutPolicy, Planes, Setting
from .reading import Array

_POINTS, _MOST_SOLVES = 4, 40_000  # new points for each step in the first iteration; they double, within so much work
_STEPS = 32  # that an iteration sweeps, or at least three cycles
_FEW_STATES = 6  # with more, cuts that are made anew cover too little
_SAME = 1e-7  # of the value's range: cuts that differ by less at each point are one

Points = list[list[Array]]  # for each step and group, post-decision states (n, d)


class _Sweeps(CutPasses):
    def __init__(self, setting: Setting, planes: list[list[Planes]], penalty: float, starts: tuple) -> None:
        super().__init__(setting, planes, penalty, starts)
        model = setting.reader.model
        self.factor = model.discount ** (model.steps * model.dt)
        self.terms.append(setting.reader.terms(0, setting.levels[-1].s, setting.shape))

    def next_values(self, k: int, x: Array, index: Array) -> tuple[Array, Array]:
        """After the last step comes the first."""
        slopes, heights = self.solved_at(self.programmes[(k + 1) % len(self.programmes)], k, x, index)
        return (self.factor * slopes, self.factor * heights) if k + 1 == len(self.programmes) else (slopes, heights)

    def sweep(self, points: Points) -> tuple[Points, float]:
        """Returns the points whose cuts differ, and the level that was taken out."""
        kept, level = [list(now) for now in points], 0.0
        for k in reversed(range(len(points))):
            found = [np.stack([self.cuts_at(k, g, z) for z in own]) for g, own in enumerate(points[k])]
            means = [np.einsum("q,cqn->cn", self.setting.draws(k, g)[1], cuts) for g, cuts in enumerate(found)]
            values = [mean @ np.c_[own, np.ones(len(own))].T for mean, own in zip(means, points[k])]
            if k + 1 == len(points):
                level = float(values[0][:, 0].min())
            for g, (cuts, table) in enumerate(zip(found, values)):
                lowest = table <= table.min(0) + _SAME * np.ptp(table)
                needed = np.unique(np.r_[0, lowest.argmax(0)])
                cuts[..., -1] -= level * (k + 1 == len(points))
                planes = Planes(self.programmes[k][g].tangents, cuts[needed])
                self.programmes[k][g] = self.setting.programme(k, g, planes, self.penalty)
                self.cuts[k][g], kept[k][g] = list(planes.cuts), points[k][g][needed]
        return kept, level


class EndlessCuts(Cuts):
    validation_paths = 64

    def suits(self) -> bool:
        return self.model.state_dim <= _FEW_STATES and super().suits()

    def description(self) -> str:
        return "value iteration on cuts"

    def _passes(self, state: CutsState) -> tuple[int, float]:
        """How many new points each step gets, and the work for each."""
        levels, period = self._futures[0].levels, self.model.period
        solves = 2 * len(levels[-1].s) * max(_STEPS, 3 * period)
        count = max(1, min(_POINTS * 2**state.iterations, _MOST_SOLVES * (1 + state.iterations) // solves))
        return count, solves * self.path_work() / self.model.steps

    def _improved(self, policy: Policy, state: CutsState, allowance: float) -> tuple[Repeated, int, float]:
        model = self.model
        cycle = self.swept.model
        old = policy.cycle if isinstance(policy, Repeated) else None
        setting = old.setting if old else self._futures[0]
        paths = self.score(policy).episode.paths
        penalty = PENALTY * 10**state.raises * float(setting.reader.money.sum()) * max(1, _STEPS / cycle.steps)
        count, each = self._passes(state)
        random = np.random.default_rng(seed_for(self.seed, state.iterations))
        count = max(1, int(min(count, allowance / each)))
        first = setting.levels[0].group_of(setting.recall.context(paths.dw, paths.s[:-1], paths.past)[0].cpu())
        starts = paths.x[0].cpu().double().numpy(), paths.s[0].cpu().double(), first
        sweeps = _Sweeps(setting, old.planes if old else no_planes(setting), penalty, starts)
        points = Points()
        usual = setting.reader.usual.to(paths.x)
        sweep_count = max(3, _STEPS // cycle.steps)
        for k, level in enumerate(setting.levels):
            _, x, a, s = (v[k :: cycle.steps].flatten(0, 1) for v in paths.points)
            after = post_decision(cycle, torch.full_like(x[:, :1], k * model.dt), x, a, s, usual[k + 1]).cpu().double()
            z = after.numpy()[random.integers(len(x), size=2 * count)] if old else starts[0][:1]
            points.append([z] * len(level.centres))
        level_now, trail = 0.0, None
        for number in range(sweep_count):
            # A chain follows the cuts as they change, so that new points lie where the policy goes next.
            for _ in range(math.ceil(2 * count / sweep_count) * (number < sweep_count - 1)):
                trail = sweeps.forwards(random, trail)
                for k, group, z in trail:
                    points[k][group] = np.r_[points[k][group], z[None]]
            kept, level_now = sweeps.sweep(points)
            points = kept if number >= sweep_count // 4 else points
            if is_late():
                break
        later = level_now / (1 - sweeps.factor) if sweeps.factor < 1 else 0.0
        raised = np.r_[np.zeros(model.state_dim), later]
        planes = [[v._replace(cuts=v.cuts + raised) for v in now] for now in sweeps.planes()]
        return Repeated(model, CutPolicy(cycle, setting, planes, penalty)), count, count * each

    def propose(self, state: CutsState, turn: Turn) -> Proposal:
        old = self.score(state.policy)
        policy, count, work = self._improved(state.policy, state, turn.allowance)
        new = self.score(policy)
        step, raises = new.gain_over(old), state.raises + (new.breaks_limits and state.iterations > 0)
        left = abs(step.mean) + step.stderr if state.iterations else math.inf
        error = new.overstatement if self.model.discount < 1 and not self.model.source.is_data else step
        state = replace(state, policy=policy, iterations=state.iterations + 1, raises=raises)
        sharp = abs(error.mean) <= 2 * error.stderr + self.settings.tolerance * abs(new.reward.mean)
        advice = "No penalty makes the cuts keep the limits." if raises > RAISES else None
        work += len(new.noise.z) * self.path_work()
        return Proposal(state, policy, work, left, count, value_settled=sharp, exhausted=advice)

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        rival = self._improved(policy, CutsState(policy=policy, iterations=len(history)), 10.0)[0]
        return rival_gain(policy, rival, fresh_noise(policy, self.settings, max(32, paths // 4), "certificate", *key))
