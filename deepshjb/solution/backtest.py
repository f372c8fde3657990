"""A policy run through a history, and what others would have earned there on the same terms."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..certificate.bound import no_penalty, path_gaps
from ..checks import Checked
from ..errors import ProblemError
from ..methods.table.replanning import replanning
from ..model.at_risk import AtRisk
from ..model.noise import Noise, Portable
from ..model.rollout import Paths
from ..model.sources import Recorded
from ..scenarios import Scenarios
from ..simulation.comparison import world_of
from ..simulation.policy import Constant, Episode, Policy, follow
from .questions import history_for, on_data
from .simulation import Simulation, simulation_of


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Simulation):
    """One unbroken path if the problem has no end. Else a path for each window, which starts afresh."""

    _policy: Policy = field(repr=False)
    _checked: Checked = field(repr=False)
    _noise: Noise = field(repr=False)
    _paths: Paths = field(repr=False)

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
        """A bound on what knowing the whole series in advance earns, if the problem is concave and has no risk."""
        if (
            not self._checked.concave
            or not self._checked.concave_in_control
            or isinstance(self._checked.problem, AtRisk)
        ):
            return None
        reward = self._paths.total(self._policy.model)
        sweeps = 1 if self._policy.model.limits and self.unbroken else 24  # pricing the limits has then solved the path
        episode = Episode(self._paths, self._paths.s[:-1], reward, 0 * reward)
        return self.total + float(
            path_gaps(self._policy, no_penalty, self._checked, self._noise, sweeps, 0, episode).sum()
        )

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
        if self.unbroken:
            return f"One unbroken run of {steps:,} steps. The state goes from {first} to {last}."
        return (
            f"{count:,} separate windows of {steps} steps: the state is not carried from one to the next. On average "
            f"it is {first} at their starts and {last} at their ends, and nothing pays for the difference. "
            "Use forever=True for one unbroken run."
        )

    def summary(self) -> str:
        """The terms, then what the policy and its rivals earn in all."""
        rows = {"policy": self.total, "best constant": float(self.constant.double().sum())}
        rows |= {} if self.replanning is None else {"re-planning": float(self.replanning.double().sum())}
        rows |= {} if self.foresight is None else {"perfect foresight": self.foresight}
        return "\n".join([self.terms(), *(f"{name:20} {total:.8g}" for name, total in rows.items())])

    def plot(self) -> Any:
        """A Matplotlib figure of the reward so far, and of the first rows in detail."""
        from .backtest_figure import figure_of  # Matplotlib is slow to import

        return figure_of(self, self._names, self._times)


@torch.no_grad()
def backtest(policy: Policy, checked: Checked, series: Any, seed: int) -> Backtest:
    model = policy.model
    if isinstance(series, Scenarios) and not series.is_history:
        raise ProblemError("backtest: expected one long series, found an ensemble. Pass that to simulate or evaluate.")
    data = history_for(policy, series.rows if isinstance(series, Scenarios) else series)
    data = data._label(series.names, series.times) if isinstance(series, Scenarios) else data
    if model.forever:  # the rewards are the plain ones, discounted to the first row
        policy = replace(policy, model=model.lasting(len(data.rows) - data.past - 1, tail=False))
    policy = on_data(policy, data)
    source = policy.model.source
    assert isinstance(source, Recorded)
    noise = source.at(source.parts["test"][: 1 if model.forever else None], Portable(policy.like, "backtest", seed))
    paths = follow(policy, noise)[0]
    run = simulation_of(policy, [(noise, paths)], len(source.parts["test"]))
    return Backtest(**vars(run), _policy=policy, _checked=checked, _noise=noise, _paths=paths)
