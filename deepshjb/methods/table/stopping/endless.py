"""Stopping without an end, by least-squares policy iteration (Tsitsiklis and Van Roy; Lagoudakis and Parr).

Under one stopping rule, each step's weights are affine in the next step's. Around the cycle that is one linear system.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ....certificate.bound import Certificate, rival_gain
from ....checks import Checked
from ....clock import keep_time
from ....model.noise import Stream
from ....model.rollout import Paths, hold
from ....numerics.ridge import solve_ridge, standardisation
from ....simulation.cycles import Folding, Repeated
from ....simulation.evaluation import fresh_noise
from ....simulation.policy import Policy
from ...base import Record, State
from ..features import Features, surprises
from ..grid import Grid
from ..stage import Stage
from .method import Stopping
from .sweep import StoppingPolicy, seen_by

_RIDGE, _ON_DATA = 1e-7, 1e-3  # of each feature's own size
_MOST_RULES, _LOADINGS = 30, 256  # stopping rules in one pass; and terms that take out the noise
_POINT = 2e-5  # the work of one sample of one step
_SIMULATED = 4  # steps of long paths for each one that is sampled


def _features(seen: Tensor, hinges: int, stream: Stream) -> Features:
    """Hinges at samples (B, C), so that they lie as densely as those. Half follow one input each."""
    centre, (_, scale) = seen.median(0).values, standardisation(seen)
    u = (seen - centre) * scale
    weight = stream.normal(len(scale), hinges) * (scale > 0)[:, None]
    weight[:, ::2] *= weight[:, ::2].abs() == weight[:, ::2].abs().amax(0)
    bias = -(u[stream.integers(len(u), hinges)] * weight.T).sum(1)
    return Features(scale.diag(), centre, seen.new_zeros(1 + len(scale), 0), weight, bias)


class EndlessStopping(Stopping):
    points = 2**15, 2**17, 2**18

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.validation_paths = max(256, self.points[1] * 4 // self.model.steps)

    def obstacle(self) -> str | None:
        return "rewards in running_reward, and none from transition" if self.model.pays else None

    def description(self) -> str:
        return "least-squares policy iteration"

    def reads(self, policy: Policy, history: Sequence[Record]) -> set[str]:
        return {"paths"}

    def _size(self, number: int) -> tuple[int, int]:
        """The cycles that a pass samples."""
        return self.settings.paths or max(1024, self.points[min(number, 2)] // self.model.period), 0

    def next_work(self, state: State | None) -> float:
        return self._size(state.iterations if state else 0)[0] * self.model.period * _POINT

    def one_pass(self, number: int, *key: object, share: float = 1.0) -> tuple[Policy, int, int]:
        model, stream = self.model, Stream(self.like, self.seed, "paths", number, *key)
        count, cycles = max(256, int(share * self._size(number)[0])), model.steps // model.period - 1
        noise = model.with_tails(False).draw(max(512, _SIMULATED * count // cycles), stream)
        long, factor = hold(model, self.like, noise), model.discount ** (model.period * model.dt)
        # Under these weights a sweep is a contraction, and they are what each cycle adds to the reward.
        chances = factor ** torch.arange(cycles, device=noise.z.device).double()
        path = torch.arange(count, device=chances.device) * len(noise.z) // count
        some = Folding(model.period, path, stream.choices(chances, count))
        context = some.of(self.recall.context(noise.dw, long.s[:-1], noise.past), ends=True)
        return self._solved(some.paths(long), context, factor, self.hinges[min(number, 2)], stream), count, 0

    def _solved(self, paths: Paths, context: Tensor, factor: float, hinges: int, stream: Stream) -> Policy:
        """From sampled cycles, and their context (N+1, B, C). The last row is the first of the next cycle."""
        model, n = self.model.cycle, self.model.period
        t = torch.cat([paths.t, paths.t[:1]])
        seen = seen_by(model, t, paths.x, context, paths.s)
        paid = model.stopping_reward(t, paths.x, paths.s).double()
        running = model.running_reward(t, paths.x, t[..., :0], paths.s).double()
        features = [_features(v, hinges, stream) for v in seen[:-1]]
        news = surprises(paths.dw, paths.dw_private, model.dt)
        later = [features[(k + 1) % n](seen[k + 1]).double() for k in range(n)]
        size, scales = later[0].shape[1], [1.0] * (n - 1) + [factor]
        width, fits = min(size, _LOADINGS // max(news.shape[-1], 1)), []
        for k in range(n):  # the surprises take most of the noise out of the fit
            phi = features[k](seen[k]).double()
            design = torch.cat([phi, (news[k, :, :, None] * phi[:, None, :width]).flatten(1)], 1)
            gram = design.T @ design
            penalty = (_ON_DATA if model.source.is_data else _RIDGE) * gram.diagonal() + 1e-30
            fits.append((design, solve_ridge(gram, torch.eye(len(gram)).to(gram), penalty)))

        def fitted(k: int, values: Tensor) -> Tensor:
            return fits[k][1] @ (fits[k][0].T @ values) * scales[k]

        goes_on = [torch.ones_like(v, dtype=torch.bool) for v in paid[1:]]
        weights = list[Tensor]()
        for _ in range(_MOST_RULES):
            keep_time()
            maps = [  # from the next step's weights and 1, to this step's weights and loadings
                fitted(k, torch.cat([later[k] * go[:, None], running[k + 1].where(go, paid[k + 1])[:, None]], 1))
                for k, go in enumerate(goes_on)
            ]
            around = last = torch.eye(size + 1).to(paid)
            for one in reversed(maps):
                around = torch.cat([one[:size], last[-1:]]) @ around
            first = solve_ridge(last[:size, :size] - around[:size, :size], around[:size, size:], 0.0)[:, 0]
            weights = [first]
            for one in reversed(maps):
                weights.insert(0, one[:, :size] @ weights[0][:size] + one[:, size])
            rule = [running[k + 1] + later[k] @ weights[k + 1][:size] >= paid[k + 1] for k in range(n)]
            changed = sum(float((u != v).double().mean()) for u, v in zip(rule, goes_on)) / n
            goes_on = rule
            if changed < 1e-3:
                break
        # Going on is never worth less than stopping later would be, or than never stopping.
        worst = min(float(running.min()), 0.0) * n / (1 - factor)
        floor = max(worst, factor * min(float(paid.min()), 0.0) + worst * (1 - factor))
        none = seen.new_zeros(0, 1)
        stages = [
            Stage(
                Grid.of([]),
                none[:, 0],
                one,
                found[:size, None].to(seen),
                seen.new_tensor(floor),
                found[size:].view(-1, width, 1).to(seen),
                none,
            )
            for one, found in zip(features, weights)
        ]
        return Repeated(self.model, StoppingPolicy(model, stages, self.recall))

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        noises = fresh_noise(policy, self.settings, paths, "certificate", *key)
        return rival_gain(policy, self.one_pass(len(history), "rival")[0], noises)
