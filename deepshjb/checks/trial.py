"""A few paths under a⁰, with every call checked for its shape and for finite values.

Later checks probe only states that these paths reach, so a problem that is undefined elsewhere passes.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..clock import keep_time
from ..controls import corners, cover
from ..errors import ProblemError
from ..model import Model, News
from ..model.noise import Stream
from ..problem import Problem, defines, grid, outcome, step_size


def call(
    owner: object, name: str, shape: tuple[int | None, ...], *arguments: Any, finite: bool = True, part: int = 0
) -> Tensor:
    """Call a user's method. A None in `shape` admits any length. `part` 1 of `transition` is its reward."""
    try:
        out: Any = getattr(owner, name)(*arguments)
    except Exception as error:
        shapes = ", ".join(str(tuple(v.shape)) for v in arguments if isinstance(v, Tensor))
        raise ProblemError(
            f"{name}: expected a result for arguments of shapes {shapes}, found {type(error).__name__}: {error}"
        ) from error
    out = outcome(out)[part] if name == "transition" else out
    name = f"{name}, its reward" if part else name
    if not isinstance(out, Tensor):
        raise ProblemError(f"{name}: expected a torch.Tensor, found {type(out).__name__}")
    if out.ndim != len(shape) or any(n not in (None, found) for n, found in zip(shape, out.shape)):
        expected = str(shape).replace("None", "k")
        raise ProblemError(f"{name}: expected shape {expected}, found {tuple(out.shape)}")
    if out.device != arguments[0].device:
        raise ProblemError(f"{name}: expected a tensor on {arguments[0].device}, found one on {out.device}")
    if finite and not out.isfinite().all():
        bad = out[~out.isfinite()]
        raise ProblemError(f"{name}: expected finite values, found {bad[0].item()} ({len(bad)} of {out.numel()})")
    return out.to(arguments[0].dtype)


