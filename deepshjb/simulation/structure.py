"""What depends on what. A sweep works each thing out only along the axes that it varies on."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..model import Model, News
from ..model.noise import Stream
from ..model.rollout import Paths

_POINTS = 2**15  # at which the dependencies are tried
_ROUNDING = 64  # ulps


class Structure(NamedTuple):
    step_reads_s: bool
    limits_read_s: bool
    rewards_read_s: bool
    reads_news: tuple[bool, ...]  # whether the step reads each part of the `News`
    additive: bool  # the news move the next state by an amount that neither x nor a changes, and pay nothing
    noise_reads_s: bool  # the next state depends on s, even given the post-decision state

    @property
    def noisy(self) -> bool:
        return any(self.reads_news)

    @property
    def only_private(self) -> bool:
        """Whether the noise in the state has nothing to do with W or the factors."""
        return self.reads_news == (False, False, True) and not self.noise_reads_s

    @property
    def reads_s(self) -> bool:
        return self.step_reads_s or self.limits_read_s or self.rewards_read_s


def structure_of(model: Model, paths: Paths) -> Structure:
    """As far as some varied paths show, by giving each point another's arguments in turn."""
    count = paths.x.shape[1]
    paths = paths.select(slice(None, None, max(1, count // max(64, _POINTS // model.steps))))
    (t, x, a, s), news = paths.points, paths.news
    other_x, other_a, other_s = (v.roll(1, 1) for v in (x, a, s))
    others = News(*(v.roll(2, 1) for v in news))

    def step(*point: Any) -> Tensor:
        """With the reward of its draw as one more state."""
        return (
            torch.cat([model.step(*point), model.drawn_reward(*point)[..., None]], -1)
            if model.pays
            else model.step(*point)
        )

    after = step(t, x, a, s, news)
    before = torch.nn.functional.pad(x.abs() + other_x.abs(), (0, int(model.pays)))
    rounding = _ROUNDING * torch.finfo(x.dtype).eps * (after.abs() + after.roll(1, 1).abs() + before)

    def differ(u: Tensor, v: Tensor, slack: Tensor | float = 0.0) -> bool:
        return bool(((u - v).abs() > slack).any())

    def noise(x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return step(t, x, a, s, news) - step(t, x, a, s, others)

    step_reads_s, own = differ(after, step(t, x, a, other_s, news)), noise(x, a, s)
    changed = (news._replace(**{name: v}) for name, v in others._asdict().items())
    rounding = rounding + _ROUNDING * torch.finfo(x.dtype).eps * own.abs()
    additive = not model.pays and not differ(own, noise(other_x, other_a, s), rounding)
    limits = model.limits
    return Structure(
        step_reads_s,
        limits is not None and differ(limits.values(t, x, a, s), limits.values(t, x, a, other_s)),
        model.can_stop or differ(paths.rewards(model), paths._replace(s=paths.s.roll(1, 1)).rewards(model)),
        tuple(differ(after, step(t, x, a, s, v)) for v in changed),
        additive,
        differ(own, noise(x, a, other_s), rounding) if additive else step_reads_s,
    )


def is_independent(model: Model, like: Tensor) -> bool:
    """Whether each step's factors come from that step's increment alone, so that the past tells nothing."""
    if model.source.is_data:
        return False
    model = model.short
    numbers = model.steps * max(model.common_dim + model.private_dim, 1)
    noise = model.with_tails().source.draw_steps(max(64, min(2048, 16 * _POINTS // numbers)), Stream(like, "past"))
    s, step = model.factors(noise), torch.arange(model.steps, device=noise.dw.device)[:, None, None]
    kept = step == torch.arange(len(noise.z), device=step.device)[:, None] * model.steps // len(noise.z)
    again = model.factors(noise._replace(dw=torch.where(kept, noise.dw, noise.dw.roll(1, 1))))
    size = s.std(1, keepdim=True)[1:] / 1000 + _ROUNDING * torch.finfo(s.dtype).eps * s[1:].abs()
    return not (((again - s)[1:].abs() > size) & kept).any()


def varying(s: Tensor) -> list[int]:
    """The factors that differ between the paths s (N+1, B, k)."""
    return (s != s[:, :1]).any(1).any(0).nonzero()[:, 0].tolist()


def post_decision(model: Model, t: Tensor, x: Tensor, a: Tensor, s: Tensor, usual_factors: Tensor) -> Tensor:
    """The next state (..., d) if there are no increments and the next factors are `usual_factors`."""
    if model.is_euler:
        return torch.add(x, model.drift(t, x, a, s), alpha=model.dt).to(x.dtype)
    lead = x.shape[:-1]
    still = (x.new_zeros(n).expand(*lead, -1) for n in (model.common_dim, model.private_dim))
    return model.step(t, x, a, s, News(usual_factors.expand(*lead, -1), *still))
