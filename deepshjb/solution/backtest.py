"""A policy run through a history, and what others would have earned there on the same terms."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import Checked
from ..errors import ProblemError
from ..methods.table.replanning import replanning
from ..model.at_risk import AtRisk
from ..model.noise import Noise, Portable
from ..model.rollout import Paths
from ..model.sources import Recorded
from ..scenarios import Scenarios
from ..simulation.agents import act_in
from ..simulation.comparison import world_of
from ..simulation.policy import Constant, Policy, follow
from ..simulation.tally import Estimate, Tally
from .foresight import foresight
from .questions import agent_for, history_for, on_data
from .simulation import Simulation, simulation_of

_STRETCHES = 52  # at most, so that a year is cut into weeks


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Simulation):
    """One unbroken path if the problem has no end. Else a path for each window, which starts afresh."""

    _policy: Policy = field(repr=False)
    _checked: Checked = field(repr=False)
    _noise: Noise = field(repr=False)
    _paths: Paths = field(repr=False)
    _history: Scenarios = field(repr=False)
    _skipped: int  # rows before the first start of the policy's cycle
    _ours: "Backtest | None" = None  # the solution's own, if this is another policy's

    @property
    def unbroken(self) -> bool:
        """Whether the state is carried from the first row to the last."""
        return self._policy.model.forever or len(self.x) == 1

    @property
    def total(self) -> float:
        return float(self.reward.sum())

    @cached_property
    def constant(self) -> Tensor:
        """The `rewards` of the best constant control."""
        simple = Constant(world_of(self._policy), self._checked.baseline_control, self._policy.factors)
        return follow(simple, self._plain_noise)[0].rewards(simple.model).T.cpu()

    @cached_property
    def foresight(self) -> float | None:
        """What knowing the whole series in advance earns, if the problem is linear or concave, and has no risk."""
        if self._ours:
            return self._ours.foresight
        if isinstance(self._checked.problem, AtRisk):
            return None
        return foresight(self._policy.model, self._paths, concave=self._checked.concave)

    @property
    def difference(self) -> Estimate | None:
        """With `policy=`: its total less the solution's. The error compares stretches of the series."""
        return None if self._ours is None else self._summed(self.rewards.double() - self._ours.rewards.double())

    def _summed(self, amounts: Tensor) -> Estimate:
        """The total of some amounts (B, steps), with the error that stretches of the series show."""
        count = min(_STRETCHES, max(2, amounts.numel() // (2 * self._policy.model.period)))
        sums = torch.stack([part.sum() for part in amounts.double().flatten().tensor_split(count)])
        return Tally().add(count * sums).estimate()

    @cached_property
    def replanning(self) -> Tensor | None:
        """The `rewards` of planning anew at each step for the policy's own forecast, if the table has such a plan."""
        rival = replanning(self._policy)
        return None if rival is None else follow(rival, self._noise)[0].rewards(rival.model).T.cpu()

    @property
    def _plain_noise(self) -> Noise:
        return self._noise._replace(z=self._noise.z[:, : self.x.shape[-1]].contiguous())

    def __repr__(self) -> str:
        return f"Backtest({self.terms()} Total reward {self.total:.6g}.)"

    def terms(self) -> str:
        """In words, how the state went through the series."""
        count, steps = self.a.shape[:2]
        first, last = ("[" + ", ".join(f"{v:.4g}" for v in self.x[:, k].mean(0)[:6]) + "]" for k in (0, -1))
        late = f" It starts {self._skipped} rows late, at the start of the policy's cycle." * bool(self._skipped)
        if self.unbroken:
            return f"One unbroken run of {steps:,} steps. The state goes from {first} to {last}.{late}"
        return (
            f"{count:,} separate windows of {steps} steps: the state is not carried from one to the next. On average "
            f"it is {first} at their starts and {last} at their ends, and nothing pays for the difference. "
            f"Use forever=True for one unbroken run.{late}"
        )

    def summary(self) -> str:
        """The terms, then what the policy and its rivals earn in all."""
        rows = {"policy": (self._ours or self).total} | ({"other policy": self.total} if self._ours else {})
        rows |= {"best constant": float(self.constant.double().sum())}
        rows |= {} if self.replanning is None else {"re-planning": float(self.replanning.double().sum())}
        rows |= {} if self.foresight is None else {"perfect foresight": self.foresight}
        lines = [self.terms(), *(f"{name:20} {total:.8g}" for name, total in rows.items())]
        lines += [f"{'other less policy':20} {self.difference}"] if self._ours else []
        for name in self.metrics:
            totals = (f"{float(run.metrics[name].double().sum()):.8g}" for run in (self._ours, self) if run)
            lines.append(f"{name:20} {', and under the other policy '.join(totals)}")
        return "\n".join(lines)

    def plot(self) -> Any:
        """A Matplotlib figure of the reward so far, and of the first rows in detail."""
        from .backtest_figure import figure_of  # Matplotlib is slow to import

        return figure_of(self, self._ours, self._names, self._times)


@torch.no_grad()
def backtest(policy: Policy, checked: Checked, series: Any, seed: int) -> Backtest:
    model = policy.model
    if isinstance(series, Scenarios) and not series.is_history:
        raise ProblemError("backtest: expected one long series, found an ensemble. Pass that to simulate or evaluate.")
    data = history_for(policy, series)
    skipped = len(series.rows if isinstance(series, Scenarios) else series) - len(data.rows)
    if model.forever:  # the rewards are the plain ones, discounted to the first row
        policy = replace(policy, model=model.lasting(len(data.rows) - data.past - 1, tail=False))
    policy = on_data(policy, data)
    source = policy.model.source
    assert isinstance(source, Recorded)
    noise = source.at(source.parts["test"][: 1 if model.forever else None], Portable(policy.like, "backtest", seed))
    paths = follow(policy, noise)[0]
    run = simulation_of(policy, [(noise, paths)], len(source.parts["test"]))
    return Backtest(
        **vars(run), _policy=policy, _checked=checked, _noise=noise, _paths=paths, _history=data, _skipped=skipped
    )


@torch.no_grad()
def beside(ours: Backtest, other: Any) -> Backtest:
    """The run of another policy or of a rule, on the same rows and the same private noise."""
    policy, noise = ours._policy, ours._noise
    paths, changed = act_in(world_of(policy), agent_for(policy, other), noise)
    if changed.any():
        share = float(changed.float().mean())
        warnings.warn(
            f"deepshjb: {share:.2%} of the controls were not admissible, and the nearest was taken", stacklevel=4
        )
    return replace(ours, **vars(simulation_of(policy, [(noise, paths)], len(noise.z))), _paths=paths, _ours=ours)
