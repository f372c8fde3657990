"""The best plan for a forecast, by dynamic programming on a few nodes of one state and a few controls at each.

It is what re-planning would do, but it allows for the forecast's errors where they move the state. A table starts from
its values, and learns only what it misses.
"""

import torch
from torch import Tensor, nn

from ..clock import keep_time
from ..engine import Loop
from ..exporting import is_exporting
from ..model import Model, News
from ..model.noise import Stream
from ..model.rollout import Paths

_NODES = 9, 25  # at least and at most
_PARTIAL = 5  # controls between the extremes, if the data move the state, so that it keeps to no lattice
_SAMPLES, _TRIED, _MOST_CONTROLS = 256, 96, 12  # of (t, s), of controls for each node, and of those that are kept
_WORTH_KEEPING = 0.004  # of what all kept controls add to the first
_BLOCK = 2**20  # numbers in one array


class Plan(nn.Module):
    nodes: Tensor  # (n,), evenly spaced
    controls: Tensor  # (n, c, l)
    reads: Tensor  # (2,): whether the step reads the factors, and whether the limits must be looked at
    # Only if the news move the state:
    usual: Tensor | None  # (period + 1, k): factors
    draws: Tensor | None  # (period, Q, k + m~): the usual next factors plus the forecast's errors, then private noise
    chances: Tensor | None  # (period, 2j + 1): that these move the state by −j, ..., j nodes
    additive: Tensor | None  # (): see `Structure`

    def __init__(self, model: Model, nodes: Tensor, controls: Tensor, reads: Tensor, **noise: Tensor) -> None:
        super().__init__()
        self.model, (self.step_reads_s, self.masks) = model.cycle, reads.tolist()
        for name, value in {"nodes": nodes, "controls": controls, "reads": reads}.items():
            self.register_buffer(name, value)
        for name in ("usual", "draws", "chances", "additive"):
            self.register_buffer(name, noise.get(name))
        self.is_additive = bool(noise.get("additive", True))

    def with_noise(self, usual: Tensor, draws: Tensor, additive: bool) -> "Plan":
        """The same, for a state that the news move."""
        moved = torch.stack([self._moved(k, usual[k], own, usual[k + 1]) for k, own in enumerate(draws)])
        place = (
            (moved / (self.nodes[1] - self.nodes[0])).nan_to_num(0.0).clamp(1 - len(self.nodes), len(self.nodes) - 1)
        )
        reach = int(place.abs().max().ceil())
        chances = (1 - (place[..., None] - torch.arange(-reach, reach + 1).to(place)).abs()).relu().mean(1)
        noise = {"usual": usual, "draws": draws, "chances": chances, "additive": self.reads.new_tensor(additive)}
        return Plan(self.model, self.nodes, self.controls, self.reads, **noise)

    def _from_the_middle(self, t: Tensor, s: Tensor, following: Tensor, private: Tensor | None = None) -> Tensor:
        """The next state (...) from the middle node."""
        middle, lead = len(self.nodes) // 2, (*following.shape[:-1], -1)
        point = [v.expand(lead) for v in (t, self.nodes[middle, None], self.controls[middle].mean(0), s)]
        return _next_state(self.model, point, following, private)

    def _moved(self, k: int, s: Tensor, draws: Tensor, expected: Tensor) -> Tensor:
        """How far each of the draws (Q,) moves the state, beside the `expected` next factors (k,)."""
        t = s.new_full((1,), k * self.model.dt)
        following, private = draws.tensor_split([len(s)], -1)
        return self._from_the_middle(t, s, following, private) - self._from_the_middle(t, s, expected)

    def outcomes(self, k: int, z: Tensor, expected: Tensor) -> Tensor:
        """Equally likely next states (Q, P) from post-decision states z (P, D), which assume the `expected` factors."""
        if self.draws is None or self.usual is None:
            return z.T
        if self.is_additive:
            return z.T + self._moved(k, self.usual[k], self.draws[k], expected)[:, None]
        lead = (self.draws.shape[1], len(z), -1)
        t = z.new_full((1,), k * self.model.dt)
        news = (v[:, None].expand(lead) for v in self.draws[k].tensor_split([len(expected)], -1))
        return _next_state(self.model, [v.expand(lead) for v in (t, z[:, :1], z[:, 1:], self.usual[k])], *news)

    def forward(self, k: Tensor, now: Tensor, future: Tensor) -> Tensor:
        """The value (K, B, n) of each node after the steps k (K,), from the rows `now` (K, B, k) and to come.

        The `future` is (K, B, F, k). If it moves the state otherwise than usual, the nodes are shifted by that.
        """
        if is_exporting():
            return self._shifted(self._values(k, future), k, now, future[:, :, 0])
        rows, found = max(1, _BLOCK // (future.shape[2] * self.controls[..., 0].numel())), []
        rows *= self.controls.shape[1] if self.model.engine.is_on else 1  # the engine keeps no array of candidates
        for some, part in zip(k.split(times := max(1, rows // future.shape[1])), future.split(times)):
            keep_time()
            found.append(torch.cat([self._values(some, block) for block in part.split(rows, 1)], 1))
        return self._shifted(torch.cat(found), k, now, future[:, :, 0])

    def _shifted(self, value: Tensor, k: Tensor, now: Tensor, following: Tensor) -> Tensor:
        if self.usual is None:
            return value
        k, n = k % self.model.period, len(self.nodes)
        t = (k.to(now) * self.model.dt)[:, None, None]
        expected = self.usual[k + 1][:, None].expand_as(now)
        before = now if self.is_additive else self.usual[k][:, None]
        shift = self._from_the_middle(t, now, following) - self._from_the_middle(t, before, expected)
        place = (self.nodes + shift[..., None] - self.nodes[0]) / (self.nodes[1] - self.nodes[0])
        cell = place.floor().clamp(0, n - 2)
        return torch.lerp(value.gather(-1, cell.long()), value[..., 1:].gather(-1, cell.long()), place - cell)

    def _values(self, k: Tensor, future: Tensor) -> Tensor:
        model, (times, paths, horizon, _), n = self.model, future.shape, len(self.nodes)
        steps = k[:, None] % model.period + torch.arange(1, horizon + 1, device=k.device)
        t, cycles = (v.to(future)[:, None, :, None] for v in (steps % model.period * model.dt, steps // model.period))
        chances = t if self.chances is None else self.chances[steps % model.period][:, None]
        rows = t, cycles, future, torch.cat([future[:, :, 1:], future[:, :, -1:]], 2)
        value = future.new_zeros(times, paths, n)
        if not model.forever:
            last = (steps <= model.period).sum(1).clamp(min=1)[:, None, None, None] - 1
            s = future.gather(2, last.expand(-1, paths, 1, future.shape[3]))
            value = model.terminal_reward(self.nodes[:, None].expand(*value.shape, 1), s.expand(-1, -1, n, -1))
        if model.engine.is_on and not is_exporting():
            inputs = [v.expand(times, paths, -1, -1).flatten(0, 1).transpose(0, 1) for v in (chances, *rows)]
            loop = Loop(
                lambda v, chances, *row: [self._earlier(v, chances, row[1], *self._terms(*row))],
                inputs,
                horizon,
                value.flatten(0, 1),
                True,
            )
            if found := model.engine.natively(loop, ("plan", self)):
                return found[0][0].view_as(value).nan_to_num(0.0, 0.0, 0.0)
        terms = chances, cycles, *self._terms(*rows)
        for j in reversed(range(horizon)):
            value = self._earlier(value, *(v[:, :, j] for v in terms))
        return value.nan_to_num(0.0, 0.0, 0.0)

    def _terms(self, t: Tensor, cycles: Tensor, s: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each node and control: the reward (..., n, c), and the next cell and the share of it (..., n·c)."""
        model, (n, c) = self.model, self.controls.shape[:2]

        def points(*factors: Tensor) -> list[Tensor]:
            own = (
                t[..., None, None, :],
                self.nodes[:, None, None],
                self.controls,
                *(v[..., None, None, :] for v in factors),
            )
            return [v.expand(*factors[0].shape[:-1], n, c, -1) for v in own]

        rewards = model.running_reward(*points(s))
        if model.forever and model.discount < 1:
            rewards = rewards * model.discount ** (cycles[..., None] * (model.period * model.dt))
        if self.masks and model.limits:
            rewards = rewards.where(_allowed(model.limits.values(*points(s))), -torch.inf)
        *point, following = points(*(v if self.step_reads_s or v.ndim == 2 else v[:, :1] for v in (s, after)))
        place = (_next_state(model, point, following) - self.nodes[0]) / (self.nodes[1] - self.nodes[0])
        cell = place.floor().clamp(0, n - 2)
        return rewards, cell.long().flatten(-2), (place - cell).clamp(0, 1).flatten(-2)

    def _earlier(
        self, value: Tensor, chances: Tensor, cycles: Tensor, rewards: Tensor, cell: Tensor, share: Tensor
    ) -> Tensor:
        """The value (..., n) one step before."""
        mean, cell = value, cell.expand(*value.shape[:-1], -1)
        if self.chances is not None:
            n, width = len(self.nodes), chances.shape[-1]
            near = torch.arange(n, device=value.device)[:, None] + torch.arange(width, device=value.device)
            mean = (value[..., (near - width // 2).clamp(0, n - 1)] * chances[..., None, :]).sum(-1)
        later = torch.lerp(mean.gather(-1, cell), mean[..., 1:].gather(-1, cell), share)
        best = (rewards + later.unflatten(-1, rewards.shape[-2:])).amax(-1)
        return best if self.model.forever else torch.where(cycles < 1, best, value)


def _next_state(model: Model, point: list[Tensor], following: Tensor, private: Tensor | None = None) -> Tensor:
    """(...), by default without private noise."""
    t, x, a, s = point
    private = x.new_zeros(model.private_dim).expand(*x.shape[:-1], -1) if private is None else private
    return model.step(t, x, a, s, News(following, x[..., :0], private))[..., 0]


def _allowed(values: Tensor) -> Tensor:
    """For limits (..., c, rows) at c controls: those (..., c) that keep them, or else break them least."""
    excess = (-values).relu().sum(-1)
    return excess <= excess.amin(-1, keepdim=True) + 1e-4 * values[..., 0, :].abs().amax(-1, keepdim=True)


def range_of(x: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most of nearly all states."""
    x = x.flatten().sort().values
    return x[len(x) // 200], x[-1 - len(x) // 200]


def plan_for(
    model: Model, explored: Paths, window: tuple[Tensor, Tensor], ends: tuple[Tensor, Tensor], stream: Stream
) -> Plan | None:
    """For states between two `ends`. `explored` are paths of one horizon or cycle, with controls in the `window`."""
    (low, high), (least, most) = window, ends
    if not most > least:
        return None
    point, following = list(explored.points), explored.s[1:]
    after = _next_state(model, point, following)
    others = _next_state(model, [*point[:3], point[3].roll(1, 1)], following.roll(1, 1), explored.dw_private)
    count = round(float(((most - least) / (after - point[1][..., 0]).abs().max()).nan_to_num(1.0, 1.0)))
    count = min(count * -(-(_NODES[0] - 1) // max(count, 1)), _NODES[1] - 1) if count else _NODES[0] - 1
    on_a_lattice = torch.equal(after, others)
    nodes = torch.lerp(least, most, torch.linspace(0, 1, count + 1 if on_a_lattice else _NODES[1]).to(after))

    picks = stream.integers(explored.t[..., 0].numel(), _SAMPLES)
    t, s, following = (v.flatten(0, 1)[picks] for v in (explored.t, explored.s[:-1], explored.s[1:]))
    shares = torch.special.ndtr(stream.normal(_TRIED, len(low)))
    shares = torch.where(shares < 0.4, 0, torch.where(shares > 0.7, 1, (shares - 0.4) / 0.3))
    wanted = torch.cat([torch.zeros_like(low)[None], torch.lerp(low, high, shares[1:])])
    lead = len(nodes), _TRIED, -1
    tried = model.admit(*(v.expand(lead) for v in (t[:_TRIED], nodes[:, None, None], wanted, s[:_TRIED])))

    # A control is kept if it is the best for some factors and some price of the state.
    wide = _SAMPLES, *lead
    point = [v.expand(wide) for v in (t[:, None, None], nodes[:, None, None], tried, s[:, None, None])]
    rewards = model.running_reward(*point)
    after = _next_state(model, point, following[:, None, None].expand(wide))
    allowed = _allowed(model.limits.values(*point)) if model.limits else rewards.isfinite()
    moves = after - after.mean(-1, keepdim=True)
    usual = (-(moves * rewards).sum((1, 2)) / moves.square().sum((1, 2))).nan_to_num(0.0, 0.0, 0.0)
    spread = usual.std() + (rewards.std(-1).mean() / moves.std(-1).mean()).nan_to_num(0.0, 0.0) / 8
    worth = rewards + (usual + spread * stream.normal(_SAMPLES))[:, None, None] * moves
    worth = worth.where(allowed & worth.isfinite(), worth.nan_to_num(0.0, 0.0, 0.0).amin(-1, keepdim=True))
    kept = []
    top = torch.full_like(worth[..., :1], -torch.inf)
    totals = list[float]()
    for _ in range(_MOST_CONTROLS):
        total, choice = worth.maximum(top).mean(0).max(-1, keepdim=True)
        totals.append(float(total.mean()))
        if len(totals) > 2 and totals[-1] - totals[-2] <= _WORTH_KEEPING * (totals[-1] - totals[0]):
            break
        kept.append(choice)
        top = top.maximum(worth.gather(2, choice.expand(_SAMPLES, -1, -1)))
    index = torch.cat(kept, 1)
    reads_s = (
        after != _next_state(model, [*point[:3], point[3].roll(1, 0)], following.roll(1, 0)[:, None, None].expand(wide))
    ).any()
    controls, masks = tried.gather(1, index[..., None].expand(-1, -1, len(low))), False
    if not on_a_lattice:
        order = moves.mean(0).gather(1, index).argsort(1)[:, [0, -1], None].expand(-1, -1, len(low))
        shares = torch.linspace(0, 1, _PARTIAL + 2).to(nodes)[1:-1, None]
        outer = controls.gather(1, order)
        wanted = torch.lerp(outer[:, :1], outer[:, 1:], shares)
        lead = (len(nodes), _PARTIAL, -1)
        partial = model.admit(*(v.expand(lead) for v in (t[:_PARTIAL], nodes[:, None, None], wanted, s[:_PARTIAL])))
        controls = torch.cat([controls, partial], 1)
    if model.limits:
        wide = _SAMPLES, len(nodes), controls.shape[1], -1
        point = [v.expand(wide) for v in (t[:, None, None], nodes[:, None, None], controls, s[:, None, None])]
        masks = not _allowed(model.limits.values(*point)).all()
    return Plan(model, nodes, controls, reads_s.new_tensor([reads_s, masks]))
