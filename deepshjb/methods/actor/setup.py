"""The actor's state, its sizes, its first network and the cost of its steps."""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...bsde.field.field import Field, new_field
from ...bsde.field.stored import field_from
from ...bsde.scales import fit_forecasts, scale_inputs
from ...checks import Checked
from ...checks.resources import most_paths
from ...controls import Box, bounds, cover, relaxed
from ...model import Model
from ...model.at_risk import AtRisk, at_threshold
from ...model.layer import Layer
from ...model.noise import Stream, seed_for
from ...model.rollout import Paths, Rule, hold, rollout
from ...risk import CVaR
from ...settings import Memory, Settings
from ...simulation.cycles import Folding, one_cycle, repeated
from ...simulation.plans import control_scale
from ...simulation.policy import Policy, follow
from ...simulation.start import Neighbour, Start
from ...simulation.validation import Validation
from .. import base
from ..base import Method, group, named
from .imitation import imitating
from .network import PolicyNetwork
from .policy import NETWORK, ActorPolicy, Projection
from .training import Pace

FIRST_STEPS, GROWTH = 24, 0.4  # an iteration adds this share of the steps so far, so two of them about double those
_PATHS, _GPU_FACTOR = 128, 32  # in the first batches; a GPU's time goes on launches, so larger ones are nearly free
_IN_THE_TAIL = 24  # paths of a batch that a CVaR must rest on
_UNITS_A_CONTROL, _NARROWEST, _WIDEST = 4, 0.5, 2  # hidden units, between so many times `network.width`
_IMITATED = 2**15  # points on the paths of a policy that it goes on from
_BAND = 0.2  # of a control's unit: that of its band's width
_SHORT_WINDOW = 128  # steps: on a longer window, batches shrink in proportion
OVERHEAD = 8  # gradient steps that the rest of an iteration costs as much as
_WARM_STEPS = 240  # a warm start's weights count as having had at most so many
_NEIGHBOURS_STEPS, _NEIGHBOURS_PATHS = 300, 384  # a neighbour's count as so many, and batches then stay so small
_TRIAL_PATHS, _FINER_RATIOS = 64, (1.1, 1.04)  # for choosing the unit of a neighbour's weights
CAUTION, MOST_CAUTION = 4.0, 300.0  # after a setback; and at most
# The work of a gradient step on the engine: its calls; and at each point, of a weight and of any other number.
_GRADIENT, _PRODUCT, _SCALAR = 4e-3, 1.5e-10, 1e-8
_PATIENCE = 0.25  # on the engine its steps cost at most this share of what they do in torch
# The work of one step of time in torch: alone, for limits, for each sweep of a colour, and for a weight and path.
_CALLS, _LIMITS, _COLOUR, _WEIGHT = 4e-4, 2e-4, 5e-4, 3e-10
_LARGE = 3e4  # weights, beyond which each costs less, since large products are more efficient


@dataclass(frozen=True, kw_only=True)
class ActorState(base.State):
    policy: Any  # with the average of the last weights
    network: PolicyNetwork  # with the last weights
    kept: dict[str, Tensor] = field(default_factory=dict)  # see `Trainer.train`
    steps: int = 0
    total: int = 0  # of steps, with those that were taken back
    last_gain: float = math.inf
    doubled: float = math.inf  # what the last doubling of the steps gained
    decay: float = 0.0  # of that, from one iteration to the next
    left: float = 0.0  # the last finite guess of what is still to gain
    caution: float = 1.0  # see `Pace.at`
    judges: int = 0  # validation paths, if the usual ones no longer show the progress
    restarted: bool = False
    skipped: int = 0  # of the `steps`, thanks to a warm start
    fitted: int = 0  # the `steps` when v was last fitted
    window: int = 0  # see `EndlessActor`

    @property
    def gradient_steps(self) -> tuple[int, int]:
        return self.total, 0

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        data, tensors = super().pack()
        return data, tensors | named("network", self.network.state_dict()) | named("optimiser", self.kept)


