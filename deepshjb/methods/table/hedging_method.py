"""The method for a quadratic hedge."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...certificate.bound import Certificate, bound, no_penalty, rival_gain
from ...checks import Checked
from ...controls import cover, is_convex
from ...model.noise import Noise, Stream
from ...model.rollout import Paths, hold
from ...simulation.evaluation import fresh_noise
from ...simulation.policy import Policy, follow
from ..record import Record
from .expectation import Regression
from .hedging import HedgingPolicy, curvature_of, hedging_sweep, squared_sharpe_ratio, step_of
from .regressions import Regressions

_PROBES, _PATHS = 64, 2048  # that show the problem's form, and the drift of its gains
_SHARPE = 0.02  # squared, over the horizon: about half of it is the share of the error that the sweep gives away


class Hedging(Regressions):
    """For one wealth that the control moves through gains without much drift, and a quadratic terminal reward alone."""

    follows = "actor"  # which comes close sooner, and ends with less error
    policy_type, points, hinges = HedgingPolicy, (2**19, 2**21, 2**22), (16, 32, 48)

    def _varied(self, count: int) -> tuple[Noise, Paths]:
        noise = self.model.draw(count, Stream(self.like, self.seed, "form"))
        return noise, hold(self.model, cover(self.model.controls, count, self.like), noise)

    @cached_property
    def _curvature(self) -> Tensor | None:
        return curvature_of(self.model, self._varied(_PROBES)[1])

    def obstacle(self) -> str | None:
        return None if self._has_the_form else "a quadratic hedge"

    def suits(self) -> bool:
        return True

    @cached_property
    def _has_the_form(self) -> bool:
        model = self.model
        if (
            model.is_euler
            or model.pays
            or model.state_dim != 1
            or model.limits
            or not (model.common_dim and self.checked.factors)
        ):
            return False
        if not is_convex(model.controls, self.like) or self._curvature is None:
            return False
        (noise, paths), stream = self._varied(_PATHS), Stream(self.like, self.seed, "drift")
        context = self.recall.context(noise.dw, paths.s[:-1], noise.past)
        if not squared_sharpe_ratio(model, paths, Regression(model, noise, paths.s, context, 8, stream)) <= _SHARPE:
            return False
        return model.controls.dim == 1 or not self._bounds_bind(noise)

    def _bounds_bind(self, noise: Noise) -> bool:
        """Where one control of several is at its bound, the others should make up for it, and a projection does not."""
        policy = self.one_pass(0)[0]
        assert isinstance(policy, HedgingPolicy)
        (paths, context), lost, hedged = follow(policy, noise), 0.0, 0.0
        for k, stage in enumerate(policy.stages):
            gains, wanted = step_of(self.model, paths, k).gains, policy.wanted(stage, context[k])
            lost += float(((wanted - paths.a[k]) * gains).sum(1).square().mean())
            hedged += float((wanted * gains).sum(1).square().mean())
        return not lost <= 0.0025 * hedged

    def description(self) -> str:
        return "a backward sweep of regressions, for a quadratic hedge"

    def manifest(self) -> dict[str, Any]:
        return super().manifest() | {"sweep": "hedging"}

    def sweep(self, noise: Noise, hinges: int, steps: int, stream: Stream) -> Policy:
        assert self._curvature is not None
        paths = hold(self.model, torch.zeros_like(self.like), noise)
        return hedging_sweep(self.model, self.recall, noise, paths, self._curvature, hinges, steps, stream)

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        noises = fresh_noise(policy, self.settings, paths, "certificate", *key)
        if checked.concave:
            return bound(policy, no_penalty, checked, noises, 24, enough)
        return rival_gain(policy, self.one_pass(len(history), "rival")[0], noises)
