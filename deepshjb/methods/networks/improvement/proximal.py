"""A proximal step on the Hamiltonian: a = Π(μ), and the field's anchor μ is fitted to a + g/c.

Π projects on the admissible controls, g = ∂Y_k/∂a_k is a label, and c is the curvature in a. The fixed point is the
argmax's, but an optimum inside the set is reached under linear costs too, and no inner search is needed.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ....bsde.field.field import Field
from ....bsde.labels.feedback import BrakedFeedback, Feedback
from ....bsde.labels.pool import Pool
from ....bsde.labels.probes import curvature, one_step_slope
from ....bsde.policy import FieldPolicy
from ....checks import Checked
from ....controls import Box, bounds
from ....model import Model
from ....model.noise import Noise, Stream
from ....numerics.arrays import quantile
from ....settings import Settings
from ....simulation.plans import control_scale
from ....team import Team
from .base import Improvement, Residual, Target, evaluated

_JUDGES = 256  # paths for the shortfall, since a projection at every point can be expensive
_STEP_SIZE_PATHS = 1024  # and for the pace
_FLAT = 0.05  # where c vanishes, a usual slope moves the anchor by the control's scale over this
_FLAT_ON_DATA = 0.3  # and over this on scenarios, where a sharp switch would be learned by heart
_POOLED = 0.2  # of the mean curvature at a time, added to each point's: one point's estimate may be far too low
_MARGIN = 1.0  # control scales beyond a limit, at which an anchor's exact place has half its weight
_PROBES = 1e-4, 0.3  # the range of a probe's length, in control scales: above rounding, and still local
_SLOWEST = 0.03  # pace; slower still, and a larger pool is the better way to average
_METRIC_PACE = 0.3  # a new metric moves the projection on shared limits, so it too must come in short steps
_RARE, _ROOM = 0.02, 0.25  # a logarithm stays this near to what all but so many paths played at that time
_STIFFEST = 20  # times the usual curvature: a stiffer point would take the whole fit, so it counts as only this


class Proximal(Improvement):
    """Its step state, each (l,) but the last two:

    scale    how far a control can move before that matters much
    metric   the unit in which Π measures distance, and the curvature is about 1
    move     how far the last step moved the control, which is the width over which to measure c
    plateau  half the range of μ that is mapped to 0, for a control with a kink there
    pace     a factor on 1/c, learned from whether the last step was too short or too long
    range    for each time, the bounds on μ of a control that enters by its logarithm
    """

    name, acts_on = "proximal", "choice"

    def __init__(self, checked: Checked, settings: Settings) -> None:
        super().__init__(checked, settings)
        self.choices, a0 = checked.model.controls.dim, checked.initial_control
        index = torch.arange(self.choices, device=a0.device)
        self.kinked, self.logarithmic = (
            torch.isin(index, index.new_tensor(v)) for v in (checked.kinks, checked.power_laws)
        )
        limits = checked.model.limits
        self.apart = isinstance(checked.model.controls, Box) and (limits is None or limits.shared == ())
        self.origin = torch.where(self.logarithmic & (a0 <= 0), bounds(checked.model.controls, a0)[1] / 1000, a0)

    def first_step_state(self, noise: Noise, team: Team) -> dict[str, Tensor]:
        scale = team.follow_first(control_scale(self.checked.model, self.checked.initial_control, noise))
        metric, scale = (torch.where(self.logarithmic, v, scale) for v in (self.origin, 1.0))
        return {"scale": scale, "metric": metric, "move": scale, "plateau": 0 * scale, "pace": scale.new_ones(())}

    def control(self, model: Model, field: Field, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        if "range" in field.step_state:
            signal = signal.clamp(*field.step_state["range"][model.step_at(t)].unbind(-1))
        return model.admit(t, x, self._wanted(field, signal)[0], s, field.step_state["metric"])

    def _wanted(self, field: Field, signal: Tensor) -> tuple[Tensor, Tensor | float]:
        """The control before its projection, and the part of μ that a plateau has taken."""
        anchor = signal + self.origin
        if self.checked.power_laws:  # a small error near 0 would be ruinous, so μ is the control's logarithm
            anchor = torch.where(self.logarithmic, self.origin * signal.clamp(-40, 40).exp(), anchor)
        if not self.checked.kinks:
            return anchor, 0.0
        taken = anchor.clamp(-field.step_state["plateau"], field.step_state["plateau"])
        return anchor - taken, taken

    def _next_state(self, field: Field, pool: Pool, team: Team) -> dict[str, Tensor]:
        """A copy with a new range (N, l, 2), since a logarithm that is extrapolated to a rare state can ruin a path."""
        if not self.checked.power_laws:
            return dict(field.step_state)
        logs = torch.where(pool.weight[..., None] > 0, (pool.paths.a / self.origin).clamp(min=1e-20).log(), torch.nan)
        ends = team.mean(torch.stack([quantile(logs, share, 1) for share in (_RARE, 1 - _RARE)])).movedim(0, -1)
        sides = ends.new_tensor([-1.0, 1.0])
        ends = torch.where(self.logarithmic[:, None] & ends.isfinite(), ends + sides * _ROOM, sides * 1e30)
        return field.step_state | {"range": ends}

    def _rate(self, a: Tensor) -> Tensor:
        """∂a/∂μ inside the limits, like a."""
        return torch.where(self.logarithmic, a.clamp(min=1e-20), 1)

    def feedback_term(self, policy: FieldPolicy, context: Tensor) -> Feedback:
        return BrakedFeedback(policy, context, _probe(policy.field), self._rate)

    def propose(self, policy: FieldPolicy, previous: Field | None, pool: Pool, trust: float, team: Team) -> Target:
        field, signal = policy.field, pool.labels.choice
        step_state, g = self._next_state(field, pool, team), pool.slope
        c, step_state["metric"] = self._curvature(policy, pool, _METRIC_PACE * min(trust, 1) if previous else 1, team)
        wanted, taken = self._wanted(field, signal)
        reach = step_state["metric"].square() / c
        rebased = torch.zeros_like(step_state["scale"])
        if self.checked.kinks:
            g, reach, rebased, step_state["plateau"] = self._at_kinks(policy, pool, reach, taken, team)
        step, emphasis, beyond = self._newton_step(pool, step_state, wanted, g, reach)
        if pool.heavy_tailed:
            pressure = (emphasis * step / step_state["scale"]).nan_to_num(0.0, 0.0, 0.0)
            emphasis = emphasis * pool.steadiness(pressure, field.units, team)[..., None]
        if previous is not None:
            step_state |= self._secant_rule(
                replace(policy, field=previous, given=None), pool, step_state, (step, emphasis, beyond), team
            )
        length = min(1.0, trust) * float(step_state["pace"])
        move = length * (step * pool.weight[..., None]).nan_to_num(0.0, 0.0, 0.0)
        lost, residual = _shortfall(policy.model, pool, step_state["metric"], g, reach, wanted)
        target = pool.labels._replace(choice=signal + rebased + move)
        return Target(target, length, lost, emphasis[..., 0] / team.mean(emphasis.mean()), step_state, residual)

    def _newton_step(
        self, pool: Pool, step_state: dict[str, Tensor], wanted: Tensor, g: Tensor, reach: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """a + g/c − μ (N, B, l), its weight c in the fit (N, B, 1), and how far μ lies beyond the limits (N, B, l).

        Far beyond a limit it hardly matters where μ is, so such points count for less. Not so for a limit on several
        controls: there μ decides how they share what is allowed.
        """
        a = pool.paths.a
        rate = self._rate(torch.maximum(a, wanted))
        beyond = (wanted - a) / rate
        nearness = 1 / (1 + self.apart * (beyond / (_MARGIN * step_state["scale"])).square())
        most = nearness.amax(-1, keepdim=True)
        stiffness = most * self._rate(a).square() / reach  # of the worth of a step, in μ
        emphasis = (stiffness * (step_state["metric"] / self._rate(self.origin)).square()).mean(-1, keepdim=True)
        emphasis = (emphasis * pool.weight[..., None]).nan_to_num(0.0, 0.0, 0.0)
        return nearness / most * (reach * g / rate - beyond), emphasis, beyond

    def _secant_rule(
        self, before: FieldPolicy, pool: Pool, step_state: dict[str, Tensor], newton: tuple[Tensor, ...], team: Team
    ) -> dict[str, Tensor]:
        """pace ← pace / (1 − pace·r), where r is the new step as a multiple of the last move of μ.

        A step that goes on the same way shows that the last was too short. Where noise decides the steps they undo
        each other, so the pace falls and the noise averages out.
        """
        step, emphasis, beyond, x, context, signal, weight = (
            v[:, :_STEP_SIZE_PATHS] for v in (*newton, pool.x, pool.context, pool.labels.choice, pool.weight[..., None])
        )
        moved = signal - before.signals(x, context)
        onward = _share(step, moved, emphasis * (self._rate(self.origin) / step_state["metric"]).square(), team)
        pace = (step_state["pace"] / (1 - (step_state["pace"] * onward).clamp(-1, 0.5))).clamp(_SLOWEST, 1)
        free = weight * (beyond.abs() <= moved.abs())
        size = team.sum((moved.square() * free).sum((0, 1))) / team.sum(free.sum((0, 1)))
        return {"pace": pace, "move": torch.where(size > 0, size.sqrt(), step_state["move"])}

    def _curvature(self, policy: FieldPolicy, pool: Pool, pace: float, team: Team) -> tuple[Tensor, Tensor]:
        """c (N, B, 1), in a metric (l,) that moves at this `pace` towards evening it out between the controls."""
        weight, scale, g = pool.weight[..., None], policy.field.step_state["scale"], pool.slope.abs()
        scale = scale * (rate := self._rate(pool.paths.a))
        probe = _probe(policy.field) * rate * Stream(g, "probe").normal(*g.shape).sign()
        probe, response = (
            v * weight for v in curvature(evaluated(policy, pool, "gradient", team), pool.paths, pool.context, probe)
        )

        def by_time(values: Tensor) -> Tensor:
            return team.sum((values * weight).sum(1, keepdim=True)) / team.sum(weight.sum(1, keepdim=True)).clamp(min=1)

        def median(values: Tensor) -> Tensor:
            return team.mean(
                torch.where(weight > 0, values, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(0.0)
            )

        least = _FLAT_ON_DATA if policy.model.source.is_data else _FLAT
        flat = least * (median(g * rate) + (g * rate + by_time(g * rate)) / 10) / (scale * rate)
        flat = flat + 1e-6 * team.mean((flat * scale.square()).mean()) / scale.square() + 1e-30
        each = (by_time(probe * response) / by_time(probe.square())).nan_to_num(0.0, 0.0, 0.0).abs() + by_time(flat)
        each = each.log().mean((0, 1))  # geometric, so that one stiff step does not set it
        metric = (-(each if isinstance(policy.model.controls, Box) else each.mean().expand_as(each)) / 2).exp()
        metric = metric**pace * policy.field.step_state["metric"] ** (1 - pace)
        own = (response * metric).norm(dim=-1, keepdim=True) / (probe / metric).norm(dim=-1, keepdim=True)
        stretch = (rate / self._rate(self.origin)).square().mean(-1, keepdim=True)  # from a to μ
        own = own.nan_to_num(0.0, 0.0, 0.0) * stretch
        usual = by_time(torch.minimum(own, _STIFFEST * median(own + by_time(own) / _STIFFEST**2)))
        flat = flat + self.logarithmic * (-pool.slope).relu() / rate  # Newton's step would overshoot 0
        return (own + _POOLED * usual) / stretch + (flat * metric.square()).mean(-1, keepdim=True), metric

    def _at_kinks(
        self, policy: FieldPolicy, pool: Pool, reach: Tensor, taken: Tensor | float, team: Team
    ) -> tuple[Tensor, ...]:
        """g, its factor, the shift of μ and the new plateau, for controls that bend at 0.

        Across the plateau g runs from its value on the left of the kink to that on the right. So it is continuous
        in μ, and has a root on the plateau exactly when 0 is the best control.
        """
        paths, a, p, old = pool.paths, pool.paths.a, pool.labels.gradient, policy.field.step_state["plateau"]
        kinked = self.kinked
        tiny, resting = 1e-12 * policy.field.step_state["scale"], kinked & (a == 0)
        here, beside, right, left = (
            one_step_slope(policy.model, paths, torch.where(where, side * tiny, a), lambda after: p)
            for where, side in ((resting, 0), (resting, 1), (kinked, 1), (kinked, -1))
        )
        jump, weight = ((left - right) * kinked).clamp(min=0), pool.weight[..., None]
        plateau = team.sum((jump * weight).sum((0, 1))) / team.sum((2 * weight / reach).sum((0, 1)))
        plateau = torch.where(old > 0, torch.lerp(old, plateau, 0.3), plateau)
        place = (taken / old).nan_to_num(0.0, 0.0, 0.0)
        g = pool.slope + resting * (beside - here + jump * (1 - place) / 2)
        reach = torch.where(resting & (jump > 0), torch.minimum(reach, 2 * plateau / jump), reach)
        return g, reach, torch.where(old > 0, place, a.sign()) * (plateau - old), plateau


def _shortfall(
    model: Model, pool: Pool, metric: Tensor, g: Tensor, reach: Tensor, wanted: Tensor
) -> tuple[Tensor, Residual]:
    """Σ_k g·Δ − c·Δ²/2 on the first paths, for Δ = Π(a + g/c) − a."""
    t, x, a, s, g, reach, wanted, weight = (v[:, :_JUDGES] for v in (*pool.paths.points, g, reach, wanted, pool.weight))
    change = model.admit(t, x, a + reach * g, s, metric) - a
    lost = ((g - change / (2 * reach)) * change * weight[..., None]).nan_to_num(0.0, 0.0, 0.0).sum((0, 2))
    return lost, Residual(g - (wanted - a) / reach, change)


def _probe(field: Field) -> Tensor:
    scale = field.step_state["scale"]
    return field.step_state["move"].clamp(_PROBES[0] * scale, _PROBES[1] * scale)


def _share(step: Tensor, moved: Tensor, weight: Tensor, team: Team) -> Tensor:
    """The multiple of `moved` that is nearest to `step`."""
    along, size = (team.sum((v * moved * weight).nan_to_num(0.0, 0.0, 0.0).sum()) for v in (step, moved))
    return (along / size).nan_to_num(0.0, 0.0, 0.0)
