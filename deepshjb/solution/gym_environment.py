"""A problem in Gymnasium's terms."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from ..checks import inspect
from ..controls import Finite, bounds
from ..memory.base import in_order
from ..model import Model, News
from ..model.at_risk import plain_problem
from ..model.limits import Rows
from ..model.noise import Stream, path_of
from ..problem import Problem, stated
from ..settings import Settings
from .query import as_seen, known_at
from .solution import Solution, policy_of

_LARGEST = np.finfo(np.float32).max


class Environment(gymnasium.Env):
    """An observation is (t, x, s), then any rows that are known ahead. An action is first made admissible.

    Rewards are neither discounted nor adjusted for risk: `gamma` is the discount factor of one step. `info` has t, x,
    and as tensors the paths `s` and `w` so far, as `Solution.at` takes them for one path.
    """

    def __init__(self, problem: Problem, steps: int | None) -> None:
        checked = inspect(problem, Settings(device="cpu"))
        self._like, limits = checked.initial_control, checked.model.limits
        model = Model(plain_problem(checked.problem), self._like, limits.rows if limits else Rows())
        self._steps = model.horizon.steps_to_play(steps, model.steps, model.steps if model.source.is_data else 10**7)
        self._model = model.lasting(self._steps, tail=False)
        self.gamma, self._k = model.discount**model.dt, -1
        size = 1 + model.state_dim + checked.factors * (1 + model.source.ahead)
        self.observation_space = spaces.Box(-_LARGEST, _LARGEST, (size,), np.float32)
        if isinstance(model.controls, Finite) or not model.controls.dim:  # then the last action stops
            count = len(model.controls.points) if isinstance(model.controls, Finite) else 1
            self.action_space = spaces.Discrete(count + model.can_stop)
        else:  # then a last number above 1/2 stops
            low, high = (
                np.r_[v.numpy(), [end] * model.can_stop] for end, v in enumerate(bounds(model.controls, self._like))
            )
            self.action_space = spaces.Box(low.astype(np.float32), high.astype(np.float32))

    @torch.no_grad()
    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        model = self._model
        self._noise = noise = model.draw(1, Stream(self._like, "environment", int(self.np_random.integers(2**62))))
        self._s = model.factors(noise)
        self._x = model.start(noise)
        self._w = path_of(noise.dw)
        self._rows = in_order(noise.past, self._s[: -1 if model.source.ahead else None], model.source.ahead).transpose(
            0, 1
        )
        self._rows = torch.cat([self._rows, self._rows[:, -1:]], 1)
        self._k, self._earned, self._over = 0, 0.0, False
        return self._seen()

    @torch.no_grad()
    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        if self._k < 0 or self._over:
            raise gymnasium.error.ResetNeeded("the episode has not begun or is over; call reset()")
        model, k, x, noise = self._model, self._k, self._x, self._noise
        a, stops = self._decoded(action)
        t = self._time()
        s = self._s[k]
        plain = stated(model.problem)
        if stops and (paid := float(plain.stopping_reward(t, x, s))) > -np.inf:  # type: ignore[operator]
            self._over = True
            return self._seen()[0], paid, True, False, self._seen()[1]
        a = model.admit(t, x, a, s)
        reward = float(plain.running_reward(t, x, a, s)) * model.dt
        self._x = model.step(t, x, a, s, news := News(self._s[k + 1], noise.dw[k], noise.dw_private[k]))
        reward += float(plain.transition(t, x, a, s, news)[1]) if model.pays else 0.0  # type: ignore[operator]
        self._k, self._earned, self._over = k + 1, self._earned + self.gamma**k * reward, k + 1 == self._steps
        if has_ended := self._k == model.horizon.end:
            reward += float(plain.terminal_reward(self._x, self._s[-1]))
        observation, info = self._seen()
        return observation, reward, has_ended, self._over and not has_ended, info

    def action_of(self, solution: Solution) -> Any:
        """What a solution does now, in the form that `step` takes."""
        model, info, own = self._model, self._seen()[1], policy_of(solution).model
        path = {"s": info["s"]} if model.runs_on_rows else {"w": info["w"]}
        if own.can_stop and solution.stops(info["t"], info["x"], **path):
            space = self.action_space
            return space.n - 1 if isinstance(space, spaces.Discrete) else space.high.copy()  # type: ignore[attr-defined]
        earned = {"earned": [self._earned]} if solution.tail else {}
        a = solution.at(info["t"], info["x"], **path, **earned).control[0]
        if isinstance(model.controls, Finite):
            return np.int64((model.controls.points - a).square().sum(-1).argmin())
        return np.r_[a.numpy(), [0] * model.can_stop].astype(np.float32) if len(a) else np.int64(0)

    def _decoded(self, action: Any) -> tuple[Tensor, bool]:
        """The control (1, l), and whether to stop."""
        model, space = self._model, self.action_space
        if isinstance(space, spaces.Discrete):
            if not space.contains(np.asarray(action).reshape(())):
                raise ValueError(f"action: expected an integer from 0 to {space.n - 1}, found {action!r}")
            points = model.controls.points if isinstance(model.controls, Finite) else self._like[None]
            return points[min(int(action), len(points) - 1)][None], int(action) == len(points)
        given = torch.as_tensor(np.array(action, dtype=float)).to(self._like).flatten()
        if given.shape != space.shape or not given.isfinite().all():
            raise ValueError(f"action: expected finite numbers of shape {space.shape}, found {action!r}")
        return given[None, : model.controls.dim], model.can_stop and bool(given[-1] > 0.5)

    def _time(self) -> Tensor:
        """(1, 1), as the coefficients get it."""
        model = self._model
        return self._like.new_full((1, 1), model.horizon.within_cycle(self._k) * model.dt)

    def _seen(self) -> tuple[np.ndarray, dict[str, Any]]:
        model, k = self._model, self._k
        now = model.source.past + k
        rows = self._rows[:, : now + 1 + max(known_at(model, k), default=0)]
        masked = as_seen(model, k, rows[:, now:])
        observation = torch.cat([self._time()[0], self._x[0], masked.flatten()]).float().numpy()
        rows = torch.cat([rows[:, :now], masked[:, : rows.shape[1] - now]], 1) if model.source.ahead else rows
        # A vector of environments stacks these, so their shapes are fixed. The padding is where `at` does not read.
        missing = self._rows.shape[1] - rows.shape[1]
        s = np.pad(rows.numpy(), [(0, 0), (missing, 0) if model.forever else (0, missing), (0, 0)], "edge")
        w = np.pad(self._w[:, : k + 1].numpy(), [(0, 0), (0, self._w.shape[1] - k - 1), (0, 0)], "edge")
        return observation, {"t": k * model.dt, "x": self._x.numpy().copy(), "s": s, "w": w}
