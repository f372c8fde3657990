"""Fixed costs, costs of trading, and peaks between two levels of a control."""

import many_cases
import pytest
import torch
from support import quick, variant

import deepshjb as ds
from deepshjb.checks import inspect
from deepshjb.problems import CostlyHedge, JointOrders


class Orders(ds.Problem):
    """Each good's demand is 1 a step. A unit in stock costs 1, and one in backlog 20."""

    def __init__(self, charges, goods=4, whole=False):
        super().__init__(12.0, 12, goods, 0, 0, ds.Box([0.0] * goods, [8.0] * goods, whole=whole))
        self.charges = charges

    def initial_state(self, z):
        return 0 * z

    def drift(self, t, x, a, s):
        return a - 1

    def running_reward(self, t, x, a, s):
        left = x + a - 1
        return -torch.maximum(left, -20 * left).sum(-1) - self.charges(a) - 0.1 * a.sum(-1)


def traits(problem):
    return inspect(problem, ds.Settings(compile=False))


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(
    "charges, groups",
    [
        (lambda a: 0 * a[..., 0], ()),
        (lambda a: 9 * (a.sum(-1) > 0), ((0, 1, 2, 3),)),
        (lambda a: 9 * (a[..., 1:3] > 0).sum(-1), ((1,), (2,))),
        (
            lambda a: 9 * (a[..., :2] > 0).any(-1) + 4 * (a[..., 2:] > 0).any(-1) + (a[..., 0] > 0),
            ((0, 1), (2, 3), (0,)),
        ),
    ],
)
def test_the_check_finds_who_shares_a_charge(charges, groups, whole):
    assert traits(Orders(charges, whole=whole)).fixed_costs == groups


def test_many_goods_learn_to_order_together(tmp_path):
    """Seven goods and a charge of 42: an order every 3 or every 4 steps costs 21 a step, and one each step 42."""
    problem = Orders(lambda a: 42 * (a.sum(-1) > 0), goods=7, whole=True)
    solution = ds.solve(problem, quick(7))
    assert solution.method == "actor" and solution.reward.mean >= -1.05 * 12 * (21 + 0.7)
    solution.save(tmp_path)
    assert ds.load(tmp_path, problem).evaluate(2).mean == pytest.approx(solution.reward.mean)


def test_joint_orders_beat_the_tuned_rule():
    solution = ds.solve(problem := JointOrders(days=20), quick(7))
    lead = solution.evaluate(512, policy=many_cases.order_together(problem)).difference
    assert lead.mean < -2 * lead.stderr


@pytest.mark.parametrize("unit, controls", [(1.0, 1), (1e-3, 2)])
def test_a_narrow_rebate_is_found(unit, controls):
    class Rebate(ds.Problem):
        def __init__(self):
            super().__init__(4.0, 4, 1, 0, 0, ds.Box([0.0] * controls, [1000.0 * unit] * controls))

        def initial_state(self, z):
            return z

        def transition(self, t, x, a, s, news):
            return 0.5 * x + a[..., :1] / (1000 * unit)

        def running_reward(self, t, x, a, s):
            full = (a[..., 0] > 730 * unit) & (a[..., 0] < 732 * unit) & (t[..., 0] < 2.5)
            return 5 * full - (a / (300 * unit) - 1).square().sum(-1)

    assert ds.solve(Rebate(), quick(3)).reward.mean == pytest.approx(3 * (5 - (430 / 300) ** 2), rel=2e-3)


def test_a_cost_of_trading_gets_a_band():
    assert traits(CostlyHedge(2, steps=4)).positions == ((0, 0), (1, 1))
    assert not traits(variant(CostlyHedge)(2, cost=0.0, steps=4)).positions
    solution = ds.solve(problem := CostlyHedge(1, steps=8), quick(7, method="actor"))
    reward, paths = solution.evaluate(200_000), solution.simulate(256)
    assert reward.mean == pytest.approx(many_cases.best_hedge(problem), abs=4 * reward.stderr + 4e-6)
    assert (paths.a == paths.x[:, :-1, :1]).float().mean() > 0.3
