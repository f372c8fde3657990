"""The table for a problem without an end: one cycle is swept, with the value at its start in the place of G.

Between the sweeps, the last policy's value is solved for, as in Howard's policy iteration. Its level is left out of
that, and has a closed form, so the work does not grow as the discount nears 1.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...checks.duration import LONGER
from ...controls import bounds
from ...model.rollout import Paths
from ...numerics.fixed_point import fixed_point, newton
from ...simulation.cycles import Folding, one_cycle
from ...simulation.policy import Policy
from ...simulation.settling import settling
from ...simulation.structure import Structure
from ...simulation.validation import Score
from ...timed import LONG
from ..base import Proposal, Turn
from .effort import Sizing
from .expectation import Expectation, Quadrature
from .explore import held_back
from .method import Table, TableState
from .passes import Passes
from .policy import TablePolicy
from .search import Search
from .stage import Stage
from .sweep import Layout, backwards, choice_at, decide, or_stopped

_SAMPLES = 6  # cycles for each long path, at least, that show where the nodes go
_LONG_PATHS = 512  # a few long paths count as so many
_LONG_CYCLE = 8  # steps
_TRIED, _WIDER = 512, 2.0  # states at which a new policy is asked for its controls; and widths to add to its window
_STEPS = 16  # that a pass is reckoned to search, unless four cycles have more
_MOST_SWEEPS, _MOST_EVALUATIONS = 14, 120  # with a search; and between two of them, in steps without
_EXACT_CYCLES, _MOST_EXACT = 16, 400  # likewise without regressions: at least, in cycles, and at most
_MOST_SOLVED = 700  # nodes of a linear solve
_SETTLED, _ON_DATA = 1e-5, 1e-3  # of the value's range: the change in a step, and in a cycle, that ends the sweeps
_FAST = 0.1  # if a sweep leaves this share of the change, solving for a policy's value is not worth its work
_FIRST_ANCHOR, _LEAST_ANCHOR = 0.1, 1e-4  # see `_Iteration.evaluated`
_FINED_STEPS = 24  # a node at which the limits cannot be kept is fined the rewards' range over so many steps


class _Iteration:
    """Values are (R, n), on the rows and nodes where a cycle begins."""

    def __init__(self, passes: "EndlessPasses", layout: Layout, expectation: Expectation, strictness: float) -> None:
        self.model, self.team, self.layout, self.expectation = passes.swept.model, passes.team, layout, expectation
        self.factor = self.model.discount ** (self.model.steps * self.model.dt)
        self.exact = isinstance(expectation, Quadrature)  # so no regression disturbs the contraction
        self.is_slow = False  # whether Anderson's acceleration has needed so many calls that a linear solve is faster
        self.strictness = strictness * passes.reward_range if strictness else 0.0
        self.sweeps = 0  # so far, with or without a search
        self.decided: dict[int, tuple[Sequence[Tensor], Tensor]] = {}  # each step's post-decision states and rewards

    def values(self, k: int, stage: Stage, *, search: bool) -> Tensor:
        choice = choice_at(self.model, self.layout, self.expectation, k, stage)
        if search:
            a, worth, fine = decide(choice, self.layout, self.team, self.strictness)
            z = choice.after(a[:, :, None])
            self.decided[k] = z, worth - fine - stage.grid.read(choice.table, z, stage.bends, cautious=False)[..., 0]
        z, reward = self.decided[k]
        return or_stopped(
            choice, self.layout, reward + stage.grid.read(choice.table, z, stage.bends, cautious=False)[..., 0]
        )

    def start(self, stage: Stage, *, search: bool) -> tuple[Tensor, float]:
        """The value before a cycle's first stage, and its level. Where the problem can stop, that is not taken out."""
        value = self.values(0, stage, search=search)
        if self.model.can_stop:
            return value + stage.level, 0.0
        # The best nodes are those that the policy goes to, and so they should keep the most digits.
        level = value.amax(1).mean()
        return value - level, float(level.detach()) + float(stage.level.detach())

    def stages(self, value: Tensor, *, search: bool) -> list[Stage]:
        self.sweeps += 1
        return backwards(
            self.model,
            self.layout,
            self.expectation,
            self.factor * value,
            lambda k, v: self.values(k, v, search=search),
        )

    def evaluated(self, value: Tensor, anchor: float) -> tuple[Tensor, bool]:
        """The value of the last decisions, if each cycle falls back on `value` with the chance `anchor`.

        This is the λ-policy iteration of Bertsekas and Ioffe. It has a solution even if some states never meet.
        """

        calls = 0

        def once(guess: Tensor) -> Tensor:
            nonlocal calls
            calls += 1
            return self.start(self.stages(guess, search=False)[0], search=False)[0].lerp(value, anchor)

        if not self.exact:
            return fixed_point(once, value, anchor / 10, max(4, _MOST_EVALUATIONS // self.model.steps))
        if self.model.steps == 1 and value.numel() <= _MOST_SOLVED and value.shape[0] == 1 and self.is_slow:
            return newton(once, value), False
        most = max(_EXACT_CYCLES, min(2 * value.numel(), _MOST_EXACT) // self.model.steps)
        found = fixed_point(once, value, anchor / 10, most, contracts=True)
        self.is_slow = calls > _MOST_EVALUATIONS / 4
        return found

    def solved(self, guess: Stage | None) -> list[Stage]:
        if guess is None:
            value = self.layout.usual_factors.new_zeros(
                len(self.expectation.rows(self.model.steps)[0]), self.layout.states[-1].size
            )
        else:
            value = self.start(guess, search=True)[0]
        last = torch.inf
        anchor = _FIRST_ANCHOR
        wanted = _ON_DATA if self.model.source.is_data else _SETTLED
        lowest, wanted = _LEAST_ANCHOR, min(wanted * self.model.steps, _ON_DATA)
        anchor /= 100 if self.exact and guess is not None else 1
        for sweep in range(_MOST_SWEEPS):
            stages = self.stages(value, search=True)
            after, level = self.start(stages[0], search=True)
            change = float((after - value).abs().mean())
            size = float((after - after.median()).abs().mean())
            # In a slow problem a small change hides a large error, so a guess is evaluated at least twice.
            small = change <= wanted * size and (sweep > 1 or not (self.exact and self.model.steps == 1))
            if small or ((self.model.source.is_data or (self.exact and sweep > 5)) and change > last / 2):
                break
            slow = change > _FAST * last or self.model.steps == 1
            (value, stuck), last = self.evaluated(after, anchor) if slow else (after, False), change
            # A larger anchor makes the map contract again, and then it stays so large.
            lowest = min(max(lowest, 4 * anchor), _FIRST_ANCHOR) if stuck else lowest
            anchor = max(anchor / ((10 if self.exact else 4) if slow else 1), lowest)
        later = self.factor * level / (1 - self.factor) if self.factor < 1 else 0.0
        return [stage._replace(level=stage.level + later) for stage in stages]


class EndlessPasses(Passes):
    """It explores on long paths, and lays out the nodes for their cycles."""

    @cached_property
    def reward_range(self) -> float:
        rewards = self.first_look[0].rewards(self.swept.model)[:-1].nan_to_num(0.0, 0.0, 0.0)
        return _FINED_STEPS * float(rewards.max() - rewards.min() + 1e-3 * rewards.abs().max() + 1e-30)

    def _as_swept(self, paths: Paths) -> Paths:
        count = paths.x.shape[1]
        cycles = max(count, _LONG_PATHS * self.model.is_long) * max(
            1, _SAMPLES * self.model.state_dim // self.model.period
        )
        return Folding.sampled(self.model, count, cycles, self.stream("cycles"), early=True).paths(paths)

    def _sizing(self, explored: Paths, structure: Structure, search: Search) -> Sizing:
        return super()._sizing(explored, structure, search)._replace(sweeps=max(4, _STEPS / self.model.period))

    def _sweep(
        self, layout: Layout, expectation: Expectation, strictness: float, last: Policy
    ) -> tuple[list[Stage], int]:
        guess = own.stages[0] if isinstance(own := one_cycle(last), TablePolicy) else None
        iteration = _Iteration(self, layout._replace(cautious=False), expectation, strictness)
        return iteration.solved(guess), iteration.sweeps

    def _wider(self, policy: TablePolicy, visited: Paths) -> Search | None:
        """The last policy may have been made for shorter paths, and then tells little of the controls to come."""
        if (search := policy.search).points is not None:
            return None
        some = Folding.sampled(self.model, visited.x.shape[1], _TRIED, self.stream("window"))
        context = some.of(policy.context(visited.dw, visited.s[:-1], visited.past))
        paths = some.paths(visited)
        a = policy.rule(context[:1], slice(1))(paths.t[0], paths.x[0], paths.s[0])[:, : len(search.low)]
        if not self.team.agree(bool((held := held_back(self.model, a, search)).any())):
            return None
        low, high = bounds(self.model.controls, a)
        margin = _WIDER * held * (search.high - search.low)
        low = low.maximum(search.low - margin)
        high = high.minimum(search.high + margin)
        stretch = ((high - low) / (search.high - search.low)).nan_to_num(1.0, 1.0).max()
        return search._replace(low=low, high=high, directions=search.directions * stretch, zooms=search.zooms + 1)


class EndlessTable(Table):
    validation_paths = 128

    @cached_property
    def passes(self) -> Passes:
        noise = self.validation.noise(self.validation_paths)
        return EndlessPasses(self.checked, self.settings, noise, self.seed, self.team)

    def suits(self) -> bool:
        """A long cycle must be swept very often, so the actor is faster wherever derivatives point the way."""
        slow = self.model.period >= _LONG_CYCLE and not self.model.source.is_data
        return not (slow and self._is_smooth and self.checked.differentiable) and super().suits()

    def propose(self, state: TableState, turn: Turn) -> Proposal:
        """Leaving the nodes looks cheap to a table, so its paths must be long enough to show how far the states go."""
        proposal, model = super().propose(state, turn), self.model
        if model.source.is_data or model.steps >= LONG:
            return proposal
        score = self.score(proposal.policy)
        if not self.team.agree(settling(model, score.episode.paths, score.noise).moving):
            return proposal
        return proposal._replace(steps_wanted=LONGER * model.steps)

    def description(self) -> str:
        return "policy iteration on a table"

    def _value_error(self, new: Score) -> float:
        """Only a discounted value has a level."""
        return super()._value_error(new) if self.model.discount < 1 else 0.0

    def _loss_of(self, old: Score, policy: Any) -> float:
        """The loss in a usual cycle counts, so that the policy is good wherever the long run goes."""
        paths, count = old.episode.paths, len(old.noise.z)
        cycles = max(count, _LONG_PATHS * self.model.is_long) * max(1, 8 // self.model.period)
        some = Folding.sampled(self.model, count, cycles, self.passes.stream("loss"))
        context = some.of(policy.context(paths.dw, paths.s[:-1], paths.past))
        weights = self.model.weight(paths.t[:: self.model.period, 0])
        return float(self._losses(policy.cycle, some.paths(paths), context).mean() * weights.sum())
