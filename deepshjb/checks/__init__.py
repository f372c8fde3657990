"""The problem check: mistakes are found before training, and named."""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..controls import ControlSet, listed, relaxed
from ..errors import ProblemError, SettingsError
from ..model import Model
from ..model.at_risk import AtRisk, with_risk
from ..model.metrics import has_metrics, metrics_along
from ..model.noise import Stream
from ..model.region import in_region, region_of
from ..model.rollout import hold
from ..problem import Problem, has_best_control, placed, risk_of, stated
from ..settings import Settings
from . import contract
from .axes import Axes, natural_axes
from .concavity import check_concavity
from .constraints import check_constraints, dead_end
from .duration import duration_of
from .engine import with_engine
from .factors import is_chain, is_markov, skewed_factors
from .jumps import jumps_in_control, jumps_in_factors, jumps_in_noise, jumps_in_state
from .mistakes import check_intent, control_in_diffusion
from .resources import check_size, pick_device
from .scales import has_rare_events, trust_region
from .thresholds import Groups, Levels, compared_levels, fixed_costs, held_positions
from .traits import elasticities, has_hills, has_walls, kinks, power_laws, switches
from .trial import Trial, run_trial, segments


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
    differentiable: bool = False  # the slope in a misses nothing, on the set or on the one that it is rounded from
    kinks: tuple[int, ...] = ()  # see `traits.kinks`
    power_laws: tuple[int, ...] = ()  # see `traits.power_laws`
    markov: bool = False  # see `factors.is_markov`
    skewed: tuple[int, ...] = ()  # see `factors.skewed_factors`
    hills: bool = False  # see `traits.has_hills`
    axes: Axes = ()  # see `axes.natural_axes`
    coupled: bool = False  # likewise
    fixed_costs: Groups = ()  # see `thresholds.fixed_costs`
    positions: Groups = ()  # see `thresholds.held_positions`
    levels: Levels = ()  # see `thresholds.compared_levels`
    dead_end: str | None = None  # see `constraints.dead_end`
    complete: bool = True  # false if the time ran out during the check, so that no trait is known

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def has_bound(self) -> bool:
        """Whether a certificate is one.

        With a risk measure it would hold for one threshold only, and a search over a reward that is not concave in the
        control can miss a peak.
        """
        model = self.model
        formula = model.is_classical and has_best_control(self.problem)
        exact = self.concave_in_control or formula or listed(model.controls) is not None
        concave = self.concave and exact and not isinstance(self.problem, AtRisk)
        return (concave or not model.controls.dim) and not model.forever

    def lasting(self, steps: int) -> "Checked":
        """See `Model.lasting`."""
        return replace(self, model=self.model.lasting(steps))


def check(problem: Problem, settings: Settings | None = None) -> None:
    """Raise `ProblemError` if the problem breaks its contract, `SettingsError` if the settings misfit it."""
    inspect(problem, replace(settings or Settings(), compile=False))


def inspect(problem: Problem, settings: Settings) -> Checked:
    if risk_of(problem) is None:
        checked = _inspect(problem, settings)
        return checked.lasting(duration_of(checked.model, checked.states).least) if checked.model.forever else checked
    plain = _inspect(problem, settings)  # so that a mistake is named in the user's own terms
    if plain.concave:
        with suppress(ProblemError):  # what is earned is a state, whose step may not be affine
            return _inspect(with_risk(plain.model, plain.initial_control, concave=True), settings, plain.model)
    return _inspect(with_risk(plain.model, plain.initial_control), settings, plain.model)


@torch.no_grad()
def uninspected(problem: Problem, settings: Settings) -> Checked:
    """What is known without a check. It serves only to play a constant control."""
    like = torch.empty(0, dtype=torch.float64, device=pick_device(settings.device))
    like = like.float() if settings.dtype == "float32" else like
    problem = placed(problem, like)
    model = Model(AtRisk(problem) if risk_of(problem) else problem, like)
    model = model.lasting(model.steps)
    noise = model.draw(2, Stream(like))
    a0 = _initial_control(problem.controls, settings, like)
    states, factors = model.start(noise), model.factors(noise).shape[-1]
    return Checked(model, a0, a0, factors, (), True, False, True, 0 * states[0], states, complete=False)