class ActorSetup(Method[ActorState]):
    """The part of `Actor` that comes before any training."""

    def __init__(self, checked: Checked, settings: Settings, validation: Validation, stored: Any = None) -> None:
        if isinstance(problem := checked.problem, AtRisk):  # each batch takes its own best threshold
            checked = replace(checked, model=at_threshold(checked.model, problem.threshold, 0.0, problem.shift))
        super().__init__(checked, settings, validation)
        self.boost = _GPU_FACTOR if self.like.is_cuda else 1
        risk = getattr(problem, "risk", None)
        tail = _IN_THE_TAIL / risk.tail if isinstance(problem, AtRisk) and isinstance(risk, CVaR) else 0
        self.first_batch = int(min(max(_PATHS * (4 if self.model.source.rare else 1), tail), 16 * _PATHS))
        self.patience = _PATIENCE if self.model.engine.is_on else 1.0
        self.validation_paths = min((2 if checked.fixed_costs else 4) * self.first_batch * self.boost, self._most_paths)
        wanted = _UNITS_A_CONTROL * self.model.controls.dim * (settings.network.width / 64)
        self.width = int(
            min(max(math.ceil(_NARROWEST * settings.network.width), wanted), _WIDEST * settings.network.width)
        )

    def stream(self, *purpose: object) -> Stream:
        return Stream(self.like, self.seed, self.team.rank, "actor", *purpose)

    @cached_property
    def _most_paths(self) -> int:
        return self.team.agree(most_paths(self.model.short.problem, self.settings, self.like, self.checked.factors))

    def batch(self, step: int, caution: float, window: int = 0) -> int:
        """Paths on this rank. A long `window` tells as much as several short ones."""
        usual = 32 if self.validation.is_deterministic else self.first_batch * Pace.at(step, caution).paths * self.boost
        usual = min(usual, _NEIGHBOURS_PATHS * self.boost) if self.validation.neighbour else usual
        usual = max(32, usual * min(1, _SHORT_WINDOW / max(window, 1)))
        return max(16, min(int(self.settings.paths or usual) // self.team.size, self._most_paths))

    def _new_field(self, model: Model) -> Field:
        settings = replace(self.settings, memory=Memory(kind="none")) if self.checked.markov else self.settings
        return new_field(model, self.checked.factors, 0, settings, self.like, self.seed, self.checked.skewed)

    @property
    def _gates(self) -> Tensor | None:
        rows = [[i in group for i in range(self.model.controls.dim)] for group in self.checked.fixed_costs]
        return torch.tensor(rows, dtype=self.like.dtype, device="cpu") if rows else None

    @property
    def _bands(self) -> Tensor | None:
        bands = torch.zeros(1 + self.model.state_dim, self.model.controls.dim, dtype=self.like.dtype, device="cpu")
        for control, state in self.checked.positions:
            bands[[0, 1 + state], control] = 1
        return bands if self.checked.positions else None

    def _new_network(self, described: Field, width: int, gates: Tensor | None, bands: Tensor | None) -> PolicyNetwork:
        model, size = self.model, self.settings.network
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(seed_for(self.seed, "actor"))
            sizes = model.state_dim, described.factors, described.context_dim, model.controls.dim
            network = PolicyNetwork(model.period, *sizes, width, size.depth, size.module, gates, bands)
        network.repeats = model.forever
        return network.to(self.like).requires_grad_(False)

    def _made(self, described: Field, network: PolicyNetwork) -> Any:
        network.warped = bool(network.logarithmic.any())
        return repeated(self.model, ActorPolicy(self.cycle, described, Projection(network.scale), network=network))

    @cached_property
    def cycle(self) -> Model:
        """The steps that the network and its field have: all, or those of one cycle."""
        return self.model.cycle

    def _trained_steps(self, state: ActorState | None) -> int:
        return self.model.steps

    def first_state(self) -> ActorState:
        start = self.validation.start
        if self.validation.neighbour:
            return self._beside(self._cold(), self.validation.neighbour)
        return self._warm(self._cold(), start) if start else self._cold()

    def _cold(self) -> ActorState:
        model, checked, stream = self.model, self.checked, Stream(self.like, self.seed, "actor")
        described = self._new_field(self.cycle)
        scale_inputs(
            described.units, checked, noise := model.draw(model.at_most(min(64, self._most_paths)), stream), self.team
        )
        fit_forecasts(described, model, model.at_most(min(2048, self._most_paths)), stream)
        network = self._new_network(described, self.width, self._gates, self._bands)
        low, high = bounds(model.controls, self.like)
        idle = hold(model, self.like, noise)
        network.centre, network.logarithmic = idle.a.mean((0, 1)), checked.elasticity != 0

        def stray(scale: Tensor) -> Paths:
            layer = Layer(model, scale)
            moves = scale * stream.normal(*idle.a.shape)
            return rollout(model, noise, idle.s, Rule(lambda t, x, s, a: layer(t, x, a, s), [network.centre + moves]))

        # A control's unit is how far it can move before that matters much, or before the limits hold it back.
        scale = control_scale(model, self.like, noise).minimum((high - low) / 2).where(high > low, 1)
        boxed = isinstance(relaxed(model.controls, low), Box)
        scale = scale if boxed else scale.mean().expand_as(scale).clone()
        moved = (stray(scale).a - idle.a).square().nanmean((0, 1)).sqrt()
        scale = scale.minimum(1.5 * moved).maximum(scale / 10) if model.limits else scale
        # Half of what the control usually is tells as much.
        usual = ((network.centre - torch.zeros_like(low).clamp(low, high)).abs() / 2).clamp(max=4 * scale)
        network.scale = torch.where(usual > scale / 10, (scale * usual).sqrt(), scale) if boxed else scale
        if network.bands is not None:
            network.bands[0] *= _BAND * network.scale
        if network.gates is not None:  # an amount of 0 would make both choices the same
            inside = (network.centre + torch.where(high > 0, network.scale, -network.scale)).clamp(low, high)
            network.centre = inside.where(
                network.gates.any(0) & (network.centre.abs() < network.scale / 2), network.centre
            )
        network.standardise(stray(network.scale).x[:-1].flatten(0, 1))
        network.load_state_dict(self.team.agree(network.state_dict()))
        return ActorState(policy=self._made(described, copy.deepcopy(network)), network=network)

    def _warm(self, cold: ActorState, start: Start) -> ActorState:
        """With the start's own weights if they fit, or else imitating it. Training goes on at a later, calmer pace."""
        own, paths = start.policy and one_cycle(start.policy), self.start_paths()
        if isinstance(own, ActorPolicy):
            with suppress(RuntimeError):  # other sizes
                policy = self.policy_from(own.tensors(), constant=False)
                network = copy.deepcopy(one_cycle(policy).network)
                steps = min(start.steps, _WARM_STEPS)
                return ActorState(
                    policy=policy, network=network, steps=steps, restarted=True, skipped=steps, caution=2.0
                )
        assert paths is not None
        return self._imitation(cold, paths)

    def _beside(self, cold: ActorState, neighbour: Neighbour) -> ActorState:
        """With a neighbour's weights, in whichever unit earns most here. Training goes on at a late, calm pace."""
        described = one_cycle(cold.policy).field
        tensors = {key.removeprefix(NETWORK): v for key, v in neighbour.tensors.items() if key.startswith(NETWORK)}
        theirs = self._network_from(described, tensors)
        ratios = sorted({1.0, float((cold.network.scale / theirs.scale).median()), *neighbour.ratios})

        def scaled(ratio: float) -> tuple[float, Policy]:
            policy = self._made(described, theirs.in_units(ratio, cold.network.scale))
            reward = self.validation.fair_score(policy, _TRIAL_PATHS).reward.mean
            return reward if math.isfinite(reward) else -math.inf, policy

        tried = {ratio: scaled(ratio) for ratio in ratios}
        for step in _FINER_RATIOS:
            best = max(tried, key=lambda ratio: tried[ratio][0])
            tried |= {ratio: scaled(ratio) for ratio in (best * step, best / step)}
        policy, steps = max(tried.values(), key=lambda one: one[0])[1], _NEIGHBOURS_STEPS
        network = copy.deepcopy(one_cycle(policy).network)
        window = neighbour.state.get("window", 0)
        return ActorState(policy=policy, network=network, steps=steps, restarted=True, skipped=steps, window=window)

    def state_after(self, policy: Policy) -> ActorState:
        count = policy.model.at_most(min(_IMITATED // policy.model.steps + 16, self.validation_paths))
        return self._imitation(self._cold(), follow(policy, policy.model.draw(count, self.stream("winner")))[0])

    def _imitation(self, cold: ActorState, paths: Paths) -> ActorState:
        described = one_cycle(cold.policy).field
        network = copy.deepcopy(cold.network)
        network.standardise(paths.x[:-1].flatten(0, 1))
        context = described.context(paths.dw, paths.s[:-1], paths.past)
        box = bounds(self.model.controls, self.like)
        some = self._cycles(paths, 1 + _IMITATED // self.model.period)
        network = imitating(network, some.paths(paths), some.of(context), box, self.stream("start"))
        network.load_state_dict(self.team.agree(network.state_dict()))
        policy, steps = self._made(described, copy.deepcopy(network)), FIRST_STEPS
        return ActorState(policy=policy, network=network, steps=steps, restarted=True, skipped=steps)

    def _cycles(self, paths: Paths, count: int) -> Folding:
        return Folding.sampled(self.model, paths.x.shape[1], count, Stream(self.like, self.seed, "cycles"), early=True)

    def _from_inside(self, state: ActorState) -> ActorState:
        """A constant on the edge of the set may be a local optimum, so training starts again one unit inside."""
        first = self._cold()
        middle = cover(self.model.controls, 16, self.like).mean(0)
        for network in (first.network, one_cycle(first.policy).network):
            network.centre = middle.clamp(network.centre - network.scale, network.centre + network.scale)
        return replace(first, iterations=state.iterations, total=state.total, restarted=True, caution=2 * CAUTION)

    # Work

    def _steps(self, done: int) -> int:
        usual = max(FIRST_STEPS, round(GROWTH * done))
        return usual if self.settings.fit_steps is None else self.settings.fit_steps

    def _step_work(self, state: ActorState | None) -> float:
        model, limits = self.model, self.model.limits
        paths = self.batch(state.steps, state.caution, state.window) if state else self.batch(0, 1.0)
        colours = len(limits.colours) * (1 if len(limits.colours) < 2 else 2) if limits else 0
        calls = _CALLS + (_LIMITS + _COLOUR * colours) * (0 if limits is None else 1 if limits.rows.fixed else 3)
        if model.engine.is_on:
            sizes = model.state_dim + self.checked.factors + model.controls.dim
            scalars = sizes + model.common_dim * self.settings.memory.size + 3 * colours * model.controls.dim
            point = _PRODUCT * self.width * (self.width + sizes) + _SCALAR * scalars
            return _GRADIENT + self._trained_steps(state) * paths / self.boost * point
        return self._trained_steps(state) * (calls + 3 * paths / self.boost * self.path_work() / self.model.steps)

    def path_work(self) -> float:
        model, limits = self.model, self.model.limits
        inputs = model.state_dim + self.checked.factors + model.controls.dim
        layer = 600 * model.controls.dim * (1 + len(limits.colours)) if limits else 0
        size = self.width * (self.width + 3 * inputs) + layer
        return model.steps * _WEIGHT * min(size, _LARGE * (size / _LARGE) ** 0.3) / 2

    def next_work(self, state: ActorState | None) -> float:
        return (self._steps(state.steps - state.skipped if state else 0) + OVERHEAD) * self._step_work(
            state
        ) + self.validation_work

    # Stored runs

    def _network_from(self, described: Field, tensors: dict[str, Tensor]) -> PolicyNetwork:
        network = self._new_network(described, tensors["first"].shape[1], tensors.get("gates"), tensors.get("bands"))
        network.load_state_dict(tensors)
        network.warped = bool(network.logarithmic.any())
        return network

    def policy_from(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        own = {key.removeprefix(NETWORK): v for key, v in tensors.items() if key.startswith(NETWORK)}
        rest = {key: v for key, v in tensors.items() if not key.startswith(NETWORK)}
        described = field_from(rest, self.cycle, self.settings, self.like)
        return self._made(described, self._network_from(described, own))

    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> ActorState:
        policy = self.policy_from(group(tensors, "current"), constant=False)
        numbers = {field.name: data[field.name] for field in fields(ActorState) if field.name in data}
        network = self._network_from(one_cycle(policy).field, group(tensors, "network"))
        return ActorState(policy=policy, network=network, kept=group(tensors, "optimiser"), **numbers)
