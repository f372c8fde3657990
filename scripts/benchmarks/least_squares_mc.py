"""What users with few states would write: least-squares Monte Carlo on a grid and controls that are chosen by hand."""

import time

import torch

from deepshjb.model import Model, News
from deepshjb.model.noise import Stream
from deepshjb.problem import placed

_PATHS, _HINGES = 2048, 11
_FEW_PATHS = 256  # where each has its own next states


def _range(low, high, step):
    return torch.arange(low, high + step / 2, step, dtype=torch.float32)


def _pairs(*values):
    return torch.cartesian_prod(*(torch.as_tensor(v, dtype=torch.float32) for v in values))


def _valley_flows():
    flows = _pairs(_range(0, 2, 0.5), _range(0, 3, 0.5))
    return torch.cat([flows, 0 * flows], -1)


# name: (nodes of each state, controls, whether the step reads the factors or the news)
GRIDS = {
    "RoundTrip": ([_range(0, 4, 1)], torch.tensor([[0.0, 0], [1, 0], [0, 1]]), False),
    "SmallStore": ([_range(0, 3, 1)], _range(-1, 1, 1), False),
    "FinalStock": ([_range(0, 1500, 500)], _range(0, 1000, 500), False),
    "DailyCycle": ([_range(0, 2, 0.1)] * 2, _pairs(_range(0, 1, 0.25), _range(0, 1, 0.25)), False),
    "PeakCharge": ([_range(0, 20, 1), _range(0, 14, 1)], _range(-14, 6, 1) / 950, True),
    "plant": ([_range(-3, 4, 1)], _range(0, 1, 1), False),
    "swing": ([_range(0, 186, 2)], _range(0, 6, 2), False),
    "gas": ([_range(0, 50, 1)], _range(-1, 1, 1), False),
    "inventory": ([_range(-800, 1000, 25)], _range(0, 1000, 25), True),
    "two reservoirs": ([_range(0, 6, 0.5), _range(0, 4, 0.5)], _valley_flows(), False),
    "storage, hard limits, no wear": ([_range(0, 1, 1 / 12)], _range(-1, 1, 1), False),
}


def _read(values, axes, x):
    """Linear interpolation of each path's values (B, nodes) at x (B or 1, n, d)."""
    total, places = (
        0,
        [((v - axis[0]) / (axis[1] - axis[0])).clamp(0, len(axis) - 1) for v, axis in zip(x.unbind(-1), axes)],
    )
    for corner in torch.cartesian_prod(*[torch.arange(2)] * len(axes)).view(-1, len(axes)):
        index, weight = 0, 1
        for place, axis, up in zip(places, axes, corner):
            cell = place.long().clamp(max=len(axis) - 2)
            index, weight = index * len(axis) + cell + up, weight * (place - cell if up else 1 + cell - place)
        total = total + weight * values.gather(1, index.expand(len(values), -1))
    return total


@torch.no_grad()
def fit(name, problem, seed):
    """The seconds of the bare fit, with no check and no evaluation, and its own estimate of the value."""
    (axes, options, random), like = GRIDS[name], torch.empty(0)
    model, started = Model(placed(problem, like), like), time.perf_counter()
    noise = model.draw((_FEW_PATHS if random else _PATHS) if problem.common_dim else 1, Stream(like, seed))
    s, nodes, count = model.factors(noise), torch.cartesian_prod(*axes).view(-1, len(axes)), len(noise.z)
    x = nodes.repeat_interleave(len(options), 0)[None]
    options = options.view(len(options), -1).repeat(len(nodes), 1)[None]
    value = model.terminal_reward(nodes.expand(count, -1, -1), s[-1, :, None].expand(-1, len(nodes), -1))
    for k in reversed(range(model.steps)):
        u, t = s[k, :, :1].double(), torch.full_like(x[..., :1], k * model.dt)
        phi = torch.ones(count, 1).double()
        if u.numel() and u.std() > 0:
            u = (u - u.mean()) / u.std()
            phi = torch.cat([phi, u, (u - torch.linspace(-2, 2, _HINGES)).relu()], 1)
        design = torch.cat([phi, phi * noise.dw[k, :, :1]], 1) if problem.common_dim else phi
        solve = torch.linalg.solve(design.T @ design + 1e-6 * torch.eye(design.shape[1]), design.T)[
            : phi.shape[1]
        ].float()
        now, *news = (v[:, None].expand(-1, x.shape[1], -1) for v in (s[k], s[k + 1], noise.dw[k], noise.dw_private[k]))
        a = model.admit(t, x, options, now[:1])
        every = [v.expand(count, -1, -1) for v in (t, x, a)]
        if random:
            later = phi.float() @ (solve @ _read(value, axes, model.step(*every, now, News(*news))))
        else:
            later = phi.float() @ _read(solve @ value, axes, model.step(t, x, a, now[:1], News(*(v[:1] for v in news))))
        value = (model.running_reward(*every, now) + later).view(count, len(nodes), -1).amax(-1)
    return {
        "seconds": time.perf_counter() - started,
        "value": float(_read(value, axes, model.start(noise)[:, None]).mean()),
    }
