"""Algorithm 1 of Molla and Qiu."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ...bsde.descent import Descent
from ...bsde.field.field import EARLY, Field
from ...bsde.field.stored import field_from, field_tensors
from ...bsde.penalty import field_bound
from ...bsde.policy import FieldPolicy, policy_from
from ...bsde.scales import fit_forecasts, scale_inputs
from ...certificate.bound import Certificate
from ...checks import Checked
from ...controls import Finite
from ...errors import ProblemError
from ...model.noise import Stream
from ...problem import has_best_control
from ...simulation.policy import Policy
from ...simulation.validation import Score
from ..base import Doubt, Proposal, Record, Turn, group
from .critic import next_gain
from .evaluation import all_heads, evaluate, simulate
from .review import advance
from .schedule import REJECTIONS, Schedule, work
from .setup import NetworksSetup, NetworksState, policy_of, with_enough_paths

_STEP, _INPUT = 2e-6, 4e-8  # the work of playing one step of one path, and of each input
_CRITIC_PATHS = 4096  # on which the gain of the critic's step is measured
_LITTLE, _LARGE = 0.025, 0.1  # of the gain: a shortfall that needs no second look; one that the field must explain
_UNEXPLAINED = 0.4  # of the reward's variance; a rough factor alone leaves less, and a coarse grid 2/N more
_BIGGER = (
    "Raise network.width, network.time_knots or memory.size, use memory=bank or gru, "
    "or give the policy what it lacks as a factor."
)
_FORECAST_PATHS = 2048  # that the forecasts of skewed factors are fitted to


class Networks(NetworksSetup):
    """Networks for v, ∇v and ψ, fitted at all times at once to labels on the policy's own paths.

    For many states, and for smooth problems with a `best_control`. It climbs the hill that it starts on.
    """

    name, saves_midway, certificate_paths = "networks", True, 256

    def obstacle(self) -> str | None:
        return self.checked.dead_end and f"limits that can be kept one step at a time, but {self.checked.dead_end}"

    def suits(self) -> bool:
        paper = self.step.acts_on == "gradient" and not self.checked.smooth_in_control
        # Under a power utility a few paths carry the actor's gradient. Labels relative to that power stay tame.
        # The actor would learn a few scenarios by heart, while a regression of the labels averages over them.
        few = self.model.source.is_data and not self.model.limits
        return paper or few or not self.checked.differentiable or bool(self.checked.elasticity.any())

    def description(self) -> str:
        return f"networks, with the {self.step.name} step"

    def manifest(self) -> dict[str, Any]:
        return super().manifest() | {"improvement": self.step.name}

    def first_state(self) -> NetworksState:
        return first_state(self)

    def propose(self, state: NetworksState, turn: Turn) -> Proposal:
        def watch(descent: Descent, losses: Tensor) -> None:
            turn.after_step(replace(state, descent=descent), losses)

        state = with_enough_paths(self, state)
        pool = simulate(self, state)  # the linear equation of aⁿ, as labels
        target = self.step.propose(state.policy, state.previous, pool, state.schedule.trust, self.team)
        evaluation = evaluate(self, state, pool, target, watch)  # solve it for (vⁿ, ∇vⁿ, ψⁿ)
        improved = self.validate(evaluation.field, state.schedule)  # aⁿ⁺¹ = argmax H(a, ∇vⁿ)
        after = advance(self, state, evaluation, improved, turn.scale)

        schedule, steps, heads = after.schedule, after.descent.taken - state.descent.taken, evaluation.field.in_use
        points = evaluation.paths // self.team.size // self.boost * self.model.steps
        remedy = "Raise steps or paths, or lower learning_rate." if self.step.damped else "Use the default solver."
        return Proposal(
            state=after,
            policy=improved.policy,
            work=work(points, self.inputs, self.model.steps, steps),
            left=schedule.guess * turn.scale if schedule.rounds > state.schedule.rounds else math.inf,
            paths=evaluation.paths,
            fit_steps=steps,
            step_size=evaluation.step_size,
            accepted=not schedule.rejections,
            value_settled=schedule.change <= self.settings.tolerance and ("hidden" in heads or "products" in heads),
            exhausted=f"Steps kept losing reward, or were not finite. {remedy}" * (schedule.rejections >= REJECTIONS),
            compared_on=len(improved.noise.z),
            start=replace(state.policy, field=evaluation.field) if state.policy.is_constant else None,
        )

    def reads(self, policy: Policy, history: Sequence[Record]) -> set[str]:
        heads = policy.field.in_use if isinstance(policy, FieldPolicy) else ()
        found = {"paths", "network.time_knots"} | ({"network.state_knots"} if "spline" in heads else set())
        found |= {"network.width", "network.depth", "network.module"} if "hidden" in heads else set()
        descended = any(record.fit_steps for record in history if record.method == self.name)
        found |= {"learning_rate", "batch_size", "fit_steps"} if descended else set()
        return found | ({"fit_steps"} if self.settings.fit_steps == 0 else set())

    def path_work(self) -> float:
        model, cost = self.model, self.model.steps * (_STEP + _INPUT * self.inputs)
        if self.step.acts_on == "gradient" and not (
            has_best_control(model.problem) or isinstance(model.controls, Finite)
        ):
            cost *= 3 if model.controls.dim == 1 else 30  # for its search
        return cost * (1 if model.limits is None else 2 if model.limits.shared == () else 20)

    def doubt(self, state: NetworksState, best: Score, scale: float) -> Doubt:
        """The shortfall counts the labels' noise as lost reward, so a small one settles the matter."""
        if state.schedule.shortfall <= _LITTLE or self.model.source.is_data:
            return Doubt()
        step = next_gain(state.policy, self.checked, self.step, self.settings, _CRITIC_PATHS, self.seed)
        advice = f"The fit is poor: an independent field finds a step that gains {step.gap / scale:.0%} more. {_BIGGER}"
        found = Doubt(step.gap - 2 * step.gap_stderr, advice, step)
        # With the other steps, or with heavy tails, the shortfall is mostly noise, so it cannot show a large loss.
        if self.step.acts_on != "gradient" or self.model.source.rare or state.current.reward.uncertain:
            return found
        unexplained = state.current.unexplained()
        lost = state.schedule.shortfall * state.schedule.step_size
        if unexplained > _UNEXPLAINED + 2 / self.model.steps and lost > max(_LARGE, found.left / scale):
            advice = f"The fit is poor: the BSDE leaves {unexplained:.0%} of the reward's variance unexplained."
            return Doubt(lost * scale, f"{advice} {_BIGGER}", step)
        return found

    def certify(
        self,
        policy: Any,
        checked: Checked,
        history: Sequence[Record],
        paths: int,
        *key: object,
        enough: float = 0.0,
    ) -> Certificate:
        if not isinstance(policy, FieldPolicy):  # a constant control, which has no value to build on
            policy = replace(first_state(self).policy, model=policy.model, given=policy.like)
        if not checked.concave:
            return next_gain(policy, checked, self.step, self.settings, paths, *key)
        # The effort follows the training's, counted in work so that one seed gives one result.
        sweeps = min(1000, 1 + sum(record.paths + 4 * record.fit_steps for record in history) // 64)
        return field_bound(policy, checked, self.settings, paths, sweeps, *key, enough=enough)

    def policy_from(self, tensors: dict[str, Tensor], *, constant: bool) -> FieldPolicy:
        return policy_from(tensors, self.model, self.step, self.settings, self.like, constant=constant)

    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> NetworksState:
        stored = data["schedule"]
        schedule = Schedule.from_stored(stored)
        previous = group(tensors, "previous")
        policies = (self.policy_from(group(tensors, v), constant=data["constant"][v]) for v in ("anchor", "current"))
        anchor, current = (self.validate(policy.field, schedule, policy.given) for policy in policies)
        optimiser = group(tensors, "optimiser")
        unfinished = group(tensors, "unfinished")
        return NetworksState(
            policy=policy_of(current),
            iterations=data["iterations"],
            current=current,
            anchor=anchor,
            schedule=schedule,
            descent=Descent(optimiser, stored["steps_taken"], data["steps_done"], unfinished, stored.get("zeal", 1.0)),
            previous=self.policy_from(previous, constant=False).field if previous else None,
        )


def first_state(run: NetworksSetup) -> NetworksState:
    field = run.new_field()
    noise = run.model.draw(run.validation_paths, Stream(run.like, run.seed, "units"))
    scale_inputs(field.units, run.checked, noise, run.team)
    fit_forecasts(field, run.model, run.share(_FORECAST_PATHS), Stream(run.like, run.seed, "forecasts"))
    field.step_state = run.step.first_step_state(noise, run.team)
    # On hills, linear steps would send every path to one of them, and later steps cannot undo that.
    if run.checked.hills or run.settings.network.module:
        field.in_use = all_heads(field)
    elif run.step.choices or run.checked.coupled:  # the linear head has no outputs for one, nor inputs for the other
        field.in_use = (*EARLY, "dense")
    start = run.validate(field, Schedule(), run.checked.initial_control)
    if not math.isfinite(start.reward.mean):
        raise ProblemError(
            "running_reward, terminal_reward: expected finite rewards under the initial control, "
            "found non-finite ones on some paths. Keep the state in its domain, or raise steps."
        )
    if (warm := _warm_field(run)) and (tried := run.validate(warm, Schedule())).gain_over(start).mean > 0:
        start = tried
    return NetworksState(policy=policy_of(start), current=start, anchor=start)


def _warm_field(run: NetworksSetup) -> Field | None:
    """That of the user's start, if the same step acts on it and it has this run's sizes."""
    policy = run.validation.start and run.validation.start.policy
    if not isinstance(policy, FieldPolicy) or type(policy.layer) is not type(run.step) or policy.given is not None:
        return None
    try:
        return field_from(field_tensors(policy.field), run.model, run.settings, run.like)
    except RuntimeError:
        return None
