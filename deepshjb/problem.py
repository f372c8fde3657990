"""What a user states."""

import copy
import inspect
import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from .controls import ControlSet, NoControl
from .errors import ProblemError
from .risk import Risk
from .scenarios import Scenarios

MAX_STEPS = 100_000  # the limits of size in docs/config.md
MAX_DIM = 10_000


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int, or a ProblemError that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ProblemError(f"{name} must be an integer from {low} to {high}, found {value!r}")
    return int(value)


class _Call:
    """A constructor's arguments. A pickled problem forgets them, since they may be anything."""

    def __init__(self, args: tuple = (), kwargs: dict[str, Any] | None = None) -> None:
        self.args, self.kwargs = args, kwargs

    def __deepcopy__(self, memo: dict) -> "_Call":
        return self

    def __reduce__(self) -> tuple:
        return _Call, ()


@dataclass(frozen=True)
class Description:
    """What a problem's constructor was told, beyond its sizes. A subclass may use the plain names for its own ends."""

    scenarios: Scenarios | None = None
    stopping: bool = False
    risk: Risk | None = None
    discount: float = 1.0
    forever: bool = False
    ignores_constraints: bool = False  # of a stored run, in whose release a method of that name had no meaning


class Problem(nn.Module):
    """Maximise E[Σ f dt + G] subject to dX = b dt + σ dW + σ~ dW~, on the grid t_k = k·horizon/steps.

    Coefficients are pure functions with any leading axes: t (..., 1), x and p (..., d), a (..., l),
    s (..., k), dw (..., m), dw_private (..., m~). Set `concave = True` to get a certificate;
    docs/certificate.md lists the conditions.

    Two more methods are optional:

        constraints(t, x, a, s) -> (..., c)       affine in a; every control keeps each entry >= 0
        transition(t, x, a, s, news) -> (..., d)  the next state, in place of `drift` and `diffusion`;
                                                  `news` has the next factors `s`, and `dw` and `dw_private`

    `transition` may also return `(after, reward)`. That reward (...) is of the step's own draw, and is a sum of money,
    so it is not multiplied by dt.

    With `stopping`, the policy may stop at each t_k before T, and then earns this and nothing more:

        stopping_reward(t, x, s) -> (...)         −inf where stopping is not allowed

    Such a problem may have `controls=None`, and then `state_dim=0`. With a `risk`, that measure of the reward is
    maximised in place of its mean.

    `discount` is what a reward is worth when it comes one unit of time later. With `forever`, `horizon` and `steps`
    are those of one cycle, which repeats, and there is no G. Coefficients then get the time within the cycle, and
    `factors` the true times and a path of any length. Without a discount, the reward is the mean per unit of time.

    With `scenarios`, their rows are the factors, and there is no W. The lists `state_names`, `control_names` and
    `factor_names` label pictures and tables, as `reward_unit` and `time_unit` do. This optional method gives further
    figures for them. Each is a rate (...), as the running reward is, and changes nothing:

        metrics(t, x, a, s) -> {name: (...)}
    """

    concave: bool = False
    horizon: float
    steps: int
    state_dim: int
    common_dim: int
    private_dim: int
    controls: ControlSet
    _description = Description()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        problem = super().__new__(cls)
        # Kept for sensitivities, which build the problem again. Copies share them, so they cost no memory.
        vars(problem)["_constructor_call"] = _Call(args, kwargs)
        return problem

    def __init__(
        self,
        horizon: float,
        steps: int,
        state_dim: int,
        common_dim: int,
        private_dim: int,
        controls: ControlSet | None,
        scenarios: Scenarios | None = None,
        *,
        stopping: bool = False,
        risk: Risk | None = None,
        discount: float = 1.0,
        forever: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(horizon, bool) or not isinstance(horizon, Real) or not 0 < float(horizon) < math.inf:
            raise ProblemError(f"horizon must be a positive, finite number, found {horizon!r}")
        if not isinstance(stopping, bool) or not isinstance(risk, Risk | None):
            raise ProblemError(
                f"expected stopping=True or False, and a risk such as CVaR(0.05), found {stopping!r} and {risk!r}"
            )
        if stopping and risk:
            raise ProblemError("risk: it does not go with stopping=True. Make stopping a Finite control and a state.")
        controls = NoControl() if controls is None and stopping else controls
        if not isinstance(controls, ControlSet):
            raise ProblemError(f"controls must be a ControlSet such as Box(low, high), found {controls!r}")
        self.horizon = float(horizon)
        self.steps = whole_number("steps", steps, 1, MAX_STEPS)
        self.state_dim = whole_number("state_dim", state_dim, int(not stopping or controls.dim > 0), MAX_DIM)
        self.common_dim = whole_number("common_dim", common_dim, 0, MAX_DIM)
        self.private_dim = whole_number("private_dim", private_dim, 0, MAX_DIM)
        _check_time(self, description := Description(scenarios, stopping, risk, discount, forever))
        self.controls, self._description = controls, replace(description, discount=float(discount))
        if scenarios is not None:
            _check_scenarios(self, scenarios)
            self.scenarios = scenarios

    def _as_stated(self) -> "Problem":
        return self

    def initial_state(self, z: Tensor) -> Tensor:
        """X_0 from standard normal draws: (B, d) -> (B, d)."""
        if not self.state_dim:
            return z
        raise NotImplementedError("it is not defined")

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        """Any causal function of the path: t (N+1, 1), w (B, N+1, m) -> (B, N+1, k). Default: k = 0."""
        return w[..., :0]

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """b -> (..., d)."""
        if not self.state_dim:
            return x
        raise NotImplementedError("it is not defined")

    def diffusion(self, t: Tensor, x: Tensor, s: Tensor, dw: Tensor, dw_private: Tensor) -> Tensor:
        """The product σ dW + σ~ dW~ -> (..., d). Default: no noise."""
        return torch.zeros_like(x)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """f -> (...). Default: 0."""
        return x.new_zeros(x.shape[:-1])

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        """G -> (...). Default: 0."""
        return x.new_zeros(x.shape[:-1])

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        """Optional: argmax over A of drift·p + running_reward -> (..., l). Found numerically if absent."""
        raise NotImplementedError("it is not defined")


def _check_time(problem: Problem, given: Description) -> None:
    discount, forever, scenarios = given.discount, given.forever, given.scenarios
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 < float(discount) <= 1:
        raise ProblemError(
            f"discount must be a number with 0 < discount <= 1, found {discount!r}. It is what a reward is worth "
            "one unit of time later: exp(-rate) for a rate."
        )
    if not isinstance(forever, bool):
        raise ProblemError(f"forever must be True or False, found {forever!r}")
    if not forever:
        return
    if defines(problem, "terminal_reward"):
        raise ProblemError("terminal_reward: expected none, since a problem with forever=True has no last step")
    if given.risk:
        raise ProblemError("risk: a risk measure does not go with forever=True. Put a utility into running_reward.")
    if given.stopping and discount == 1:
        raise ProblemError("discount: stopping with forever=True needs one below 1, or waiting might never end")
    if isinstance(scenarios, Scenarios) and not scenarios.is_history:
        raise ProblemError("scenarios: forever=True needs one long series. Use Scenarios.from_history.")


def _check_scenarios(problem: Problem, scenarios: object) -> None:
    if not isinstance(scenarios, Scenarios):
        found = type(scenarios).__name__
        raise ProblemError(
            f"scenarios must be Scenarios(array) or Scenarios.from_history(series, ...), found a {found}"
        )
    if scenarios.steps != problem.steps:
        raise ProblemError(
            f"scenarios: expected past + steps + 1 = {scenarios.past + problem.steps + 1} rows in each, "
            f"found {scenarios.length}"
        )
    if problem.common_dim:
        raise ProblemError(f"common_dim must be 0, since scenarios take the place of W, found {problem.common_dim}")
    if defines(problem, "factors"):
        raise ProblemError("factors: expected none, since the scenarios' rows are the factors. Add columns to them.")


def problem_arguments(problem: Problem) -> dict[str, Any]:
    """The constructor's, by name: as it got them, or else as attributes hold them."""
    signature = inspect.signature(type(problem).__init__)
    call = vars(problem).get("_constructor_call", _Call())
    named = [p.name for p in signature.parameters.values() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)][1:]
    if call.kwargs is None:
        return {name: getattr(problem, name) for name in named if hasattr(problem, name)}
    bound = signature.bind(problem, *call.args, **call.kwargs)
    bound.apply_defaults()
    return {name: bound.arguments[name] for name in named} | call.kwargs


