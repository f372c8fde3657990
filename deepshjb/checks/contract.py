"""The contract that every problem must keep."""

import torch
from torch import Tensor

from ..controls import ControlSet, cover
from ..errors import ProblemError, show
from ..model import Model
from ..model.argmax import numerical_argmax
from ..model.noise import Stream, path_of
from ..problem import grid, has_best_control, step_size
from .trial import Trial, call

_CAUSALITY_ATTEMPTS = 8  # each cuts the trial paths at other times


def _differ(found: Tensor, expected: Tensor, size: Tensor | None = None) -> Tensor:
    """Where two results differ by more than rounding, judged against the largest in each column."""
    size = expected if size is None else size
    scale = size.abs().nan_to_num(0, 0, 0).flatten(0, -2).amax(0)
    return (found - expected).abs() > 2e-4 * scale + 1e-6 * scale.max()


def _uses_best_control(trial: Trial) -> bool:
    return has_best_control(trial.problem) and trial.model.is_classical


def check_control_set(controls: ControlSet, like: Tensor) -> None:
    if not controls.dim:
        return
    generator = torch.Generator(like.device).manual_seed(0)
    z = like.new_empty(5, 7, controls.dim).normal_(generator=generator)
    z = torch.cat([z, -z])
    try:
        near, far, farther = (call(controls, "project", tuple(z.shape), z * r) for r in (1, 1e12, 1e15))
        again = call(controls, "project", tuple(z.shape), near)
    except ProblemError as error:
        raise ProblemError(f"controls.{error}") from error
    if farther.abs().max() > 100 * far.abs().max():
        raise ProblemError(
            "controls: the set is unbounded: expected project to stay bounded, "
            f"found a result of size {farther.abs().max():.3g}"
        )
    if _differ(again, near, near.abs().max().expand_as(near)).any():
        raise ProblemError("controls.project: expected a projected point to stay put, found that it moves")


def check_any_length(model: Model, like: Tensor) -> None:
    """The factors of a problem without an end must not depend on how long the path is."""
    longer = model.lasting(2 * model.steps + model.period, tail=False)
    times = longer.times(like)
    w = path_of(longer.draw(5, Stream(like, "length")).dw)
    advice = "With forever=True it gets paths of any length: take that from w, or use deepshjb.drivers."
    lengths = len(times), model.steps + 1, model.period + 1
    try:
        whole, *parts = (call(model.problem, "factors", (len(w), n, None), times[:n], w[:, :n]) for n in lengths)
    except ProblemError as error:
        raise ProblemError(f"{error}. {advice}") from error
    for part in parts:
        if part.numel() and _differ(part, whole[:, : part.shape[1]], whole).any():
            raise ProblemError(
                f"factors: expected a longer path to begin with the same factors, found others. {advice}"
            )


def check_causality(trial: Trial) -> None:
    problem, w, n = trial.problem, trial.w, trial.problem.steps
    s, times = trial.s.transpose(0, 1), grid(trial.problem, trial.w)
    if not s.numel() or trial.model.source.is_data:
        return
    if _differ(call(problem, "factors", (3, *s.shape[1:]), times, w[:3]), s[:3], s).any():
        raise ProblemError("factors: expected each path's factors to depend on that path alone, found a change")
    if not w.numel():
        return
    steps = torch.arange(n + 1, device=w.device)
    for attempt in range(_CAUSALITY_ATTEMPTS):
        # Each path gets its own cut; together they cover a grid of ordinary length several times.
        place = torch.arange(len(w), device=w.device) * _CAUSALITY_ATTEMPTS + attempt
        cuts = place * (n - 1) // place[-1]
        past = (steps <= cuts[:, None])[..., None]
        future = trial.normal(*w.shape).masked_fill(past, 0).cumsum(1) * 2 * step_size(problem) ** 0.5
        moved = call(problem, "factors", tuple(s.shape), times, w + future, finite=False)
        leaks = _differ(moved, s) & past
        if leaks.any():
            path, step, _ = leaks.nonzero()[0].tolist()
            raise ProblemError(
                f"factors look into the future: expected no change up to step {int(cuts[path])} when W changes "
                f"after it, found a change at step {step}"
            )


