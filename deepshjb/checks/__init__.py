"""The problem check: mistakes are found before training, and named."""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..controls import ControlSet, is_convex
from ..errors import ProblemError, SettingsError
from ..model import Model
from ..model.at_risk import AtRisk, with_risk
from ..problem import Problem, has_best_control, placed, risk_of
from ..settings import Settings
from . import contract
from .axes import Axes, natural_axes
from .concavity import check_concavity
from .constraints import check_constraints, dead_end
from .factors import is_chain, is_markov, skewed_factors
from .jumps import jumps_in_control, jumps_in_factors, jumps_in_noise, jumps_in_state
from .mistakes import check_intent, control_in_diffusion
from .reach import segments
from .resources import check_size, pick_device
from .traits import elasticities, has_hills, has_walls, kinks, power_laws, switches
from .trial import Trial, run_trial


@dataclass(frozen=True)
class Checked:
    """A problem that passed, and what the solver needs to know about it."""

    model: Model  # of a copy on the chosen device, in the chosen dtype
    initial_control: Tensor  # (l,)
    baseline_control: Tensor  # (l,): the constant control that gains are measured from
    factors: int
    jumping: tuple[str, ...]  # methods whose derivative in x misses a jump
    smooth_in_noise: bool
    concave: bool  # declared, and spot-checked
    switching: bool  # the argmax jumps, or autograd cannot follow it, or it does not apply
    elasticity: Tensor  # (d,): see `traits.elasticities`
    states: Tensor  # (n, d): a few that the problem can reach
    separable: bool = True  # the running reward is a function of x plus a function of a; known only if `concave`
    concave_in_control: bool = False  # the running reward; likewise
    smooth_in_control: bool = False  # the slope in a misses nothing, and no formula for the argmax serves better
    kinks: tuple[int, ...] = ()  # see `traits.kinks`
    power_laws: tuple[int, ...] = ()  # see `traits.power_laws`
    markov: bool = False  # see `factors.is_markov`
    skewed: tuple[int, ...] = ()  # see `factors.skewed_factors`
    hills: bool = False  # see `traits.has_hills`
    axes: Axes = ()  # see `axes.natural_axes`
    coupled: bool = False  # likewise
    dead_end: str | None = None  # see `constraints.dead_end`

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def has_bound(self) -> bool:
        """Whether a certificate is one. With a risk measure it would hold for one threshold only."""
        return (self.concave and not isinstance(self.problem, AtRisk)) or not self.model.controls.dim


def check(problem: Problem, settings: Settings | None = None) -> None:
    """Raise `ProblemError` if the problem breaks its contract, `SettingsError` if the settings misfit it."""
    inspect(problem, settings or Settings())


def inspect(problem: Problem, settings: Settings) -> Checked:
    if risk_of(problem) is None:
        return _inspect(problem, settings)
    plain = _inspect(problem, settings)  # so that a mistake is named in the user's own terms
    if plain.concave:
        with suppress(ProblemError):  # what is earned is a state, whose step may not be affine
            return _inspect(with_risk(plain.model, plain.initial_control, concave=True), settings)
    return _inspect(with_risk(plain.model, plain.initial_control), settings)


def _inspect(problem: Problem, settings: Settings) -> Checked:
    device = pick_device(settings.device)
    dtype = torch.float64 if settings.dtype == "float64" else torch.float32
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        trial = _trial(problem, settings, torch.empty(0, dtype=dtype, device=device))
        if settings.dtype == "auto" and trial.needs_float64():
            trial = _trial(problem, settings, torch.empty(0, dtype=torch.float64, device=device))
        check_intent(problem)
        check_size(trial.problem, settings, trial.x, factors=trial.s.shape[-1])
        contract.check_causality(trial)
        trial.model = Model(trial.problem, trial.a0, *check_constraints(trial))
        stuck = dead_end(trial)
        contract.check_pointwise(trial)
        contract.check_linear_noise(trial)
        if not trial.problem.controls.dim:
            return _only_stopping(trial)
        contract.check_best_control(trial)
        _check_settings_apply(trial.model, settings)
        declared = bool(trial.problem.concave) and not trial.model.can_stop  # the choice to stop is not concave
        separable, concave = check_concavity(trial) if declared else (True, False)
        if settings.target_gap is not None and (not declared or risk_of(problem)):
            raise SettingsError("target_gap needs a certificate, so the problem must declare concave = True")
        jumping = jumps_in_state(trial)
        steady, switching = not jumps_in_noise(trial), switches(trial)
        formula = has_best_control(trial.problem) and not switching and not has_walls(trial)
        asked = is_convex(trial.problem.controls, trial.a0) and not formula
        smooth_in_control = asked and not jumps_in_control(trial)
        elasticity = elasticities(trial)
        checked = Checked(
            model=trial.model,
            initial_control=trial.a0,
            baseline_control=trial.a0,
            factors=trial.s.shape[-1],
            jumping=jumping,
            smooth_in_noise=steady and not jumping,
            concave=declared,
            switching=switching,
            elasticity=elasticity,
            states=segments(trial, 24)[0],
            separable=separable,
            concave_in_control=concave and smooth_in_control,
            smooth_in_control=smooth_in_control,
            kinks=kinks(trial) if smooth_in_control else (),
            power_laws=power_laws(trial) if smooth_in_control else (),
            markov=is_markov(trial) if steady else is_chain(trial),
            skewed=skewed_factors(trial) if steady else (),
            dead_end=stuck,
            hills=not declared and has_hills(trial),
        )
        axes, coupled = natural_axes(trial)
        return replace(checked, axes=() if elasticity.any() else axes, coupled=coupled)


def _only_stopping(trial: Trial) -> Checked:
    """No trait matters but the factors' memory."""
    markov, states = is_markov(trial) if not jumps_in_factors(trial) else is_chain(trial), trial.x[-1, :24]
    return Checked(
        trial.model, trial.a0, trial.a0, trial.s.shape[-1], (), True, False, True, 0 * states[0], states, markov=markov
    )


def _check_settings_apply(model: Model, settings: Settings) -> None:
    if not model.is_classical and (not settings.damping or settings.loss == "bsde"):
        raise SettingsError(
            f"{'loss=bsde' if settings.damping else 'damping=false (solver=paper)'} takes the paper's argmax, which "
            f"does not cover {'constraints' if model.is_euler else 'a transition'}. Use the default solver."
        )


def _trial(problem: Problem, settings: Settings, like: Tensor) -> Trial:
    problem = placed(problem, like)
    check_size(problem, settings, like)
    contract.check_control_set(problem.controls, like)
    try:
        return run_trial(Model(problem, like), _initial_control(problem.controls, settings, like))
    except ProblemError as error:
        if str(error).startswith("diffusion") and (advice := control_in_diffusion(problem)):
            raise ProblemError(f"{error}. {advice}") from error
        raise


def _initial_control(controls: ControlSet, settings: Settings, like: Tensor) -> Tensor:
    if settings.initial_control is None:
        return controls.project(like.new_zeros(1, controls.dim))[0]
    a = like.new_tensor(settings.initial_control)
    if len(a) not in (1, controls.dim):
        raise SettingsError(f"initial_control: expected {controls.dim} numbers, found {len(a)}")
    nearest = controls.project(a.expand(1, controls.dim))[0]
    if not torch.allclose(nearest, a, rtol=1e-5, atol=1e-6 * float(a.abs().nan_to_num(0, 0, 0).max())):
        raise SettingsError(
            f"initial_control: expected a point of the control set, found {a.tolist()}; "
            f"the nearest is {nearest.tolist()}"
        )
    return nearest
