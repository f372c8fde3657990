"""The reward of a policy on fresh paths, in bounded memory."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from numbers import Integral

from ..checks.resources import most_paths
from ..clock import seconds_left
from ..errors import SettingsError
from ..model import Model
from ..model.noise import Noise, Portable, Stream
from ..model.rollout import Paths
from ..model.sources import Part
from ..settings import Settings
from .long_run import PATHS, over_the_horizon, with_error_of_data
from .policy import Policy, play
from .settling import Settling, settling_of
from .tally import NEGLIGIBLE, Estimate, Tally
from .variates import variate

_CPU_CHUNK = 2048  # paths; more fall out of the cache
_BLOCK_NUMBERS = 2**20  # in one draw of named paths


Noises = Callable[[Policy, int], Iterable[Noise]]  # so many paths of a policy's model


def require_paths(paths: int) -> int:
    if isinstance(paths, bool) or not isinstance(paths, Integral) or paths < 2:
        raise SettingsError(f"paths must be an integer of at least 2, found {paths!r}")
    return paths


def _chunk(policy: Policy, settings: Settings, paths: int, most: int) -> int:
    require_paths(paths)
    chunk = most_paths(policy.model.problem, settings, policy.like, policy.factors)
    chunk = max(PATHS, policy.model.at_most(chunk) // PATHS * PATHS) if policy.model.is_long else chunk
    return min(chunk, most) if policy.like.is_cpu or seconds_left() < math.inf else chunk


def fresh_noise(
    policy: Policy, settings: Settings, paths: int, *key: object, part: Part = "test", most: int = _CPU_CHUNK
) -> Iterator[Noise]:
    """Paths that no choice has seen, in chunks that fit the memory: at `most` so large on a CPU or a deadline."""
    return policy.model.source.fresh(paths, _chunk(policy, settings, paths, most), Stream(policy.like, *key), part)


def named_noise(policy: Policy, settings: Settings, paths: int, seed: int, *, plain: bool = False) -> Iterator[Noise]:
    """The same for paths that a user's `seed` names, whatever the solution, its settings and its device.

    If they are `plain`, they have no weights.
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise SettingsError(f"seed must be an integer, found {seed!r}")
    model, chunk = policy.model, _chunk(policy, settings, paths, _CPU_CHUNK)
    block = 16 * max(1, min(16, _BLOCK_NUMBERS // (16 * model.steps * (1 + model.common_dim + model.private_dim))))
    whole = paths if model.source.is_data else -(-paths // block) * block
    source = model.source.with_tails(False) if plain else model.source
    blocks = source.fresh(whole, block, Portable(policy.like, "evaluate", int(seed)), "test")
    while paths > 0 and (some := list(islice(blocks, max(1, chunk // block)))):
        noise = Noise.joined(*some).select(slice(paths))
        yield from (noise.select(slice(i, i + chunk)) for i in range(0, len(noise.z), chunk))
        paths -= len(noise.z)


def evaluate(policy: Policy, noises: Noises, paths: int, step_work: float) -> Estimate:
    """Without an end, the `paths` are joined into fewer and longer ones. `step_work` is that of one point."""
    run, windows = over_the_horizon(policy, lambda one, count: _evaluated(one, noises(one, count)), paths, step_work)
    return replace(with_error_of_data(run.settling.allowed_for(run.found), windows), steps=run.steps)


def _evaluated(policy: Policy, noises: Iterable[Noise]) -> tuple[Estimate, Settling]:
    tally, complaint, settled = Tally(), None, None
    for noise in noises:
        episode = play(policy, noise)
        tally.add(episode.reward, variate(episode.reward, episode.martingale, noise, policy.model.dt), noise)
        complaint = complaint or complaint_of(policy.model, episode.paths, noise)
        settled = settled or settling_of(policy, episode, noise)
    warn_of(complaint)
    return tally.estimate(), settled or Settling()


def complaint_of(model: Model, paths: Paths, noise: Noise) -> str | None:
    """In words, where a limit is broken, unless only on paths whose chance is negligible."""
    if model.limits is None:
        return None
    broken = (model.broken(*paths.points).any(-1) & paths.running).any(0)
    return paths.complaint(model) if noise.weight()[broken].sum() >= NEGLIGIBLE else None


def warn_of(complaint: str | None) -> None:
    if complaint:
        warnings.warn(f"deepshjb: constraints: {complaint}", RuntimeWarning, stacklevel=4)
