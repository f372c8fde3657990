"""Published solvers, each on the problem that it was made for. They are the optional extra `baselines`."""

import math
import time
from types import SimpleNamespace

import torch

from deepshjb.model import Model
from deepshjb.model.noise import Stream
from deepshjb.model.rollout import Rule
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

    def context(dw, s, past):
        return torch.cat([s, s[-1:]])  # pfhedge wants a row for T, which no holding reads

    def rules(s):
        stock.take(s)
        holdings = hedger.compute_hedge(option)
        return Rule.of(lambda k, t, x, s: holdings[..., k].clamp(0, 1))

    while True:
        with torch.enable_grad():
            option.simulate(n_paths=256)
            optimiser.zero_grad()
            (hedger.compute_pl(option) + cash).square().mean().log().backward()
        optimiser.step()
        yield SimpleNamespace(model=model, like=like, rules=rules, context=context, at_once=2**31)


def quantlib_swing(problem):
    """QuantLib's finite differences. It counts whole rights, so a total in between takes two solves."""
    import QuantLib as ql

    today, year = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    started, days = time.perf_counter(), range(1, problem.days + 1)
    noise = ql.ExtendedOrnsteinUhlenbeckProcess(365 * problem.speed, 365**0.5 * problem.volatility, 0.0, lambda t: 0.0)
    process = ql.ExtOUWithJumpsProcess(noise, 0.0, 4.0, 1e-9, 1e3)  # no jumps
    shape = [(day / 365, math.log(problem.strike) - float(problem.half_variance(torch.tensor(day)))) for day in days]
    engine = ql.FdSimpleExtOUJumpSwingEngine(process, ql.FlatForward(today, 0.0, year), problem.days, 100, 4, shape)
    payoff, exercise = (
        ql.VanillaForwardPayoff(ql.Option.Call, problem.strike),
        ql.SwingExercise([today + d for d in days]),
    )
    least, values = problem.least / problem.rate, []
    for rights in (math.floor(least), math.floor(least) + 1):
        option = ql.VanillaSwingOption(payoff, exercise, rights, min(problem.days, int(problem.most / problem.rate)))
        option.setPricingEngine(engine)
        values.append(problem.rate * option.NPV())
    return {"seconds": time.perf_counter() - started, "value": values[0] + least % 1 * (values[1] - values[0])}