def _inspect(problem: Problem, settings: Settings, plain: Model | None = None) -> Checked:
    """A problem with a risk measure takes its scales from its `plain` model."""
    device = pick_device(settings.device)
    dtype = torch.float64 if settings.dtype == "float64" else torch.float32
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        trial = _trial(problem, settings, torch.empty(0, dtype=dtype, device=device))
        if settings.dtype == "auto" and trial.needs_float64():
            trial = _trial(problem, settings, torch.empty(0, dtype=torch.float64, device=device))
        check_intent(stated(problem))
        check_size(trial.problem, settings, trial.x, factors=trial.s.shape[-1])
        contract.check_causality(trial)
        model, a0 = trial.model, trial.a0
        model = (
            in_region(model, region_of(plain), a0)
            if plain
            else model.within(trust_region(model.brief, a0).controls, a0)
        )
        trial.model = model = model.with_tails(plain.source.rare if plain else has_rare_events(model, a0))
        wide = trial  # paths that show the rare events too, unless the problem is not defined so far out
        with suppress(ProblemError):
            wide = run_trial(model, a0) if model.source.rare else trial
        model = model.within(model.controls, a0, check_constraints(wide))
        trial.model = wide.model = with_engine(model, a0, wanted=settings.compile)
        stuck = dead_end(trial)
        contract.check_pointwise(trial)
        contract.check_linear_noise(trial)
        if has_metrics(model):
            metrics_along(model, hold(model, a0, model.draw(2, Stream(a0))))
        if not trial.problem.controls.dim:
            return _only_stopping(wide)
        contract.check_best_control(trial)
        _check_settings_apply(trial.model, settings)
        return replace(_with_traits(trial, wide, settings), dead_end=stuck)


def _with_traits(trial: Trial, wide: Trial, settings: Settings) -> Checked:
    declared = bool(trial.problem.concave) and not trial.model.can_stop  # the choice to stop is not concave
    separable, concave = check_concavity(wide) if declared else (True, False)
    jumping = jumps_in_state(trial)
    steady = not jumps_in_noise(wide)
    switching = switches(trial)
    formula = has_best_control(trial.problem) and not switching and not has_walls(trial)
    hull = relaxed(trial.model.controls, trial.a0)
    twin = replace(trial, generator=trial.generator.clone_state())
    jumps = hull is None or jumps_in_control(trial, hull)
    charges = fixed_costs(twin, hull, jumps=jumps)
    differentiable = not (jumps or charges)
    smooth_in_control = differentiable and hull is trial.model.controls and not formula
    elasticity, (axes, coupled) = elasticities(trial), natural_axes(trial)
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
        concave_in_control=concave and (formula or smooth_in_control),
        smooth_in_control=smooth_in_control,
        differentiable=differentiable,
        kinks=kinks(trial) if smooth_in_control else (),
        power_laws=power_laws(trial) if smooth_in_control else (),
        markov=is_markov(trial) if steady else is_chain(wide),
        skewed=skewed_factors(trial) if steady else (),
        hills=not declared and has_hills(trial),
        axes=() if elasticity.any() else axes,
        coupled=coupled,
        fixed_costs=charges,
        positions=held_positions(twin) if differentiable else (),
        levels=compared_levels(twin),
    )
    if settings.target_gap is not None and (not checked.has_bound or risk_of(trial.problem)):
        raise SettingsError("target_gap needs a certificate, so the problem must declare concave = True")
    return checked


def _only_stopping(trial: Trial) -> Checked:
    """No trait matters but the factors' memory."""
    markov = is_markov(trial) if not jumps_in_factors(trial) else is_chain(trial)
    states = trial.x[-1, :24]
    return Checked(
        trial.model, trial.a0, trial.a0, trial.s.shape[-1], (), True, False, True, 0 * states[0], states, markov=markov
    )


def _check_settings_apply(model: Model, settings: Settings) -> None:
    if model.forever and (settings._needs_networks or settings.method == "networks"):
        raise SettingsError(
            "forever=True is solved by the table, the cuts or the actor. Use method=auto, with the default solver "
            "and memory."
        )
    if model.forever and settings.target_gap is not None:
        raise SettingsError("target_gap needs a certificate, and there is none with forever=True")
    if model.source.ahead and settings.memory.kind != "bank":
        raise SettingsError(f"memory={settings.memory.kind} cannot read the columns that are known ahead. Use bank.")
    if not model.is_classical and (not settings.damping or settings.loss == "bsde"):
        raise SettingsError(
            f"{'loss=bsde' if settings.damping else 'damping=false (solver=paper)'} takes the paper's argmax, which "
            f"does not cover {'constraints' if model.is_euler else 'a transition'}. Use the default solver."
        )


def _trial(problem: Problem, settings: Settings, like: Tensor) -> Trial:
    problem = placed(problem, like)
    check_size(problem, settings, like)
    contract.check_control_set(problem.controls, like)
    model = Model(problem, like)
    if model.forever and not model.source.is_data:
        contract.check_any_length(model, like)
    try:
        return run_trial(model, _initial_control(problem.controls, settings, like))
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
