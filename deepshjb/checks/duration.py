"""How long the paths of a problem without an end must be, as far as its factors and its discount tell."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..errors import ProblemError
from ..model import Model
from ..model.noise import Stream, factors_of
from ..problem import Problem, stated
from ..timed import cycle_weights

LONGER = 4  # times the steps, from one length to the next
_FULL, _MOST = 2**17, 2**19  # steps that stand for all time; and the most, for paths that have not settled by then
_CUT_OFF, _UNDERFLOW = 1e-4, 1e-28  # the discount factors at which these two lengths end sooner
_PATHS, _NUMBERS = 8, 2**23  # of the longest look at the factors
_MOST_PATHS, _POINTS = 256, 2**16  # of the shorter ones
_ROUNDING = 1e-4  # of a factor's size: the least that counts as its spread
_NEAR, _CLEAR = 0.1, 3.5  # moments agree within this share of the spread, plus so many standard errors
_PROBE, _QUADRATIC, _MOST_NUMBERS = 512, 3.0, 2**28  # see `_affordable`


class Duration(NamedTuple):
    """Each is a number of steps that makes whole cycles."""

    least: int  # on shorter paths, the factors do not yet have the law that the reward depends on
    full: int
    most: int


_KNOWN = WeakKeyDictionary[Problem, Duration]()


def duration_of(model: Model, like: Tensor) -> Duration:
    if (problem := stated(model.problem)) not in _KNOWN:
        try:
            _KNOWN[problem] = _look(model.with_tails(False), like)
        except (IndexError, RuntimeError, ValueError) as error:
            raise ProblemError(
                f"factors: with forever=True it gets paths of any length, but a long one raised {error!r:.200}. Let a "
                "table repeat, as table[index % len(table)] does."
            ) from error
    return _KNOWN[problem]


@torch.no_grad()
def _look(model: Model, like: Tensor) -> Duration:
    rate, first = -math.log(model.discount) * model.dt, model.first_steps
    full, most = (
        min(steps, -math.log(factor) / rate) if rate else steps
        for steps, factor in ((_FULL, _CUT_OFF), (_MOST, _UNDERFLOW))
    )
    if not model.source.is_data and most > _PROBE:
        most = min(most, _affordable(model, like))
    full, most = (max(first, model.whole_cycles(steps)) for steps in (min(full, most), most))
    if model.source.is_data or model.can_stop or full <= 2 * first:
        return Duration(first, full, most)
    count = factors_of(model.problem, like.new_zeros(model.steps, 1, model.common_dim)).shape[-1]
    steps = min(full, max(first, model.whole_cycles(_NUMBERS / (_PATHS * (1 + count + model.common_dim)))))
    return Duration(_least(model.lasting(steps), like) if count else first, full, most)


def _least(model: Model, like: Tensor) -> int:
    """The shortest length from which on the factors' first two moments, weighted as rewards are, no longer change."""

    def factors(steps: int) -> tuple[Tensor, Tensor]:
        """(steps, B, k), and their weights (steps,)."""
        own = model.lasting(steps)
        paths = min(max(_PATHS, _POINTS // steps), _MOST_PATHS)
        dw = Stream(like, "duration", steps).normal(steps, paths, model.common_dim) * model.dt**0.5
        weights = cycle_weights(own.problem, steps // model.period).repeat_interleave(model.period)
        return factors_of(own.problem, dw)[:-1].double(), weights.to(like.device) / weights.sum()

    def moments(s: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Their means (2k,), in standard units, and the variances of those."""
        s = ((s - centre) / spread).nan_to_num(0.0, 0.0, 0.0)
        found = torch.cat([torch.einsum("t,tbk->bk", weights, v) for v in (s, s.square() / 2)], -1)
        return found.mean(0), found.var(0) / len(found)

    s, weights = factors(model.steps)
    centre = weights @ s.mean(1)
    spread = (weights @ (s - centre).square().mean(1)).sqrt().maximum(_ROUNDING * centre.abs())
    whole, noise = moments(s, weights)
    least = steps = model.first_steps
    while steps < model.steps:
        (found, own), steps = moments(*factors(steps)), LONGER * steps
        if ((found - whole).abs() > _NEAR + _CLEAR * (own + noise).sqrt()).any():
            least = min(steps, model.steps)
    return least


class _Count(TorchDispatchMode):
    """Of the numbers that torch makes."""

    numbers = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import dynamo, which takes seconds

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        self.numbers += result.numel() if isinstance(result, Tensor) and not function.is_view else 0
        return result


def _affordable(model: Model, like: Tensor) -> float:
    """The most steps, if the cost of `factors` grows with their square, as that of a matrix of lags does."""
    counts, steps = [], model.whole_cycles(_PROBE)
    for problem in (model.lasting(n, tail=False).problem for n in (steps, 2 * steps)):
        with _Count() as count:
            factors_of(problem, like.new_zeros(problem.steps, 1, model.common_dim))
        counts.append(count.numbers)
    return 2 * steps * (_MOST_NUMBERS / counts[1]) ** 0.5 if counts[1] > _QUADRATIC * counts[0] else math.inf
