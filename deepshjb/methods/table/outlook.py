"""The regression on an `Outlook`, whose forecasts are inputs as they come."""

from typing import Any

from torch import Tensor

from ...numerics.ridge import standardisation
from .expectation import Fitted, Regression
from .features import Features


class OnOutlook(Regression):
    """Each step keeps its features, since a cycle may be swept many times."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.chosen: dict[int, Features] = {}

    def inputs(self, k: int, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if context.shape[1] == self.s.shape[-1]:
            return super().inputs(k, context)
        centre, scale = standardisation(context)
        return scale.diag(), centre, context.new_zeros(1 + len(centre), 0)

    def fit(self, k: int, values: Tensor) -> Fitted:
        if k not in self.chosen:
            self.chosen[k] = self.features(k)
        return self.fit_on(k, self.chosen[k], values)
