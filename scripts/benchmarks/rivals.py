"""Published solvers, each on the problem that it was made for. They are the optional extra `baselines`."""

from types import SimpleNamespace

import torch

from deepshjb.model import Model
from deepshjb.model.noise import Stream
from deepshjb.problem import placed


def pfhedge(problem, seed, device):
    """Its default network, features and Adam on the call, with our paths: its own suit only a maturity of 1."""
    from pfhedge.instruments import EuropeanOption, RoughBergomiStock
    from pfhedge.nn import Hedger, MultiLayerPerceptron

    like = torch.empty(0, device=device)
    model, stream = Model(placed(problem, like), like), Stream(like, seed)

    class Stock(RoughBergomiStock):
        def simulate(self, n_paths=1, **_):
            self.take(model.factors(model.draw(n_paths, stream)))

        def take(self, s):
            self.register_buffer("spot", s[..., 0].T)
            self.register_buffer("variance", s[..., 1].T.square())

    torch.manual_seed(seed)
    option = EuropeanOption(stock := Stock(dt=model.dt, device=device), maturity=problem.horizon)
    network = MultiLayerPerceptron(3).to(device)
    hedger = Hedger(network, ["log_moneyness", "time_to_maturity", "volatility"])
    optimiser, cash = torch.optim.Adam(network.parameters(), 3e-3), problem.initial_state(like.new_zeros(1, 1))[0]

    def actor(s):
        stock.take(s)
        holdings = hedger.compute_hedge(option)
        return lambda k, t, x, s: holdings[..., k].clamp(0, 1)

    while True:
        with torch.enable_grad():
            option.simulate(n_paths=256)
            optimiser.zero_grad()
            (hedger.compute_pl(option) + cash).square().mean().log().backward()
        optimiser.step()
        yield SimpleNamespace(model=model, like=like, actor=actor)
