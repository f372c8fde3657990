"""The steps of one policy iteration. `loop.py` puts them in order."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import Checked
from ..checks.resources import most_paths
from ..errors import ProblemError
from ..networks.field import Field, new_field
from ..networks.memory import Recurrent
from ..problem import step_size
from ..settings import Settings
from ..simulation.noise import Stream, draw, seed_for
from ..simulation.policy import Policy
from ..simulation.rollout import Episode, play
from ..solution.evaluation import Estimate, Tally
from ..solution.record import Record
from .callback import Callback
from .damping import neutral_costate, shortfall, step_size_for
from .descent import batches, take_step, trained_parameters
from .fit import Fit
from .pool import Pool, make_pool
from .scales import location, scale_inputs, scale_outputs, standardised
from .soap import Soap
from .state import Iterate, State
from .team import Team

_PROBES = 128
_GPU_FACTOR = 8  # a GPU's time goes on launches, so larger batches are nearly free


@dataclass
class Evaluation:
    """A freshly fitted field, and what its pool showed."""

    field: Field
    optimiser: dict[str, Tensor]
    step_size: float
    errors: list[float]  # of p, ψ and v before the fit, squared and relative
    unexplained: float
    shortfall: float
    paths: int
    fit_steps: int


def difference(new: Tensor, old: Tensor) -> Estimate:
    """The gain in reward between two outcomes (2, B) on common random numbers."""
    return Tally().add(*(new - old)).estimate()


class Run:
    """One solve. It changes only `state`, which alone decides what happens next."""

    def __init__(self, checked: Checked, settings: Settings, seed: int, callbacks: Sequence[Callback]) -> None:
        self.checked, self.settings, self.seed, self.callbacks = checked, settings, seed, callbacks
        self.problem, self.like, self.team = checked.problem, checked.initial_control, Team.current()
        self.most_paths = most_paths(self.problem, settings, self.like, checked.factors)
        self.boost = _GPU_FACTOR if self.like.is_cuda else 1
        self.damped = settings.damping and settings.loss != "bsde"
        self.validation = draw(self.problem, self._share(512 * self.boost), self._stream("validation"))
        self.checkpoint: Callable[[State], None] = lambda state: None
        self.started = time.perf_counter()
        self.visited: Tensor | None = None  # the current policy's validation states; a cache

    def begin(self, state: State | None = None) -> None:
        if state is None:
            field = self._new_field()
            scale_inputs(field, self.checked, self.validation, self.team)
            start, _ = self._validate(field, constant=True)
            if not start.outcome[0].isfinite().all():
                raise ProblemError(
                    "running_reward, terminal_reward: expected finite rewards under the initial control, "
                    "found non-finite ones on some paths. Keep the state in its domain, or raise steps."
                )
            state = State(start, start, start, start.outcome[0])
        self.state = state
        self.started -= state.seconds

    def policy(self, iterate: Iterate) -> Policy:
        constant = self.checked.initial_control if iterate.constant else None
        return Policy(self.problem, iterate.field, constant, self.settings.compile)

    def stake(self) -> float:
        """The scale of what can be won: the gain over a⁰ so far, with a floor for when there is none."""
        state = self.state
        gain = difference(state.best.outcome, torch.stack([state.baseline, state.best.outcome[1]])).mean
        return max(gain, 0.01 * float(state.baseline.std()))

    def simulate(self) -> Pool:
        state = self.state
        if self.visited is None:
            self.visited = play(self.policy(state.current), self.validation).paths.x
        paths = state.schedule.paths(self.settings, self.problem.steps)
        paths = self._share(paths if self.settings.paths else paths * self.boost)
        stream = self._stream("pool", len(state.history))
        policy = self.policy(state.current)
        return make_pool(self.checked, policy, self.visited, paths, stream, exact=not self.settings.damping)

    def evaluate(self, pool: Pool) -> Evaluation:
        """Solve the linear BSDE of the pool's policy, starting from the last field."""
        state, team, d = self.state, self.team, self.problem.state_dim
        old = state.current.field
        field, p, now = copy.deepcopy(old), old.unscale(pool.now, slice(None)).gradient, pool.now
        eta = step_size_for(team.gather(pool.kappa)) * state.schedule.trust if self.damped else 1.0
        optimiser_state = state.optimiser
        if state.current.constant:
            p = neutral_costate(self.problem, pool.paths.t, pool.paths.x[:-1], pool.paths.a, pool.paths.s[:-1])
        elif (rescaled := self._rescaled(old)) is not None:
            field, now, optimiser_state = rescaled, torch.zeros_like(now), {}
        wanted = pool.labels._replace(gradient=torch.lerp(p, pool.labels.gradient, eta))
        if state.current.constant or now is not pool.now:
            scale_outputs(field, pool.labels, pool.weight, team)
        measured = self._measure(pool, old)

        fit = Fit(field, pool, standardised(field, wanted), now.clone(), team)
        optimiser = Soap(trained_parameters(field, self.settings.loss))
        optimiser.state.update({key: value.clone() for key, value in optimiser_state.items()})
        steps = self._fit(fit, optimiser, warm=now is pool.now and not state.current.constant)
        return Evaluation(field, optimiser.state, eta, *measured, pool.weight.shape[1] * team.size, steps)

    def _fit(self, fit: Fit, optimiser: Soap, *, warm: bool) -> int:
        field, schedule = fit.field, self.state.schedule
        if self.settings.loss == "bsde":
            field.deep = True
            return self._descend(fit, optimiser)
        before, errors = fit.now.clone(), fit.errors()
        fit.linear()
        fit.quadratic(before)
        # While the linear heads alone remove most of the error, nothing else is worth its time.
        left = fit.errors()[0] / errors[0]
        field.deep = field.deep or not self.settings.damping or schedule.level > 0 or bool(left > 0.85)
        if not field.deep:
            return 0
        before = fit.now.clone()
        fit.spline()
        steps = self._descend(fit, optimiser)
        if steps:
            if isinstance(field.memory, Recurrent):
                fit.pool.context = field.context(fit.pool.dw, fit.pool.paths.s[:-1])
            fit.refresh()
            before = fit.now.clone()
        fit.dense()
        fit.quadratic(before)
        return steps

    def _descend(self, fit: Fit, optimiser: Soap) -> int:
        state, settings, schedule = self.state, self.settings, self.state.schedule
        steps = schedule.fit_steps(settings)
        stream = self._stream("batches", len(state.history))
        losses = batches(fit, settings.loss, settings.batch_size or 1024 * self.boost, stream)
        live = {**{f"weight{i}": p for i, p in enumerate(optimiser.parameters)}, **optimiser.state}
        for key, value in state.unfinished.items():
            live[key].copy_(value)
        state.unfinished = live
        for step in range(state.steps_done, steps):
            count = schedule.steps_taken + step
            stream.restart(step)
            errors = take_step(fit, losses, optimiser, schedule.rate(settings), step / steps, count)
            for callback in self.callbacks:
                callback.on_step(count + 1, errors)
            state.steps_done, state.seconds = step + 1, time.perf_counter() - self.started
            self.checkpoint(state)
        state.steps_done, state.unfinished = 0, {}
        return steps

    def improve(self, evaluation: Evaluation) -> tuple[Iterate, Episode]:
        """The argmax policy of the new field, tried on the validation paths."""
        return self._validate(evaluation.field)

    def judge(self, evaluation: Evaluation, new: Iterate, episode: Episode) -> Record:
        """Keep or take back the new policy, and apply the stopping rule."""
        state, schedule, stake = self.state, self.state.schedule, self.stake()
        step, lead = (difference(new.outcome, old.outcome) for old in (state.current, state.best))
        change = self._change(new.field, state.current.field, episode, stake)
        finite = all(map(math.isfinite, [step.mean, change, *evaluation.errors]))
        # The paper proves that no exact step loses reward, so a clear loss is a numerical failure.
        loss = -step.mean - min(2 * step.stderr, 0.5 * abs(step.mean) if step.stderr > stake else math.inf)
        accepted = finite and not (self.damped and loss > 0.15 * stake)
        schedule.steps_taken += evaluation.fit_steps
        if accepted:
            state.current, state.optimiser, self.visited = new, evaluation.optimiser, episode.paths.x
            # A later field has seen more data, so it wins unless it is clearly worse.
            if lead.mean >= -min(2 * lead.stderr, 0.1 * stake) - 2e-4 * stake:
                state.best = new
            if schedule.accept(evaluation.step_size, evaluation.errors, harmful=loss > 0.003 * stake):
                drift = self._change(new.field, state.anchor.field, episode, stake)
                gain = difference(new.outcome, state.anchor.outcome)
                schedule.end_round(self.settings, gain, self.stake(), drift, evaluation.shortfall)
                state.anchor = new
        else:
            schedule.reject()
        if finite and state.best.constant and (state.current.constant or not state.history):
            state.best = Iterate(new.field, state.best.outcome, constant=True)  # v⁰ is worth keeping
        reward = Tally().add(*new.outcome).estimate()
        state.seconds = time.perf_counter() - self.started
        record = Record(
            len(state.history) + 1,
            reward.mean,
            reward.stderr,
            change,
            evaluation.unexplained,
            evaluation.step_size,
            evaluation.paths,
            evaluation.fit_steps,
            accepted,
            state.seconds,
        )
        state.history.append(record)
        return record

    def _measure(self, pool: Pool, field: Field) -> tuple[list[float], float, float]:
        """Relative errors, unexplained share and shortfall of the field that made the pool, on fresh paths."""
        now, weight = field.unscale(pool.now, slice(None)), pool.weight * pool.fair
        sums = []
        for i, (said, label) in enumerate(zip(now, pool.labels)):
            size = label - field.v_mean if i == 2 else label
            said, label, size = (v.reshape(*weight.shape, v.shape[2:].numel()).double() for v in (said, label, size))
            unit = field.out_scale.split([field.d, field.m, 1])[i]
            sums += [(((label - said) / unit).square().sum(-1) * weight).sum(), ((size / unit).square().sum(-1) * weight).sum()]
        few = slice(0, 256)
        t, s, x, a, shocks, _ = pool.paths
        some = pool.paths._replace(t=t[:, few], s=s[:, few], x=x[:, few], a=a[:, few])
        gaps = shortfall(self.problem, some, pool.labels.gradient[:, few]).nan_to_num(0.0, 0.0).sum(0)
        sums += [(gaps * pool.fair[few]).sum().double() * step_size(self.problem), pool.fair[few].sum().double()]
        totals = self.team.sum(torch.stack(sums)).tolist()
        ratios = [top / bottom if bottom else 0.0 for top, bottom in zip(totals[::2], totals[1::2])]
        rows = self.team.gather(torch.stack([pool.rewards.sum(0), pool.residual, pool.fair], 1))
        reward, residual, _ = rows[rows[:, 2] > 0].double().T
        variance = float(reward.var())
        return ratios[:3], float(residual.var()) / variance if variance > 0 else 0.0, ratios[3]

    def _change(self, new: Field, old: Field, episode: Episode, stake: float) -> float:
        """The paper's sup over t of E|vⁿ − vⁿ⁻¹|², over the value's squared scale, along the validation paths."""
        noise, paths = self.validation.select(slice(_PROBES)), episode.paths
        k = torch.arange(0, self.problem.steps, max(1, self.problem.steps // 16), device=self.like.device)
        x, s = paths.x[k, :_PROBES], paths.s[:-1, :_PROBES]
        after, before = (self.team.gather(f(x, f.context(noise.dw, s)[k], k).value.T).double() for f in (new, old))
        scale = float(after.var()) + stake**2
        return float((after - before).square().mean(0).max()) / scale if scale else 0.0

    def _rescaled(self, field: Field) -> Field | None:
        """A new field in new units, if the states have moved far from those it was scaled for."""
        assert self.visited is not None
        schedule = self.state.schedule
        mean, scale = (self.team.follow_first(v) for v in location(self.visited))
        scale = torch.where(scale > 0, torch.maximum(scale, field.x_scale / 5), field.x_scale)
        ratio = scale / field.x_scale
        grown = (ratio > 2) | ((mean - field.x_mean).abs() > 1.5 * field.x_scale)
        shrunk = (ratio < 0.4) & (2 <= schedule.rounds <= 6) & (schedule.rescales == 0)
        if not (grown | shrunk).any() or self.settings.loss == "bsde" or isinstance(field.memory, Recurrent):
            return None
        fresh = self._new_field()
        fresh.x_mean, fresh.x_scale, fresh.s_mean, fresh.s_scale = mean, scale, field.s_mean, field.s_scale
        fresh.deep = field.deep
        return fresh

    def _validate(self, field: Field, *, constant: bool = False) -> tuple[Iterate, Episode]:
        iterate = Iterate(field, self.like, constant)
        episode = play(self.policy(iterate), self.validation)
        iterate.outcome = self.team.gather(torch.stack([episode.reward, episode.martingale], 1)).T.contiguous()
        return iterate, episode

    def _new_field(self) -> Field:
        return new_field(self.problem, self.checked.factors, self.settings, self.like, seed_for(self.seed, "field"))

    def _share(self, paths: int) -> int:
        """This rank's part of `paths`, within the memory budget."""
        return max(32, min(paths // self.team.size, self.most_paths))

    def _stream(self, *purpose: object) -> Stream:
        return Stream(self.like, self.seed, self.team.rank, *purpose)
