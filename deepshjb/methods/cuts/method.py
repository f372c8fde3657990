"""Ever more passes of cuts, until the policy earns what they promise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from torch import Tensor

from ...certificate.bound import Certificate, bound, mean_gap, no_penalty
from ...checks import Checked
from ...clock import is_late
from ...controls import Box, Simplex, cover, whole_of
from ...memory.recall import Recall
from ...model.noise import Noise, Stream, seed_for
from ...model.region import region_of
from ...model.rollout import Paths, hold
from ...problem import has_best_control
from ...simulation.cycles import Folding, repeated
from ...simulation.evaluation import fresh_noise
from ...simulation.policy import Policy, follow, play
from ...simulation.structure import Structure, is_independent, post_decision, structure_of, varying
from .. import base
from ..base import Method, Proposal, Record, Turn
from .lattice import SAMPLED, Level, grouped, independent
from .passes import CutPasses
from .policy import CutPolicy, Planes, Setting
from .reading import Reader, Shape

_FIRST_PASSES, _MOST_SOLVES = 4, 60_000  # passes double, up to so many programmes an iteration
_SOLVE, _VARIABLE = 2e-4, 3e-6  # the work of a programme, and of each variable
_GROUPING = 0.1  # for each step, of grouping the forecasts and of setting up each group's programme
_TANGENTS = 10  # times that, if rewards are curved
PENALTY, RAISES = 1e-2, 3  # for a thousandth of a row's size, in the money of all steps; how often it grows tenfold
_SETTLED = 0.025  # of the promised value: limits that are broken although it falls by less need a higher penalty
_DOUBLING = 256  # passes, whose cuts make a programme twice as expensive
_SEARCHES, _REPAIRS = 4, 32  # rounds of the search for broken limits, and the paths that get cuts in each
_SEARCHED, _SEARCH_WORK = 4096, 8.0  # the most paths and the most work of one such round
_LOST = 0.2  # of the forecasts' variance: if groups lose more, there are too many kinds of future
_MANY_CONTROLS = 8  # with shared limits: too many for the networks
_VERY_MANY_CONTROLS = 24  # likewise for the actor, which otherwise beats the cuts on groups of futures
_MANY_STATES = 8  # with more, it also beats them on sampled draws
_MOST_VARIABLES = 1000  # states and controls; the programmes are read as dense matrices


@dataclass(frozen=True, kw_only=True)
class CutsState(base.State):
    raises: int = 0  # of the penalty
    has_broken: bool = False  # whether a policy so far has run into a later limit


class Cuts(Method[CutsState]):
    """Stochastic dual dynamic programming (Pereira and Pinto), on HiGHS and on the CPU.

    For concave problems with many states and controls, shared limits, linear or kinked costs and few kinds of future.
    """

    name, state_type, ends_early, validation_paths = "cuts", CutsState, True, 192
    judges_by_reward = True  # linear models price a shortage steeply, and a constant control runs into it

    @cached_property
    def swept(self) -> Checked:
        """With the steps that have cuts."""
        return replace(self.checked, model=self.model.cycle)

    @cached_property
    def _reading(self) -> tuple[Reader, Shape, Structure]:
        noise = self.model.draw(count := self.model.at_most(64), stream := Stream(self.like, self.seed, "reading"))
        paths = hold(self.model, cover(self.model.controls, count, self.like), noise)
        paths = Folding.sampled(self.model, count, 64, stream, early=True).paths(paths)
        reader = Reader(self.swept, paths.s[:, 0])
        return reader, reader.shape(paths.s), structure_of(self.swept.model, paths)

    def obstacle(self) -> str | None:
        if whole_of(self.model.controls) is not None:
            return "controls that need not be whole numbers"
        if self.model.pays:
            return "rewards in running_reward, and none from transition"
        if not self.checked.concave or not self.checked.concave_in_control:
            return "concave = True, with a running reward that is concave in a too"
        if not isinstance(self.model.controls, Box | Simplex):
            return "a Box or a Simplex of controls"
        if self.model.state_dim + self.model.controls.dim > _MOST_VARIABLES:
            return f"at most {_MOST_VARIABLES} states and controls"
        _, shape, structure = self._reading
        if not shape.affine or not structure.additive:
            return "a step and limits that are affine in x and a, with noise that multiplies neither"
        return None

    @cached_property
    def _varies(self) -> bool:
        return bool(varying(self.model.factors(self.validation.noise(self.validation_paths))))

    @cached_property
    def _is_plain(self) -> bool:
        """Whether the past tells nothing of the next factors."""
        return not self._varies or is_independent(self.model, self.like)

    @cached_property
    def _futures(self) -> tuple[Setting, float]:
        """Also what `grouped` loses."""
        model = self.model
        reader, shape, structure = self._reading
        stream = Stream(self.like, self.seed, "lattice")
        usual = reader.usual.to(self.like)
        plain = self._is_plain and not (self._varies and structure.noise_reads_s)
        remembers = not plain and not self.checked.markov
        recall = Recall(model, self.checked.factors, self.settings.memory if remembers else None).to(self.like)
        if plain:
            levels, whole = independent(self.swept.model, usual, self.like, stream)
            return Setting(reader, shape, levels, recall, whole), 0.0
        recall.fit(model, stream)
        levels, lost = grouped(model, recall, usual, self.like, stream)
        return Setting(reader, shape, levels, recall, False), lost

    def suits(self) -> bool:
        limits = self.model.limits
        crowded = limits is not None and limits.shared != () and self.model.controls.dim > _MANY_CONTROLS
        may_group = crowded and (self.model.controls.dim > _VERY_MANY_CONTROLS or bool(self.checked.dead_end))
        if has_best_control(self.checked.problem) or not (may_group or self._is_plain) or self.obstacle():
            return False
        if not (crowded or self._reading[1].polyhedral):
            return False
        setting, lost = self._futures
        if not setting.whole and self.model.state_dim > _MANY_STATES and not self.checked.dead_end:
            return False
        return max(len(level.centres) for level in setting.levels) == 1 or (may_group and lost <= _LOST)

    def can_prove(self) -> bool:
        return self.checked.has_bound and self._is_plain and self._reading[1].polyhedral and self._futures[0].whole

    def description(self) -> str:
        if "_futures" not in vars(self) or self._futures[0].whole:
            return "a backward sweep over cuts"
        groups, draws = (max(level.chances.shape[i] for level in self._futures[0].levels) for i in (0, 1))
        each = f" for each of {groups} groups of forecasts" * (groups > 1)
        return f"a backward sweep over cuts, on {draws // groups} sampled draws a step{each}"

    def reads(self, policy: Policy, history: Sequence[Record]) -> set[str]:
        return set()

    def path_work(self) -> float:
        each = _SOLVE + _VARIABLE * (self.model.state_dim + self.model.controls.dim)
        return self.model.steps * each * (1 if self._reading[1].polyhedral else _TANGENTS)

    def bound_work(self, policy: Policy) -> float:
        whole = isinstance(policy, CutPolicy) and policy.outcomes is not None
        return self.path_work() / 100 if whole else super().bound_work(policy) / 4

    def _passes(self, state: CutsState) -> tuple[int, float]:
        """How many the next iteration takes, and the work of each."""
        known = isinstance(state.policy, CutPolicy) or "_futures" in vars(self)
        setting = state.policy.setting if isinstance(state.policy, CutPolicy) else self._futures[0] if known else None
        draws = 1 + (len(setting.draws(self.model.steps - 1, 0)[0]) if setting else SAMPLED)
        count = min(_FIRST_PASSES * 2**state.iterations, _MOST_SOLVES // (draws * self.model.steps))
        return max(1, count), draws * self.path_work() * (1 + count / _DOUBLING)

    def next_work(self, state: CutsState | None) -> float:
        setup = _GROUPING * self.model.period * (state is None and not self._is_plain)
        return setup + math.prod(self._passes(state or self.first_state())) + self.validation_paths * self.path_work()

    def _resumed(self, old: Policy, raises: int) -> CutPasses:
        model, noise = self.model, self.validation.noise(self.validation_paths)
        setting = old.setting if isinstance(old, CutPolicy) else self._futures[0]
        penalty = PENALTY * 10**raises * float(setting.reader.money.sum())
        s = model.factors(noise)
        context = setting.recall.context(noise.dw, s[:-1], noise.past)[0].cpu()
        starts = model.start(noise).cpu().double().numpy(), s[0].cpu().double(), setting.levels[0].group_of(context)
        return CutPasses(setting, old.planes if isinstance(old, CutPolicy) else no_planes(setting), penalty, starts)

    def _limit_tangents(self, passes: CutPasses) -> None:
        """Far more than `path_work` expects would overrun every budget, so another method should take over."""
        can_hand_over = self.settings.method == "auto" and self.team.size == 1 and not self.checked.dead_end
        if can_hand_over and not passes.setting.shape.polyhedral:
            for programme in chain.from_iterable(passes.programmes):
                programme.rounds_allowed = 2 * _TANGENTS

    def _back_along(self, passes: CutPasses, paths: Paths) -> None:
        """Cuts at the states of paths that are given."""
        setting = passes.setting
        after = post_decision(self.model, *paths.points, setting.reader.usual[1:, None].to(paths.x)).cpu().double()
        context = setting.recall.context(paths.dw, paths.s[:-1], paths.past).cpu()
        groups = [level.group_of(now).tolist() for level, now in zip(setting.levels, context)]
        for i, z in enumerate(after.transpose(0, 1).numpy()):
            passes.backwards([(k, groups[k][i], point) for k, point in enumerate(z)])

    def _more_cuts(self, state: CutsState, allowance: float) -> tuple[CutPolicy, int, float, float]:
        """Also returns how many passes it took, their estimated work, and their `Proposal.overrun`."""
        passes = self._resumed(state.policy, state.raises)
        count, each = self._passes(state)
        self._limit_tangents(passes)
        random = np.random.default_rng(seed_for(self.seed, state.iterations))
        if not state.iterations and (warm := self.start_paths()):
            self._back_along(passes, warm.select(slice(count)))  # its cuts were another problem's, but its states serve
        before, count = passes.work, passes.run(max(1, int(min(count, allowance / each))), random)
        return self._made(passes), count, count * each, max(1.0, (passes.work - before) / (count * each))

    def _made(self, passes: CutPasses) -> CutPolicy:
        return CutPolicy(self.model, passes.setting, passes.planes(), passes.penalty)

    def _repaired(self, state: CutsState) -> tuple[CutsState, bool, float]:
        """With cuts along the rare paths that run into a later limit. Also whether some are left, and the work.

        A rare branch pays the penalty only by its chance, so that is raised too.
        """
        count = int(max(self.validation_paths, min(_SEARCHED, _SEARCH_WORK / self.path_work())))
        for number in range(1, _SEARCHES + 1):
            noise = self.model.draw(count, Stream(self.like, self.seed, "limits", state.iterations, number))
            paths = follow(state.policy, noise)[0]
            broken = (self.model.broken(*paths.points) > 0).any(-1).any(0).nonzero()[:_REPAIRS, 0]
            if not len(broken) or is_late():
                break
            raises = state.raises + (state.raises < RAISES)
            self._back_along(passes := self._resumed(state.policy, raises), paths.select(broken))
            state = replace(state, policy=self._made(passes), raises=raises)
        return state, len(broken) > 0, number * count * self.path_work() / 2  # paths share their first programmes

    def propose(self, state: CutsState, turn: Turn) -> Proposal:
        old = self.score(state.policy)
        policy, passes, work, overrun = self._more_cuts(state, turn.allowance)
        state = replace(state, policy=policy)
        breaks = self.score(policy).breaks_limits
        whole = policy.setting.whole
        if state.has_broken and not breaks and not is_late():
            state, breaks, more = self._repaired(state)
            work += more
        new = self.score(state.policy)
        fall = float((old.start_values - new.start_values).mean().nan_to_num(math.inf))
        gap, left = new.overstatement, 2 * max(fall, 0.0)
        if whole:  # then the cuts bound the optimum
            left = max(min(gap.mean + 2 * gap.stderr, left), gap.mean - 2 * gap.stderr, 0.0)
        settled = abs(fall) <= _SETTLED * max(turn.scale, float(new.start_values.abs().mean()))
        raises, broke = state.raises + (new.breaks_limits and settled), state.has_broken or breaks
        state = replace(state, iterations=state.iterations + 1, raises=raises, has_broken=broke)
        advice = "No penalty makes the cuts keep the limits." if state.raises > RAISES else None
        work = overrun * (work + self.validation_paths * self.path_work())
        left = math.inf if breaks else left
        return Proposal(state, state.policy, work, left, passes, exhausted=advice, overrun=overrun)

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        """Cuts on sampled or grouped futures bound only those, so there the bound is that of perfect foresight."""
        if not isinstance(policy, CutPolicy) or policy.outcomes is None:
            noises = fresh_noise(policy, self.settings, max(32, paths // 4), "certificate", *key, most=128)
            return bound(policy, no_penalty, checked, noises, 24, enough)

        def gaps(noise: Noise) -> Tensor:
            episode = play(policy, noise)
            return policy.values(episode.paths, episode.context, [0])[0] - episode.reward + episode.martingale

        noises = fresh_noise(policy, self.settings, max(paths, 512), "certificate", *key, most=128)
        return replace(mean_gap(policy, noises, gaps), region=region_of(policy.model))

    def policy_from(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        kept = {name.removeprefix("recall."): v for name, v in tensors.items() if name.startswith("recall.")}
        recall = Recall.stored(self.model, self.settings.memory, kept, self.like)
        tensors = {name: value.cpu() for name, value in tensors.items()}
        levels = [Level(*(tensors[f"{k}.{name}"] for name in Level._fields)) for k in range(self.swept.model.steps)]
        planes = [
            [
                Planes(*(tensors[f"{k}.{g}.{name}"].numpy() for name in Planes._fields))
                for g in range(len(level.centres))
            ]
            for k, level in enumerate(levels)
        ]
        *shape, whole = tensors["shape"].tolist()
        # Where a programme has several solutions its units choose one, and format 3 had no floor on them.
        reader = Reader(self.swept, tensors["usual"], float(tensors.get("least_money", 0.0)))
        setting = Setting(reader, Shape(*shape), levels, recall, whole)
        return repeated(self.model, CutPolicy(self.swept.model, setting, planes, float(tensors["penalty"])))


def no_planes(setting: Setting) -> list[list[Planes]]:
    d, tangents = setting.reader.d, np.zeros((0, len(setting.reader.size) + 1))
    return [
        [Planes(tangents, np.zeros((0, len(setting.draws(k, g)[0]), d + 1))) for g in range(len(level.centres))]
        for k, level in enumerate(setting.levels)
    ]