def scenarios_of(problem: Problem) -> Scenarios | None:
    return problem._description.scenarios


def can_stop(problem: Problem) -> bool:
    return problem._description.stopping


def risk_of(problem: Problem) -> Risk | None:
    return problem._description.risk


def discount_of(problem: Problem) -> float:
    return stated(problem)._description.discount


def is_forever(problem: Problem) -> bool:
    return stated(problem)._description.forever


def stated(problem: Problem) -> Problem:
    """As the user wrote it, if this is a `Timed` one."""
    return problem._as_stated()


def names_of(problem: Problem, kind: str, count: int) -> list[str]:
    """Labels for the `count` states, controls or factors: the problem's own, if it lists as many."""
    names = getattr(stated(problem), f"{kind}_names", None)
    scenarios = scenarios_of(problem)
    names = scenarios.names if names is None and scenarios and kind == "factor" else names
    if isinstance(names, list | tuple) and len(names) == count and all(isinstance(name, str) for name in names):
        return list(names)
    return [f"{dict(state='x', control='a', factor='s')[kind]}{i + 1}" for i in range(count)]


def unit_of(problem: Problem, kind: str) -> str:
    """Of the "reward" or the "time", if the problem names it."""
    unit = getattr(stated(problem), f"{kind}_unit", "")
    return unit if isinstance(unit, str) else ""


