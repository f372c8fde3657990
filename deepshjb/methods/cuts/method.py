"""Ever more passes of cuts, until the policy earns what they promise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...certificate.bound import Certificate, bound, no_penalty
from ...checks import Checked
from ...clock import is_late
from ...controls import cover
from ...errors import SettingsError
from ...memory.recall import Recall
from ...model.noise import Noise, Stream, seed_for
from ...problem import has_best_control
from ...simulation.evaluation import Estimate, Tally, fresh_noise
from ...simulation.policy import Constant, Episode, Policy, play
from ...simulation.rollout import hold
from ...simulation.structure import Structure, is_independent, structure_of, varying
from .. import base
from ..base import DOUBTFUL, FinalPaths, Method, Verdict, group
from ..record import Record
from .lattice import Level, grouped, independent
from .passes import Passes
from .policy import CutPolicy, Planes, Setting
from .programme import money_of
from .reading import Reader, Shape, has_flat_sides

_VALIDATION_PATHS = 192
_FIRST_PASSES, _MOST_SOLVES = 4, 60_000  # passes double, up to so many programmes an iteration
_BUDGET, _MOST_ITERATIONS = 400_000, 16  # programmes in all: a few minutes
_PENALTY, _RAISES = 1e4, 3  # for a unit of excess and each step, in a programme's units; and how often it grows tenfold
_LOST = 0.2  # of the forecasts' variance: if groups lose more, there are too many kinds of future
_MANY_CONTROLS = 8  # with shared limits: too many for the networks


@dataclass(frozen=True)
class Iterate(base.Iterate):
    promised: Tensor  # (B,): the first programme's value on each validation path
    broken: bool


@dataclass(frozen=True, kw_only=True)
class State(base.State):
    current: Iterate
    best: Iterate
    solves: int = 0
    last_solves: int = 0
    raises: int = 0
    left: float = math.inf  # what the last iteration suggests is left to gain

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        data, tensors = super().pack()
        return data | {
            "cuts": {name: getattr(self, name) for name in ("solves", "last_solves", "raises", "left")}
        }, tensors


class Cuts(Method[State, Policy]):
    """Stochastic dual dynamic programming (Pereira and Pinto), on HiGHS and on the CPU.

    For concave problems with many states and controls, shared limits, linear or kinked costs and few kinds of future.
    """

    name = "cuts"

    @cached_property
    def validation(self) -> Noise:
        paths = 2 if self.model.is_deterministic(self.like) else _VALIDATION_PATHS
        return self.model.draw(paths, Stream(self.like, self.seed, "validation"), "validation")

    @cached_property
    def _reading(self) -> tuple[Reader, Shape, Structure]:
        noise = self.model.draw(64, Stream(self.like, self.seed, "reading"))
        paths = hold(self.model, cover(self.model.controls, 64, self.like), noise)
        reader = Reader(self.checked, paths.s[:, 0])
        return reader, reader.shape(paths.s), structure_of(self.model, paths)

    def _obstacle(self) -> str | None:
        if not self.checked.concave or not self.checked.concave_in_control:
            return "concave = True, with a running reward that is concave in a too"
        if not has_flat_sides(self.checked):
            return "a Box or a Simplex of controls"
        _, shape, structure = self._reading
        if not shape.affine or not structure.additive:
            return "a step and limits that are affine in x and a, with noise that multiplies neither"
        return None

    @cached_property
    def _futures(self) -> tuple[Setting, float]:
        """Also what `grouped` loses."""
        model, (reader, shape, structure), stream = self.model, self._reading, Stream(self.like, self.seed, "lattice")
        usual, noise = reader.usual.to(self.like), self.validation
        plain = not varying(model.factors(noise)) or (is_independent(model, noise) and not structure.noise_reads_s)
        remembers = not plain and not self.checked.markov
        recall = Recall(model, self.checked.factors, self.settings.memory if remembers else None).to(self.like)
        if plain:
            levels, whole = independent(model, structure, usual, self.like, stream)
            return Setting(reader, shape, levels, recall, whole and not model.source.finite), 0.0
        recall.fit(model, stream)
        levels, lost = grouped(model, recall, usual, self.like, stream)
        return Setting(reader, shape, levels, recall, False), lost

    def suits(self) -> bool:
        limits = self.model.limits
        crowded = limits is not None and limits.shared != () and self.model.controls.dim > _MANY_CONTROLS
        if has_best_control(self.checked.problem) or self._obstacle() or not (crowded or self._reading[1].polyhedral):
            return False
        setting, lost = self._futures
        return max(len(level.centres) for level in setting.levels) == 1 or (crowded and lost <= _LOST)

    def description(self) -> str:
        return "a backward sweep over cuts"

    def first_state(self) -> State:
        if obstacle := self._obstacle():
            raise SettingsError(f"method=cuts needs {obstacle}. Use method=auto.")
        start = self._validate(Constant(self.model, self.like, self.checked.factors))
        return State(baseline=self._baseline(), current=start, best=start)

    def _baseline(self) -> Tensor:
        return hold(self.model, self.checked.baseline_control, self.validation).total(self.model)

    def _validate(self, policy: Policy) -> Iterate:
        episode = play(policy, self.validation)
        outcome, broken = (
            torch.stack([episode.reward, episode.martingale]),
            self.model.broken(*episode.paths.points).any(),
        )
        return Iterate(policy, outcome, Tally().add(*outcome).estimate(), _promised(policy, episode), bool(broken))

    def _more_cuts(self, state: State) -> tuple[CutPolicy, int]:
        """Also returns how many programmes it took."""
        old, model, number = state.current.policy, self.model, len(state.history)
        setting = old.setting if isinstance(old, CutPolicy) else self._futures[0]
        penalty = _PENALTY * 10**state.raises * sum(money_of(setting.reader, k) for k in range(model.steps))
        s = model.factors(self.validation)
        context = setting.recall.context(self.validation.dw, s[:-1], self.validation.past)[0].cpu()
        starts = (
            model.start(self.validation).cpu().double().numpy(),
            s[0].cpu().double(),
            setting.levels[0].group_of(context),
        )
        passes = Passes(setting, old.planes if isinstance(old, CutPolicy) else _no_planes(setting), penalty, starts)
        each = sum(len(setting.draws(k, 0)[0]) + 1 for k in range(model.steps))
        passes.run(
            max(1, min(_FIRST_PASSES * 2**number, _MOST_SOLVES // each)),
            np.random.default_rng(seed_for(self.seed, number)),
        )
        return CutPolicy(model, setting, passes.planes(), penalty), passes.solves

    def iterate(self, state: State, after_step: Callable[[State, Tensor], None]) -> State:
        (policy, solves), old = self._more_cuts(state), state.current
        new = self._validate(policy)
        lead = new.gain_over(state.best)
        better = not new.broken if new.broken != state.best.broken else lead.mean >= -2 * lead.stderr
        state = replace(state, current=new, best=new if better else state.best)
        # The constant control is so poor in such problems that the gain alone would be too coarse a measure.
        scale = min(state.scale, max(abs(new.reward.mean), state.scale / 1000)) or 1.0
        fall = float((old.promised - new.promised).mean()) if state.history else math.inf
        gap = Tally().add(new.promised - new.outcome[0], -new.outcome[1]).estimate()
        exact = policy.setting.whole and gap.stderr <= 1e-9 * scale
        left = gap.mean * 10 if exact else max(fall, gap.mean - 2 * gap.stderr if policy.setting.whole else 0.0)
        spread = new.outcome[0].var()
        record = Record(
            iteration=len(state.history) + 1,
            reward=new.reward.mean,
            reward_stderr=new.reward.stderr,
            change=(fall / scale) ** 2 if state.history else 1.0,
            unexplained=float((new.outcome[0] - new.outcome[1]).var() / spread) if spread > 0 else 0.0,
            step_size=1.0,
            paths=solves // self.model.steps,
            fit_steps=0,
            accepted=True,
            seconds=state.seconds,
        )
        settled = left <= self.settings.tolerance * scale / 2 and not is_late()
        # Limits that stay broken once the cuts have settled need a higher penalty, or cannot be kept.
        raises = state.raises + (new.broken and abs(fall) <= DOUBTFUL * max(scale, float(new.promised.abs().mean())))
        return replace(
            state,
            history=(*state.history, record),
            solves=state.solves + solves,
            last_solves=solves,
            raises=raises,
            left=left / scale,
            outcome="converged" if settled and not new.broken else None,
        )

    def exhausted(self, state: State) -> str | None:
        spent = self.settings.max_iterations is None and (
            state.solves >= _BUDGET or len(state.history) >= _MOST_ITERATIONS
        )
        return "spent" if spent or state.raises > _RAISES else None

    def next_cost(self, state: State) -> float:
        return 0.0  # its passes end by themselves when the time is up

    def final_paths(self, state: State) -> FinalPaths:
        if self.model.is_deterministic(self.like):
            return FinalPaths(2, 2, 2)
        return FinalPaths(
            512, min(8192, state.solves // self.model.steps // 8), 512 if self._is_whole(state.best.policy) else 32
        )

    def _is_whole(self, policy: Policy) -> bool:
        return isinstance(policy, CutPolicy) and policy.setting.whole

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        """Cuts on sampled or grouped futures bound only those, so there the bound is that of perfect foresight."""
        noises, tally = fresh_noise(policy, self.settings, paths, "certificate", *key, most=128), Tally()
        if not self._is_whole(policy):
            return bound(policy, no_penalty, checked, noises, 24, enough)
        for noise in noises:
            episode = play(policy, noise)
            tally.add(_promised(policy, episode) - episode.reward + episode.martingale)
            if is_late():
                break
        gap = tally.estimate()
        return Certificate(max(gap.mean, 0.0), gap.stderr, True, gap.paths)

    def judge(self, state: State, reward: Estimate, certificate: Certificate | None, *, hurried: bool) -> Verdict:
        policy = state.current.policy
        assert isinstance(policy, CutPolicy)
        if state.current.broken:
            return Verdict("stalled", "The cuts' policy breaks a limit, so an earlier one is returned.")
        groups, draws = (max(level.chances.shape[i] for level in policy.setting.levels) for i in (0, 1))
        seen = (
            f"They rest on {draws // groups} sampled draws a step"
            + f", for each of {groups} groups of forecasts" * (groups > 1)
        )
        seen = "They cover the whole law." if policy.setting.whole else f"{seen}, and so bound only that sample."
        if state.outcome == "converged":
            return Verdict("converged", f"The cuts have settled. {seen}")
        if state.left <= DOUBTFUL:
            return Verdict("converged", f"The cuts leave about {state.left:.2%} of the reward. {seen}")
        return Verdict(
            "max_iterations",
            f"The budget is spent, and the cuts leave about {state.left:.1%} of the reward. Raise max_iterations.",
        )

    def read_policy(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        if constant:
            return Constant(self.model, self.like, self.checked.factors)
        kept = {name.removeprefix("recall."): v for name, v in tensors.items() if name.startswith("recall.")}
        recall = Recall.stored(self.model, self.settings.memory, kept, self.like)
        tensors = {name: value.cpu() for name, value in tensors.items()}
        levels = [Level(*(tensors[f"{k}.{name}"] for name in Level._fields)) for k in range(self.model.steps)]
        planes = [
            [
                Planes(*(tensors[f"{k}.{g}.{name}"].numpy() for name in Planes._fields))
                for g in range(len(level.centres))
            ]
            for k, level in enumerate(levels)
        ]
        *shape, whole = tensors["shape"].tolist()
        setting = Setting(Reader(self.checked, tensors["usual"]), Shape(*shape), levels, recall, whole)
        return CutPolicy(self.model, setting, planes, float(tensors["penalty"]))

    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> State:
        current, best = (
            self._validate(self.read_policy(group(tensors, name), constant=data["constant"][name]))
            for name in ("current", "best")
        )
        kept = {"seconds": data["seconds"], "outcome": data["outcome"], **data["cuts"]}
        history = tuple(Record(**record) for record in data["history"])
        return State(baseline=self._baseline(), current=current, best=best, history=history, **kept)


def _promised(policy: Policy, episode: Episode) -> Tensor:
    """The value (B,) of the first step's programme."""
    if not isinstance(policy, CutPolicy):
        return torch.full_like(episode.reward, torch.inf)
    return episode.reward.new_tensor(
        policy.solve(0, episode.paths.x[0], episode.context[0], episode.paths.s[0])[0].value
    )


def _no_planes(setting: Setting) -> list[list[Planes]]:
    d, tangents = setting.reader.d, np.zeros((0, len(setting.reader.size) + 1))
    return [
        [Planes(tangents, np.zeros((0, len(setting.draws(k, g)[0]), d + 1))) for g in range(len(level.centres))]
        for k, level in enumerate(setting.levels)
    ]