def check_pointwise(trial: Trial) -> None:
    """The same points must give the same results, however they are batched."""
    problem = trial.problem
    t, x, s = trial.points(77)
    a = cover(trial.model.controls, 77, x)
    calls: dict[str, tuple[Tensor, ...]] = {}
    if _uses_best_control(trial):  # then the coefficients need to exist only at the controls that it picks
        calls["best_control"] = (t, x, costates(trial, t, x, s), s)
        a = call(problem, "best_control", tuple(a.shape), *calls["best_control"])
    names = (
        *trial.coefficients,
        *["constraints"] * bool(trial.model.limits),
        *["stopping_reward"] * trial.model.can_stop,
    )
    names = tuple(name for name in names if problem.state_dim or name.endswith("reward"))
    a = trial.model.admit(t, x, a, s[:, : trial.s.shape[-1]]) if trial.model.limits else a
    calls = {name: trial.arguments(name, t, x, a, s) for name in names} | calls
    for name, arguments in calls.items():
        flat = trial.apply(name, *(v.clone() for v in arguments))
        if flat.isnan().any() and name != "terminal_reward":
            i = int(flat.isnan().any(-1).nonzero()[0])
            raise ProblemError(f"{name}: expected finite values, found nan at x = {show(x[i])}, a = {show(a[i])}")
        for lead in ((7, 11), (1,), (5,)):
            count = torch.Size(lead).numel()
            given = [v[:count].unflatten(0, lead).clone() for v in arguments]
            found = trial.apply(name, *given)
            if not all(torch.equal(v.flatten(0, -2), old[:count]) for v, old in zip(given, arguments)):
                raise ProblemError(f"{name}: expected a pure function, found that it changes an argument in place")
            if _differ(found, flat[:count], flat).any():
                raise ProblemError(
                    f"{name}: expected the same result for the same point, found a different one in a batch of "
                    f"shape {lead}. Index with [..., i], reduce over dim=-1 and draw no random numbers."
                )


def check_linear_noise(trial: Trial) -> None:
    problem = trial.problem
    if not trial.model.is_euler or not problem.state_dim:
        return
    t, x, s = trial.points(256)
    m, root = problem.common_dim, step_size(problem) ** 0.5

    def noise(dw: Tensor) -> Tensor:
        return call(problem, "diffusion", tuple(x.shape), t, x, s, dw[:, :m], dw[:, m:])

    u, v = trial.normal(2, len(x), m + problem.private_dim) * root
    for found, expected in ((noise(0 * u), 0 * x), (noise(2 * u - 3 * v), 2 * noise(u) - 3 * noise(v))):
        wrong = _differ(found, expected, noise(u).abs() + expected.abs()).any(-1)
        if wrong.any():
            i = int(wrong.nonzero()[0])
            raise ProblemError(
                f"diffusion is not linear in (dw, dw_private): expected {show(expected[i])}, "
                f"found {show(found[i])}. Terms without an increment belong in drift; "
                "for any other noise, write transition."
            )


def costates(trial: Trial, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
    """Values of p (n, d) around the size at which b·p competes with f, down to a thousandth of it."""
    a, b = cover(trial.model.controls, 2 * len(x), x).chunk(2)
    drift, reward = (
        (trial.coefficient(name, t, x, a, s) - trial.coefficient(name, t, x, b, s)).abs().nan_to_num(0, 0, 0).mean(0)
        for name in ("drift", "running_reward")
    )
    size = torch.where((drift > 0) & (reward > 0), reward / drift, 1.0)
    return trial.normal(*x.shape) * size * torch.logspace(-3, 1, len(x), dtype=x.dtype, device=x.device)[:, None]


def check_best_control(trial: Trial) -> None:
    problem = trial.problem
    if not _uses_best_control(trial):
        return
    t, x, s = trial.points(96)
    p = costates(trial, t, x, s)
    a = call(problem, "best_control", (len(x), problem.controls.dim), t, x, p, s)
    nearest = problem.controls.project(a)
    outside = _differ(a, nearest).any(-1)
    if outside.any():
        i = int(outside.nonzero()[0])
        raise ProblemError(
            f"best_control leaves the control set: expected a point such as {show(nearest[i])}, "
            f"found {show(a[i])}. End it with self.controls.project(...)."
        )

    def terms(control: Tensor) -> Tensor:
        drift, reward = (trial.coefficient(name, t, x, control, s) for name in ("drift", "running_reward"))
        return torch.cat([drift * p, reward], -1)

    rival = numerical_argmax(problem, t, x, p, s, trial.model.controls)
    ours, theirs = terms(a), terms(rival)
    rounding = 64 * torch.finfo(x.dtype).eps * (ours.abs() + theirs.abs()).sum(-1)
    # The floor spares formulas that guard a division or a logarithm with a small constant.
    at_stake = (theirs - terms(trial.a[0, :1].expand_as(a))).abs().sum(-1).nan_to_num(0, 0, 0)
    excess = (theirs - ours).sum(-1) - rounding - 1e-3 * at_stake - 1e-5 * at_stake.median()
    if (excess > 0).any():
        i = int(excess.nan_to_num(0).argmax())
        raise ProblemError(
            f"best_control is not the argmax of drift·p + running_reward: at p = {show(p[i])} expected at least "
            f"{theirs[i].sum():.6g}, which a = {show(rival[i])} earns, found {ours[i].sum():.6g} "
            f"from a = {show(a[i])}"
        )