@dataclass
class Trial:
    model: Model
    generator: torch.Generator
    a0: Tensor  # (l,)
    w: Tensor  # (B, N+1, m)
    t: Tensor  # (N, B, 1)
    x: Tensor  # (N+1, B, d)
    a: Tensor  # (N, B, l)
    s: Tensor  # (N+1, B, k)
    reward: Tensor  # (B,)
    reached: Tensor | None = None  # (n, d): kept by `reach.segments`

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The methods that give the step and the rewards."""
        return (
            *(("drift", "diffusion") if self.model.is_euler else ("transition",)),
            "running_reward",
            "terminal_reward",
        )

    @property
    def rounding(self) -> float:
        """A relative error that is no fault. In float64 it allows for states with a very large offset."""
        return max(32 * torch.finfo(self.x.dtype).eps, 1e-9)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=self.x.dtype, device=self.x.device)

    def indices(self, below: int, count: int) -> Tensor:
        return torch.randint(below, (count,), generator=self.generator, device=self.x.device)

    def points(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Random visited (t, x, s), each (count, ...). For a `transition`, s has the next factors beside its own."""
        k = self.indices(len(self.t), count)
        path = self.indices(len(self.w), count)
        s = self.s[k, path] if self.model.is_euler else torch.cat([self.s[k, path], self.s[k + 1, path]], -1)
        return self.t[k, path], self.x[k, path], s

    def arguments(self, name: str, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> tuple[Tensor, ...]:
        """What the method `name` takes at these `points`, with the news in three parts; increments repeat."""
        s, following = s[..., : self.s.shape[-1]], s[..., self.s.shape[-1] :]
        if name in ("diffusion", "transition") or (name == "running_reward" and self.model.pays):
            generator = torch.Generator(x.device).manual_seed(1)
            m, root = self.problem.common_dim, step_size(self.problem) ** 0.5
            dw = x.new_empty(*x.shape[:-1], m + self.problem.private_dim).normal_(0, root, generator=generator)
            return *((t, x, s) if name == "diffusion" else (t, x, a, s, following)), dw[..., :m], dw[..., m:]
        if name == "stopping_reward":
            return t, x, s
        return (x, s) if name == "terminal_reward" else (t, x, a, s)

    def apply(self, name: str, *arguments: Tensor) -> Tensor:
        """A method on its `arguments`, which may give non-finite values: (points, outputs)."""
        lead = arguments[0].shape[:-1]
        tails = {"constraints": (None,), "best_control": (self.problem.controls.dim,)}
        tail = tails.get(name, () if name.endswith("reward") else (self.problem.state_dim,))
        given = (*arguments[:4], News(*arguments[4:])) if len(arguments) == 7 else arguments
        if name == "running_reward" and self.model.pays:  # every check of the reward must see all of it
            drawn = call(self.problem, "transition", tuple(lead), *given, finite=False, part=1) / self.model.dt
            return (call(self.problem, name, tuple(lead), *given[:4], finite=False) + drawn).reshape(-1, 1)
        return call(self.problem, name, (*lead, *tail), *given, finite=False).reshape(lead.numel(), -1)

    def coefficient(self, name: str, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """A method at `points` (n, ...): (n, outputs)."""
        return self.apply(name, *self.arguments(name, t, x, a, s))

    def needs_float64(self) -> bool:
        """Whether an offset leaves float32 too few digits for the variation, or squares would overflow."""
        for values in (self.x.flatten(0, 1), self.s.flatten(0, 1), self.reward[:, None]):
            if values.numel():
                size = values.double().abs().amax(0)
                spread = values.double().std(0)
                if (((size > 300 * spread) & (spread > 0)) | (size > 1e12) | ((size < 1e-12) & (size > 0))).any():
                    return True
        return False


def run_trial(model: Model, a0: Tensor) -> Trial:
    """Simulate under the constant control a0 (l,), or as near to it as the limits allow.

    If rare events matter, many increments are wide, so that these few paths show them.
    """
    problem = model.problem
    if model.is_euler and problem.state_dim and not defines(problem, "drift"):
        raise ProblemError("drift: it is not defined. Write drift(t, x, a, s), or transition(t, x, a, s, news).")
    if not model.is_euler and defines(problem, "diffusion"):
        raise ProblemError("diffusion: expected none beside transition, which is the whole step. Add the noise there.")
    n, d, m, dt = problem.steps, problem.state_dim, problem.common_dim, step_size(problem)
    # A batch size unlike every other size, so that a swapped or broadcast axis shows.
    batch = next(b for b in (37, 41, 43, 47, 53, 59, 61) if b not in (n, n + 1, d, m, problem.private_dim, len(a0)))
    generator = torch.Generator(a0.device).manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=a0.dtype, device=a0.device)

    dw, private = normal(n, batch, m) * dt**0.5, normal(n, batch, problem.private_dim) * dt**0.5
    if model.source.rare:
        dw, private = model.source.draw_steps(batch, Stream(a0, "check"))[1:3]
    w = torch.cat([dw.new_zeros(1, batch, m), dw.cumsum(0)]).transpose(0, 1).contiguous()
    times = grid(problem, a0)
    if model.source.is_data:
        s = model.draw(batch, Stream(a0, "check")).rows
    else:
        s = call(problem, "factors", (batch, n + 1, None), times, w).transpose(0, 1)
    t, a = times[:-1, None].expand(n, batch, 1), a0.expand(n, batch, -1).clone()
    states = [call(problem, "initial_state", (batch, d), normal(batch, d))]
    for k in range(n):
        keep_time()
        x = states[-1]
        if model.limits:
            _check_rows(model, t[k], x[: 2 if k or len(a0) > batch else None], s[k])
            a[k] = model.admit(t[k], x, a[k], s[k])
        if model.is_euler:
            drift = call(problem, "drift", (batch, d), t[k], x, a[k], s[k])
            states.append(x + drift * dt + call(problem, "diffusion", (batch, d), t[k], x, s[k], dw[k], private[k]))
        else:
            states.append(
                call(problem, "transition", (batch, d), t[k], x, a[k], s[k], News(s[k + 1], dw[k], private[k]))
            )
    x = torch.stack(states)
    running = call(problem, "running_reward", (n, batch), t, x[:-1], a, s[:-1])
    reward = running.sum(0) * dt + call(problem, "terminal_reward", (batch,), x[-1], s[-1])
    if model.pays:
        reward += call(problem, "transition", (n, batch), t, x[:-1], a, s[:-1], News(s[1:], dw, private), part=1).sum(0)
    if model.can_stop:
        paid = call(problem, "stopping_reward", (n, batch), t, x[:-1], s[:-1], finite=False)
        if paid.isnan().any() or paid.isposinf().any():
            raise ProblemError(
                "stopping_reward: expected finite values, or -inf where stopping is not allowed, found nan or inf"
            )
    return Trial(model, generator, a0, w, t, x, a, s, reward)


def _check_rows(model: Model, t: Tensor, x: Tensor, s: Tensor) -> None:
    """Make the call that a projection makes, so that a mistake in it is named."""
    assert model.limits
    lead = (len(x), len(model.limits.probes))
    t, x, s = (v[: len(x), None].expand(*lead, -1) for v in (t, x, s))
    if not call(model.problem, "constraints", (*lead, None), t, x, model.limits.probes.expand(*lead, -1), s).numel():
        raise ProblemError("constraints: expected at least one row, found none. Leave the method out instead.")


def reachable(trial: Trial) -> Tensor:
    """States under constant controls, from timid to extreme, with the trial's noise: (N+1, B, d)."""
    model, batch = trial.model, len(trial.w)
    boldness = torch.logspace(-2.5, 0.5, batch, dtype=trial.x.dtype, device=trial.x.device).clamp(max=1)
    wanted = model.controls.project(trial.a0 + boldness[:, None] * (cover(model.controls, batch, trial.x) - trial.a0))
    extremes = corners(model.controls, 4, trial.x)
    wanted[-len(extremes) :], states = extremes, [trial.x[0]]
    for t, s, following, dw in zip(trial.t, trial.s, trial.s[1:], trial.w.diff(dim=1).transpose(0, 1)):
        keep_time()
        x = states[-1]
        news = News(following, dw, trial.normal(batch, model.private_dim) * model.dt**0.5)
        moved = model.step(t, x, model.admit(t, x, wanted, s) if model.limits else wanted, s, news)
        states.append(torch.where(moved.abs() < 1e15, moved, x))
    return torch.stack(states)


def segments(trial: Trial, count: int) -> tuple[Tensor, Tensor]:
    """Pairs of states (count, d), half under a⁰ and half under other controls."""
    if trial.reached is None:
        trial.reached = torch.cat([trial.x, reachable(trial)]).flatten(0, 1)
    states = trial.reached
    return states[trial.indices(len(states), count)], states[trial.indices(len(states), count)]