def defines(problem: Problem, name: str) -> bool:
    """Whether the problem has its own version of one of `Problem`'s methods."""
    return getattr(getattr(stated(problem), name), "__func__", None) is not getattr(Problem, name)


def takes(problem: Problem, name: str, count: int) -> bool:
    """Whether `name` is a function of exactly `count` arguments. A problem may use the name for something else."""
    method = getattr(stated(problem), name, None)
    if not inspect.isroutine(method):
        return False
    try:
        parameters = inspect.signature(method).parameters.values()
    except ValueError:
        return False
    return (
        sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
        == count
    )


def has_constraints(problem: Problem) -> bool:
    """Any method of that name counts, so that one with the wrong arguments is an error, and is not passed over."""
    own = stated(problem)
    return inspect.isroutine(getattr(own, "constraints", None)) and not own._description.ignores_constraints


def has_transition(problem: Problem) -> bool:
    return not defines(problem, "drift") and callable(getattr(stated(problem), "transition", None))


def outcome(found: Any) -> tuple[Any, Any]:
    """What `transition` returned, as the next state and the step's reward, which may be None."""
    return found if isinstance(found, tuple) and len(found) == 2 else (found, None)


def has_best_control(problem: Problem) -> bool:
    return defines(problem, "best_control") and not has_transition(problem)


def hamiltonian(problem: Problem, t: Tensor, x: Tensor, a: Tensor, p: Tensor, s: Tensor) -> Tensor:
    """H = b·p + f -> (...)."""
    return (problem.drift(t, x, a, s) * p).sum(-1) + problem.running_reward(t, x, a, s)


def step_size(problem: Problem) -> float:
    return problem.horizon / problem.steps


def grid(problem: Problem, like: Tensor) -> Tensor:
    """The times t_0..t_N, with the dtype and device of `like`: (N+1, 1)."""
    index = torch.arange(problem.steps + 1, dtype=torch.float64, device=like.device)
    return (index * problem.horizon / problem.steps).to(like.dtype)[:, None]


def placed(problem: Problem, like: Tensor) -> Problem:
    """A frozen copy with the dtype and device of `like`; the user's own object is left alone."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"expected an instance of a deepshjb.Problem subclass, found {problem!r}")
    if "controls" not in getattr(problem, "_modules", {}):
        raise ProblemError("__init__: expected a call of super().__init__(horizon=..., ...), found none")
    try:
        clone = copy.deepcopy(problem)
    except (TypeError, RuntimeError) as error:
        raise ProblemError(f"__init__: the problem holds something that cannot be copied: {error}") from error
    for module in clone.modules():
        # Tensors that were never registered as buffers should follow too.
        for name, value in vars(module).items():
            if isinstance(value, Tensor):
                vars(module)[name] = value.to(like) if value.is_floating_point() else value.to(like.device)
    clone.to(like.device, like.dtype).requires_grad_(False).eval()
    for module in clone.modules():
        if isinstance(module, nn.RNNBase):  # cuDNN differentiates these only in training mode
            module.train().dropout = 0.0
            module.flatten_parameters()
    return clone
