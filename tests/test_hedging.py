"""The sweep for a quadratic hedge, against Margrabe's deltas."""

import choice_cases
import pytest
import torch
from support import points, quick, variant

import deepshjb as ds
from deepshjb.methods.table.hedging_method import Hedging
from deepshjb.solver.start import begin

EXCHANGE = choice_cases.Exchange(steps=5)


@pytest.fixture(scope="module")
def hedge():
    return ds.solve(EXCHANGE, quick(2, method="table"))


def test_it_leaves_no_more_error_than_the_delta_hedge(hedge):
    delta = hedge.evaluate(20_000, policy=EXCHANGE.delta)
    assert hedge.method == "table" and delta.difference.mean < 0.01 * abs(delta.mean)
    start = hedge.at(0.0, EXCHANGE.initial_state(torch.zeros(1, 1)), torch.zeros(1, 1, 2))
    assert start.value.item() == pytest.approx(delta.mean, rel=0.15)


def test_a_saved_copy_and_the_export_agree(hedge, tmp_path):
    hedge.save(tmp_path), hedge.export(tmp_path / "hedge.pt2")
    x, w = points(EXCHANGE)
    control = hedge.at(0.1, x, w).control
    assert torch.equal(ds.load(tmp_path, EXCHANGE).at(0.1, x, w).control, control)
    s = EXCHANGE.factors(torch.linspace(0, 0.25, 6)[:, None], w)
    exported = torch.export.load(tmp_path / "hedge.pt2").module()(torch.tensor(2), x, w, s)
    torch.testing.assert_close(exported, control, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "change",
    [
        {"transition": lambda self, t, x, a, s, news: x + (a * (news.s - 0.99 * s)).sum(-1, keepdim=True)},
        {"terminal_reward": lambda self, x, s: -((x[..., 0] - (s[..., 0] - s[..., 1]).relu()) ** 4)},
        {"running_reward": lambda self, t, x, a, s: -a.abs().sum(-1)},
    ],
    ids=["drift", "quartic", "costs"],
)
def test_it_is_not_chosen_where_the_best_control_reads_the_wealth(change):
    chosen = [begin(p, ds.Settings(method="table"), 0).first for p in (EXCHANGE, variant(type(EXCHANGE), **change)(5))]
    assert [isinstance(method, Hedging) for method in chosen] == [True, False]
