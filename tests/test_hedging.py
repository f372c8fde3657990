"""A quadratic hedge, against Margrabe's deltas."""

import choice_cases
import pytest
import torch
from support import points

import deepshjb as ds

EXCHANGE = choice_cases.Exchange(steps=5)


@pytest.fixture(scope="module")
def hedge():
    return ds.solve(EXCHANGE, ds.Settings(evaluation_paths=512))


def test_it_leaves_no_more_error_than_the_delta_hedge(hedge):
    delta = hedge.evaluate(20_000, policy=EXCHANGE.delta)
    assert hedge.method == "actor" and delta.difference.mean < 0.01 * abs(delta.mean)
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
