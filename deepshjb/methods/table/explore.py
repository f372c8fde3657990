"""Paths that stray from the policy's own, to show which states the table must cover."""

import math

import torch
from torch import Tensor

from ...checks.duration import LONGER
from ...controls import bounds
from ...engine import Loop
from ...model import Model, News
from ...model.noise import Stream
from ...model.rollout import Paths, news_of, rollout
from .policy import TablePolicy
from .search import Search

_SMALLEST, _LARGEST = 0.004, 0.3  # of the window: the range of the small changes of a control
_RETURNS = 0.3  # the chance at each step that a path which stays near goes back to a visited state
_HELD_BACK = 0.02  # of the controls that were played
_EXCURSION = 8  # steps for which most paths stray, if the problem has no end
_WORTH_CLIPPING = 3  # bounds that are less than this many times wider than a window are the window


def window_for(model: Model, played: Tensor, reach: Tensor, last: Search | None) -> tuple[Tensor, Tensor]:
    """The box (l,), (l,) of sensible controls: those `played` (..., l), and `reach` (l,) around them.

    It grows faster where the window of the `last` search held them back.
    """
    low, high = bounds(model.controls, played)
    played = played.flatten(0, -2).nan_to_num(0.0)
    least, most = played.amin(0), played.amax(0)
    margin = torch.maximum(reach, (most - least) / 4)
    if last is not None:
        margin = torch.where(held_back(model, played, last), 1.5 * (most - least), 0).maximum(margin)
    whole = high - low <= _WORTH_CLIPPING * (most - least + 2 * margin)
    return torch.where(whole, low, low.maximum(least - margin)), torch.where(whole, high, high.minimum(most + margin))


def held_back(model: Model, played: Tensor, search: Search) -> Tensor:
    """Which controls (l,) were often `played` (n, l) at the edge of the search's window, inside their bounds."""
    low, high = bounds(model.controls, played)
    held = ((played <= search.low) & (played > low)) | ((played >= search.high) & (played < high))
    return held.to(played).mean(0) > _HELD_BACK


def explore(
    model: Model, visited: Paths, window: tuple[Tensor, Tensor], count: int, stream: Stream, *, beyond: bool
) -> Paths:
    """`count` paths that stay near the `visited` ones, then as many that go far. They jump, so they earn nothing.

    Those that go far often make full moves, and so find the levels at which the value has its kinks.
    """
    (low, high), steps, paths = window, model.steps, 2 * count
    noise = model.draw(paths, stream)
    index = torch.arange(paths, device=low.device)
    s, own, is_far = model.factors(noise), index % visited.x.shape[1], (index >= count)[:, None]

    def uniform(*shape: int) -> Tensor:
        return torch.special.ndtr(stream.normal(*shape))

    def log_uniform(least: float, most: float) -> Tensor:
        return (math.log(least) + uniform(paths, 1) * math.log(most / least)).exp()

    draws = uniform(steps, paths, len(low))
    full = torch.where(draws < 0.4, low, torch.where(draws > 0.6, high, torch.zeros_like(low).clamp(low, high)))
    bold = torch.where((index % 3 > 0)[:, None], full, torch.lerp(low, high, draws))
    if beyond:  # the window is only a guess, so some paths look at every scale up to the bounds
        ends = torch.where(draws < 0.5, *bounds(model.controls, low))
        wider = (ends - (middle := (low + high) / 2)) * ((high - low) / (2 * (ends - middle).abs())).nan_to_num(
            1.0
        ).clamp(max=1) ** uniform(paths, 1)
        bold = torch.where((index % 5 == 0)[:, None], middle + wider, bold)
    switches = uniform(steps, paths, 1) < log_uniform(0.5 / steps, 0.7)
    held = (torch.arange(steps, device=low.device)[:, None, None] * switches).cummax(0).values
    played = visited.a.nan_to_num(0.0).flatten(0, 1).std(0)
    width = torch.where(played > 1e-6 * (high - low), 4 * played, high - low).minimum(high - low)
    timid = visited.a[:, own] + log_uniform(_SMALLEST, _LARGEST) * width * stream.normal(*draws.shape)
    wanted = torch.where(is_far, bold.gather(0, held.expand_as(bold)), timid)
    far = (index % 2)[:, None] * 2 / steps
    if model.forever:  # however long the paths are, none strays for much longer than the first ones
        far = 1 / min(steps, LONGER * model.first_steps) + (index % 16 > 1)[:, None] / max(_EXCURSION, 2 * model.period)
    returns = uniform(steps, paths, 1) < torch.where(is_far, far, _RETURNS)

    # Users ask about any state at any time, so some paths start where the policy only comes later.
    x = visited.x[stream.integers(steps + 1, paths) * (is_far[:, 0] & (index % 4 == 0)), own]

    def step(x: Tensor, t: Tensor, s: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        t = t.expand(len(x), 1)
        news = News(*given[:3])
        wanted, returns, visited = given[3:]
        after = model.step(t, x, a := model.admit(t, x, wanted, s), s, news)
        return torch.where(returns | ~(after.abs() < 1e15), visited, after), a

    inputs = [*news_of(model, noise, s, slice(None)), wanted, returns, visited.x[1:, own]]
    x, a = model.engine.scan(Loop(step, inputs, steps, x), ("explore", *model.key))
    times = model.times(x)[:-1, None].expand(-1, paths, 1)
    return Paths(times, s, x, a, noise.dw, noise.dw_private, noise.past, times[..., :0])


def climb(policy: TablePolicy, count: int, stream: Stream) -> Paths:
    """The policy's paths from starts all over its table. They gather on every hill, visited or not.

    Coarse nodes make a sharp hill look low, so the policy's own paths would never go there and have them refined.
    """
    model, axes = policy.model, policy.stages[0].grid.axes[: policy.model.state_dim]
    noise = model.draw(count, stream)
    ends = torch.stack([axis[[1, -2]] for axis in axes], 1)
    s = model.factors(noise)
    starts = torch.lerp(ends[0], ends[1], torch.special.ndtr(noise.z))
    first = (torch.arange(model.steps, device=s.device) == 0).to(s.dtype)[:, None, None]
    return rollout(
        model, noise, s, policy.rules(policy.context(noise.dw, s[:-1], noise.past)), (1 - first, first * starts)
    )
