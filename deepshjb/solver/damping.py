"""The damped improvement step, p ← p + η(λ − p), and the measurement that sets η."""

import torch
from torch import Tensor

from ..argmax import best_control
from ..problem import Problem, hamiltonian
from ..simulation.adjoint import Labelled, gradients
from ..simulation.policy import Policy


@torch.no_grad()
def stiffness(policy: Policy, found: Labelled, when: Tensor, nudge: Tensor, dt: float) -> Tensor:
    """κ for each twin: the gain of the loop from X_{k+1} to the label, the control, and X_{k+1} again.

    The last n paths repeat the first n, but for a `nudge` (n, d) at the steps `when` (n,). For a quadratic
    problem κ = dt·|∂b/∂a|²·|v_xx|/|f_aa|, and η = 1/(1 + κ) is the Newton step.
    """
    problem, paths = policy.problem, found.paths
    first = torch.arange(len(when), device=when.device)
    k = (when - 1).clamp(min=0)
    labels = found.labels.gradient
    response = labels[k, first - len(when)] - labels[k, first]
    t, x, s = paths.t[k, first], paths.x[k, first], paths.s[k, first]
    if policy.constant is None:
        p = found.scaled[k, first, : problem.state_dim] * policy.field.p_unit(x)
    else:
        p = neutral_costate(problem, t, x, paths.a[k, first], s)
    before, after = (problem.drift(t, x, best_control(problem, t, x, q, s), s) for q in (p, p + response))
    curvature = (nudge * response).sum(-1).abs()
    return torch.where(curvature > 0, dt * ((after - before) * response).sum(-1) / curvature, 0)


def step_size_for(kappa: Tensor, trust: float, *, switching: bool) -> float:
    """η from the stiffness of the twins (n,), where nan marks a twin that does not count."""
    # A switching control responds on few paths, but strongly, which only the mean shows.
    typical = torch.fmax(kappa.nanquantile(0.9), 3 * kappa.clamp(0, 10).nanmean() * switching)
    eta = 1 / (1 + float(typical.nan_to_num(0.0).clamp(0, 1e6)))
    # Trust above 1 only speeds up short steps; a long one is already the Newton step.
    return min(eta * trust, max(eta, 0.5))


def first_step_size(kappa: Tensor, steps: int) -> float:
    """A limit on η for the step from a⁰.

    With no feedback yet, v_xx sums the curvature of the whole horizon. A Riccati equation shows that the optimal
    feedback brings it down by a factor of about √(1 + Σ_k κ_k).
    """
    return (1 + steps * float(kappa.clamp(0, 1e6).nanmean().nan_to_num(0.0))) ** -0.5


@torch.enable_grad()
def neutral_costate(problem: Problem, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
    """The p (..., d) at which the control a is as good as its neighbours.

    The first damped step starts here, so that a short step stays near a⁰. Starting from p = 0 would jump
    to the myopic policy.
    """
    a, p = a.detach().clone().requires_grad_(), torch.zeros_like(x)

    def slope(costate: Tensor) -> Tensor:
        return gradients(hamiltonian(problem, t, x, a, costate, s).sum(), [a])[0].nan_to_num(0.0, 0.0, 0.0)

    try:
        rest = slope(p)
        for _ in range(min(a.shape[-1], 4)):  # steepest descent on |∂H/∂a|², which is quadratic in p
            error = slope(p)
            direction = (problem.drift(t, x, a + error, s) - problem.drift(t, x, a, s)).detach()
            moved = slope(direction) - rest
            length = (error * moved).sum(-1, keepdim=True) / moved.square().sum(-1, keepdim=True)
            p = p - (length * direction).nan_to_num(0.0, 0.0, 0.0).to(p.dtype)
    except (RuntimeError, IndexError):  # coefficients that exist only on a finite set
        return torch.zeros_like(x)
    return p
