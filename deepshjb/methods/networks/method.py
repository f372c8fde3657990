"""Algorithm 1 of Molla and Qiu."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ...certificate.bound import Certificate
from ...checks import Checked
from ...controls import Finite
from ...problem import has_best_control
from ...simulation.evaluation import Estimate
from ..base import FinalPaths, Verdict, group
from ..record import Record
from .advance import advance, first_state
from .critic import next_gain
from .descent import Descent
from .effort import Schedule
from .evaluation import evaluate, simulate
from .penalty import field_bound
from .policy import FieldPolicy, policy_from
from .run import Run
from .state import Iterate, State
from .verdict import judge_run

_POINTS = 20_000_000  # the most time steps that the final evaluation simulates by default
_CERTIFIED_PATHS = 256, 1024  # after a short run, which a full certificate would double, and after a long one


class Networks(Run):
    """Networks for v, ∇v and ψ, fitted at all times at once to labels on the policy's own paths.

    For many states, and for smooth problems with a `best_control`. It climbs the hill that it starts on.
    """

    name, saves_midway = "networks", True

    def suits(self) -> bool:
        return True

    def description(self) -> str:
        return f"networks, with the {self.step.name} step"

    def manifest(self) -> dict[str, Any]:
        return super().manifest() | {"improvement": self.step.name}

    def first_state(self) -> State:
        return first_state(self)

    def iterate(self, state: State, after_step: Callable[[State, Tensor], None]) -> State:
        def watch(descent: Descent, losses: Tensor) -> None:
            after_step(replace(state, descent=descent), losses)

        pool = simulate(self, state)  # the linear equation of aⁿ, as labels
        proposal = self.step.propose(state.current.policy, state.previous, pool, state.schedule.trust, self.team)
        evaluation = evaluate(self, state, pool, proposal, watch)  # solve it for (vⁿ, ∇vⁿ, ψⁿ)
        improved = self.validate(evaluation.field, self.validation(state.schedule))  # aⁿ⁺¹ = argmax H(a, ∇vⁿ)
        return advance(self, state, evaluation, improved)  # until |vⁿ − vⁿ⁻¹| ≤ ε

    def exhausted(self, state: State) -> str | None:
        return state.schedule.limit_reached(self.settings, len(state.history))

    def next_cost(self, state: State) -> float:
        return self.next_work(state.schedule) / state.schedule.work

    def final_paths(self, state: State) -> FinalPaths:
        """At most one for each that training has labelled, which costs about a seventh of its time."""
        model = self.model
        cost = model.steps * (1 + self.inputs / 50)
        searches = not (has_best_control(model.problem) or isinstance(model.controls, Finite))
        if self.step.acts_on == "gradient" and searches:
            cost *= 3 if model.controls.dim == 1 else 30
        cost *= 1 if model.limits is None else 2 if model.limits.shared == () else 20
        paths = min(100_000, _POINTS * self.boost / cost, sum(record.paths for record in state.history))
        return FinalPaths(2048, int(paths), _CERTIFIED_PATHS[state.schedule.is_under_way])

    def certify(
        self,
        policy: FieldPolicy,
        checked: Checked,
        history: Sequence[Record],
        paths: int,
        *key: object,
        enough: float = 0.0,
    ) -> Certificate:
        if not checked.concave:
            return next_gain(policy, checked, self.step, self.settings, paths, *key)
        # The effort follows the training's, counted in work so that one seed gives one result.
        sweeps = min(1000, 1 + sum(record.paths + 4 * record.fit_steps for record in history) // 64)
        return field_bound(policy, checked, self.settings, paths, sweeps, *key, enough=enough)

    def judge(self, state: State, reward: Estimate, certificate: Certificate | None, *, hurried: bool) -> Verdict:
        return judge_run(self, state, reward, certificate, hurried=hurried)

    def read_policy(self, tensors: dict[str, Tensor], *, constant: bool) -> FieldPolicy:
        return policy_from(tensors, self.model, self.step, self.settings, self.like, constant=constant)

    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> State:
        stored, schedule = data["schedule"], Schedule.from_stored(data["schedule"])
        noise, previous = self.validation(schedule), group(tensors, "previous")

        def read(name: str) -> Iterate:
            policy = self.read_policy(group(tensors, name), constant=data["constant"][name])
            return self.validate(policy.field, noise, policy.given)

        optimiser, unfinished = group(tensors, "optimiser"), group(tensors, "unfinished")
        return State(
            baseline=self.baseline(noise),
            current=read("current"),
            best=read("best"),
            anchor=read("anchor"),
            schedule=schedule,
            descent=Descent(optimiser, stored["steps_taken"], data["steps_done"], unfinished, stored.get("zeal", 1.0)),
            history=tuple(Record(**record) for record in data["history"]),
            seconds=data["seconds"],
            previous=self.read_policy(previous, constant=False).field if previous else None,
            outcome=stored["outcome"],
        )
