"""Traits of the factors, which decide what a policy must remember."""

import torch

from ..model.noise import Stream, factors_of
from .trial import Trial

_MOST_FACTORS = 16  # that are looked at one by one
_HEAVY = 0.8  # the spread of a logarithm from which a twentieth of the paths carry half the square
_FORGOTTEN = 1e-4  # of the later factors' slope in W: a part this small is rounding
_CHAIN_PATHS, _CHAIN_FUTURES, _CHAIN_MEETINGS = 1024, 64, 0.02  # the last as a share of the pairs tried


def is_markov(trial: Trial) -> bool:
    """Whether the present factors hold all that the past of W says about later ones, so that memory adds only noise.

    Then the later factors' slope in the past increments is a combination of the present factors' slopes.
    """
    problem, (paths, _, m), count = trial.problem, trial.w.shape, trial.s.shape[-1]
    most = _MOST_FACTORS * (4 if trial.model.can_stop else 1)  # a basket's many prices
    if trial.model.source.is_data:
        return False
    if not m or not count or problem.steps < 2 or count > most:
        return count <= most
    times = torch.arange(problem.steps + 1, device=trial.w.device)
    now = 1 + torch.arange(paths, device=times.device) * (problem.steps - 2) // (paths - 1)
    weights = trial.normal(paths, len(times), count) / trial.s.flatten(0, 1).std(0).clamp(min=1e-30)
    with torch.enable_grad():
        dw = trial.w.diff(dim=1).requires_grad_()
        s = factors_of(problem, dw.transpose(0, 1)).transpose(0, 1) + 0 * dw.sum()
        later = (s * weights)[times > now[:, None]].sum()
        present = s[times == now[:, None]].sum(0)
        slopes = torch.stack([torch.autograd.grad(v, dw, retain_graph=True)[0] for v in (later, *present)], -1)
    whole = slopes.flatten(1, 2).double().norm(dim=1, keepdim=True)
    slopes = ((slopes * (times[:-1] < now[:, None])[..., None, None]).flatten(1, 2) / whole).nan_to_num(0.0).cpu()
    later, present = slopes[..., :1], slopes[..., 1:]
    inverse = torch.linalg.pinv(present.mT @ present, atol=(_FORGOTTEN / 10) ** 2, hermitian=True)
    rest = later - present @ (inverse @ (present.mT @ later))
    return bool(rest.norm(dim=1).max() <= _FORGOTTEN)


def is_chain(trial: Trial) -> bool:
    """`is_markov` for factors that take a few values: paths that meet, and then share their noise, stay together."""
    problem, met = trial.problem, []
    if trial.model.source.is_data or not trial.s.shape[-1] or not problem.common_dim:
        return False
    for k in {max(1, round(share * problem.steps)) for share in (0.2, 0.4, 0.6, 0.8)}:
        dw = trial.model.source.draw_steps(_CHAIN_PATHS, Stream(trial.a0, "chain", k)).dw
        dw[k:] = dw[k:, torch.arange(_CHAIN_PATHS, device=dw.device) % _CHAIN_FUTURES]
        s = factors_of(problem, dw)[k:].unflatten(1, (-1, _CHAIN_FUTURES))
        same = (s[:, 1:] == s[:, :-1]).all(-1)
        if (same[0] & ~same.all(0)).any():
            return False
        met.append(same[0].float().mean() + same[1:].all())  # or each step's factors are a fresh draw
    return bool(min(met) > _CHAIN_MEETINGS)


def skewed_factors(trial: Trial) -> tuple[int, ...]:
    """The positive factors that range over orders of magnitude."""
    if not trial.s.numel():
        return ()
    spread = trial.s.log().std(1)[len(trial.s) // 2 :].mean(0)
    return tuple(((trial.s > 0).all(0).all(0) & (spread > _HEAVY)).nonzero()[:_MOST_FACTORS, 0].tolist())
