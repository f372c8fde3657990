"""`inventory` is a newsvendor's problem in each period: order up to a quantile of the demand."""

from torch import Tensor

from ..model.noise import Noise
from ..model.rollout import Rule, rollout
from ._reference import Oracle, Reference, Truth
from .inventory import Inventory


class reference(Reference):
    def __init__(self, problem: Inventory) -> None:
        super().__init__(problem)
        most, self.mean = problem.most_demand, problem.most_demand / 2
        self.level = most * problem.shortage / (problem.shortage + problem.holding)
        upkeep = (problem.holding * self.level**2 + problem.shortage * (most - self.level) ** 2) / (2 * most)
        if self.level >= 10:  # the first stock
            self.optimum = -10 * problem.holding - problem.steps * (problem.price * self.mean + upkeep)

    def along(self, dw: Tensor) -> Oracle:
        return lambda k, x, s: Truth(self.model.controls.project(self.level - x))

    def simple_rule(self, noise: Noise) -> Tensor:
        """Order up to the mean demand."""
        model = self.model
        return rollout(model, noise, model.factors(noise), Rule(lambda t, x, s: (self.mean - x).relu())).total(model)
