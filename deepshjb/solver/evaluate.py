"""Policy evaluation: solve the linear BSDE of the current policy, starting from the last field."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..networks.field import Field
from ..networks.fit import Fit
from ..networks.memory import Recurrent
from ..simulation.adjoint import tail_sums
from .damping import first_step_size, neutral_costate, step_size_for
from .descent import batches, keep_what_helps, take_step, trained_parameters
from .measure import Measures, measure
from .pool import Pool, make_pool
from .run import Run
from .scales import new_location, scale_outputs, standardised
from .soap import Soap

_NOISY = 0.7  # relative squared error of p above which its labels are mostly noise


@dataclass
class Evaluation:
    """A freshly fitted field, and what its pool showed."""

    field: Field
    optimiser: dict[str, Tensor]
    measures: Measures
    step_size: float
    paths: int
    fit_steps: int = 0
    lean: bool = False  # see `Schedule.lean`


def simulate(run: Run) -> Pool:
    state, settings = run.state, run.settings
    usual = state.schedule.paths(run.problem.steps, run.problem.state_dim, deep=state.current.field.deep)
    paths = run.share(settings.paths or usual * run.boost)
    policy, stream = run.policy(state.current), run.stream("pool", len(state.history))
    return make_pool(run.checked, policy, state.current.visited, paths, stream, exact=not settings.damping)


def evaluate(run: Run, pool: Pool) -> Evaluation:
    state, schedule, old = run.state, run.state.schedule, run.state.current.field
    field, warm = _starting_field(run)
    if not warm:
        scale_outputs(field, pool.labels, pool.paths.x, pool.weight, run.team)
    kappa = run.team.gather(pool.kappa)
    eta = step_size_for(kappa, schedule.trust, switching=run.checked.switching)
    if state.current.constant:
        p = neutral_costate(run.problem, pool.paths.t, pool.paths.x[:-1], pool.paths.a, pool.paths.s[:-1])
        eta = min(eta, schedule.trust * first_step_size(kappa, run.problem.steps))
    else:
        p = old.unscale(pool.now, pool.paths.x[:-1], slice(None)).gradient
    eta = eta if run.damped else 1.0
    target = standardised(field, pool.labels._replace(gradient=torch.lerp(p, pool.labels.gradient, eta)), pool.paths.x)
    now = pool.now.clone() if warm else torch.zeros_like(pool.now)
    fit = Fit(field, pool.paths.x, pool.context, pool.weight, target, now, run.team)

    measures, paths = measure(run.problem, old, pool, run.team), pool.weight.shape[1] * run.team.size
    result = Evaluation(field, state.optimiser if warm else {}, measures, eta, paths, lean=schedule.lean)
    fit.recentre()
    fit = _solve(run, pool, fit, result)
    fit.recentre()
    if warm and run.settings.damping and result.lean == schedule.lean and schedule.effort.blend < 1:
        for new, previous in zip(*([f.v_mean, *f.parameters()] for f in (result.field, old))):
            new.lerp_(previous, 1 - schedule.effort.blend)
    return result


def _starting_field(run: Run) -> tuple[Field, bool]:
    """The field to fit, and whether it is a warm start. It is a new one if the states have outgrown its units."""
    current, schedule = run.state.current, run.state.schedule
    old = current.field
    if current.constant:
        mean, scale = old.x_mean, old.x_scale
    else:
        # Only least squares can rebuild a field from one pool.
        rebuildable = run.settings.loss != "bsde" and not isinstance(old.memory, Recurrent) and not schedule.lean
        moved = new_location(old, current.visited, run.team, may_shrink=2 <= schedule.rounds <= 6)
        if moved is None or not rebuildable:
            return copy.deepcopy(old), True
        mean, scale = moved
    field = run.new_field()
    field.copy_units(old)
    field.x_mean, field.x_scale, field.deep = mean, scale, old.deep
    return field, False


def _solve(run: Run, pool: Pool, fit: Fit, result: Evaluation) -> Fit:
    field, schedule, error = fit.field, run.state.schedule, result.measures.errors[0]
    if run.settings.loss == "bsde":
        field.deep = True
        _descend(run, pool, fit, result)
        return fit
    before, start = fit.errors()[0], None if run.settings.damping else fit.now.clone()
    fit.linear()
    # While the linear head alone gains reward or removes much of the error, nothing else is worth its time.
    moving = schedule.gaining or schedule.sharper(result.measures.errors[:2])
    stuck = not moving and bool(fit.errors()[0] > 0.85 * before)
    if start is not None:
        _renew_value_labels(pool, fit, start)
    field.deep |= stuck or schedule.level > 0 or not run.settings.damping
    if schedule.lean:
        _descend(run, pool, fit, result, shorten=True)
        return fit
    if field.deep:
        if schedule.tries_lean() and 0.01 < error < _NOISY and not isinstance(field.memory, Recurrent):
            return _race(run, pool, fit, result)
        if schedule.level <= 1:  # products extrapolate well, so they get v first
            fit.refresh()
            fit.quadratic()
        fit.spline()
        _descend(run, pool, fit, result, shorten=True)
        fit.dense()
    fit.refresh()
    fit.quadratic()
    return fit


def _renew_value_labels(pool: Pool, fit: Fit, start: Tensor) -> None:
    """Put the p and ψ just fitted, in place of those in `start` (N, B, d+m+1), into the ΔM of v's labels.

    An undamped step leaves the old field far from the new policy's, and so a poor control variate.
    """
    p, psi, _ = fit.field.unscale(fit.now - start, pool.paths.x[:-1], slice(None))
    increments = ((p * pool.paths.shocks).sum(-1) + (psi * pool.dw).sum(-1)) * pool.weight
    fit.target[..., -1] -= tail_sums(increments) / fit.field.out_scale[-1]


def _race(run: Run, pool: Pool, fit: Fit, result: Evaluation) -> Fit:
    """Least squares against the hidden layers on their own; the held-out paths choose.

    For a smooth function of many inputs the hidden layers need far fewer parameters than the big heads, and
    so pick up less noise.
    """
    lean, rival = replace(fit, field=copy.deepcopy(fit.field)), replace(result, lean=True)
    for head in (lean.field.spline, lean.field.dense, lean.field.quadratic):
        head.weight.zero_()
    lean.refresh()
    _descend(run, pool, lean, rival, longer=2)
    fit.spline()
    fit.dense()
    fit.refresh()
    fit.quadratic()
    result.fit_steps = rival.fit_steps
    ratios = ((lean.errors() + 1e-12) / (fit.errors() + 1e-12)).log()
    if ratios[0] < 0 and ratios.sum() < 0:
        result.field, result.optimiser, result.lean = lean.field, rival.optimiser, True
        return lean
    return fit


def _descend(run: Run, pool: Pool, fit: Fit, result: Evaluation, *, shorten: bool = False, longer: int = 1) -> None:
    """The gradient steps, which a checkpoint may cut anywhere."""
    state, settings, schedule, field = run.state, run.settings, run.state.schedule, fit.field
    optimiser = Soap(trained_parameters(field, settings.loss))
    optimiser.state.update({key: value.clone() for key, value in result.optimiser.items()})
    before, start = fit.now, [parameter.clone() for parameter in optimiser.parameters]
    steps, stream = longer * schedule.fit_steps(settings), run.stream("batches", len(state.history))
    losses = batches(fit, pool, settings.loss, settings.batch_size or 1024 * run.boost, stream)

    # The noise of a descent does not shrink with a damped target, so its rate must.
    rate = schedule.rate(settings) * min(1.0, 2 * result.step_size)

    live = {f"weight{i}": parameter for i, parameter in enumerate(optimiser.parameters)} | optimiser.state
    for key, value in state.unfinished.items():
        if key in live and live[key].shape == value.shape:
            live[key].copy_(value)
    state.unfinished = live
    for step in range(state.steps_done, steps):
        count = schedule.steps_taken + step
        stream.restart(step)
        errors = take_step(fit, losses, optimiser, rate, step / steps, count)
        for callback in run.callbacks:
            callback.on_step(count + 1, errors)
        state.steps_done = step + 1
        run.tick()
        run.checkpoint(state)

    result.optimiser, result.fit_steps = optimiser.state, steps
    recurrent = isinstance(field.memory, Recurrent)
    if recurrent:
        fit.context = field.context(pool.dw, pool.paths.s[:-1])
    fit.refresh()
    if shorten and steps and not recurrent:
        keep_what_helps(
            fit, before, optimiser.parameters, start, result.measures.errors[0] > _NOISY or result.step_size < 0.25
        )
