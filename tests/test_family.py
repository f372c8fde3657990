"""Many problems of one class: in Python, on Dask and on the command line."""

import csv
import json
import os
import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from family_cases import Cell, errors_of
from forked import Started
from support import quick, run, wait_for

import deepshjb as ds
from deepshjb.family.neighbours import actor_first
from deepshjb.family.rows import rows_from, teachers
from deepshjb.problems import LostSales
from deepshjb.series.options import Options
from deepshjb.series.records import read_records
from deepshjb.solver.start import begin

ROWS = [{"name": f"cell {i}", "cost": cost, "volatility": 0.4} for i, cost in enumerate((0.05, 0.2, "free", 0.8))]


def rule_for(problem):
    return lambda t, x, s: -x


@pytest.fixture(scope="module")
def family():
    with pytest.warns(RuntimeWarning, match="1 members have not converged"):
        return ds.solve_many(Cell, ROWS, start=rule_for)


def test_each_member_has_its_own_true_figures(family):
    table = family.to_pandas()
    assert table["status"].tolist() == ["converged", "converged", "failed", "converged"]
    assert table["name"].tolist() == [row["name"] for row in ROWS] and len(family) == 4
    for i, own in table.drop(2).iterrows():
        curvature, level, _ = Cell(own["cost"], 0.4).riccati()
        assert own["reward"] == pytest.approx(-1.09 * curvature - level, abs=4 * own["reward_stderr"] + 1e-3)
        assert max(errors_of(family[i])) < 0.005 and family[i].reward.mean == own["reward"]
        behind = family[i].evaluate(8192, seed=1, policy=rule_for(None)).difference
        assert own["saving"] == pytest.approx(-behind.mean, abs=4 * (behind.stderr + own["saving_stderr"]))
    with pytest.raises(ds.RunError, match="member 2 has no solution"):
        family[2]


@pytest.mark.parametrize("cost", [0.1, 30.0])
def test_a_new_member_among_the_others_or_far_from_them(family, cost):
    member = family.solve(cost=cost)
    assert member.problem.volatility == 0.4 and max(errors_of(member)) < 0.005


def test_a_family_and_a_member_are_stored(family, tmp_path):
    family.save(tmp_path / "all")
    with pytest.raises(ds.RunError, match="your own"):
        ds.load(tmp_path / "all")
    with pytest.raises(ds.RunError, match="not empty"):
        family.save(tmp_path / "all")
    for again in (ds.load(tmp_path / "all", Cell), ds.load(tmp_path / "all", trust=True)):
        pd.testing.assert_frame_equal(again.to_pandas(), family.to_pandas())
    again[-1].save(tmp_path / "one")
    alone, x = ds.load(tmp_path / "one", Cell(0.8, 0.4)), torch.ones(2, 1)
    assert torch.equal(alone.at(0, x).control, family[3].at(0, x).control)


def test_no_member_is_behind_the_rule():
    def optimal(problem):
        return lambda t, x, s: -problem.riccati()[2][(20 * t).round().long()] * x

    settings = quick(1, method="actor", fit_steps=1)
    assert errors_of(ds.solve_many(Cell, [{"cost": 0.02}], settings)[0])[1] > 0.1
    assert errors_of(ds.solve_many(Cell, [{"cost": 0.02}], settings, start=optimal)[0])[1] < 1e-3


class Stock(ds.Problem):
    """Order against a demand that arrives with the order. The best level is the newsvendor's."""

    def __init__(self, size, steps=8, risk=None):
        super().__init__(steps, steps, 1, 0, 1, ds.Box([0.0], [4 * size]), risk=risk)
        self.size = size

    def initial_state(self, z):
        return 0 * z

    def transition(self, t, x, a, s, news):
        left = x + a - self.size * (1 + 0.2 * news.dw_private)
        return left, -torch.maximum(left, -4 * left).sum(-1)


def test_an_actor_serves_members_whose_units_differ_by_orders_of_magnitude():
    family = ds.solve_many(Stock, [{"size": size} for size in (0.01, 1.0, 1000.0)], ds.Settings(method="actor"))
    best = -8 * 0.2 * 5 * np.exp(-(0.841621**2) / 2) / np.sqrt(2 * np.pi)
    for member in family:
        assert member.evaluate(50_000).mean / member.problem.size == pytest.approx(best, rel=0.01)
    assert [family._record(i)["beside_a_neighbour"] for i in range(3)] == [True, False, True]


def test_members_may_have_a_risk_measure_and_other_sizes(tmp_path):
    rows = [{"risk": ds.Entropic(1.0), "size": 1.0}, {"risk": ds.Entropic(0.5), "size": 1.0}, {"size": 1.0, "steps": 3}]
    ds.solve_many(Stock, rows, quick(2, method="actor")).save(tmp_path)
    family = ds.load(tmp_path, Stock)
    assert [member.tail is None for member in family] == [False, False, True]
    assert family[0].reward.mean < family[1].reward.mean


def killing(marker):
    """Its worker dies when it first comes to one member."""

    def make(cost, volatility):
        if cost == 0.8 and os.getpid() != asker and not Path(marker).exists():
            Path(marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return Cell(cost, volatility)

    asker = os.getpid()
    return make


@pytest.mark.parametrize("workers", ["dask", "own"])
def test_a_killed_worker_changes_no_result(family, tmp_path, monkeypatch, workers):
    make = killing(tmp_path / "killed")
    if workers == "own":
        monkeypatch.setattr("loky.cpu_count", lambda: 2)
        found = ds.solve_many(make, ROWS, start=rule_for)
    else:
        from distributed import Client, LocalCluster

        local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
        with LocalCluster(**local) as cluster, Client(cluster) as client:
            found = ds.solve_many(make, ROWS, start=rule_for, executor=client.get_executor())
    assert (tmp_path / "killed").exists()
    pd.testing.assert_frame_equal(found.to_pandas(), family.to_pandas(), check_exact=True)


def test_a_frame_gives_arguments_and_labels():
    frame = pd.DataFrame({"SKU": [7, 8], "Lead": [2, None], "colour": ["red", None]})
    first, second = rows_from(frame, LostSales)
    assert first == ({"lead": 2}, {"SKU": 7, "colour": "red"}) and type(first.arguments["lead"]) is int
    assert "lead is missing" in ds.solve_many(LostSales, [second.arguments]).to_pandas()["message"][0]
    for rows, words in (
        ([{"demnad": 3.0}], "demand"),
        ([{"lead": 1, "Lead": 2}], "two columns"),
        ([], "at least one"),
        (({"lead": 1} for _ in range(10**9)), "20,000 members"),
    ):
        with pytest.raises(ds.ProblemError, match=words):
            ds.solve_many(LostSales, rows)


def test_members_learn_from_earlier_ones_of_their_shape():
    random = np.random.default_rng(0)
    rows, shapes = [{"size": v} for v in random.lognormal(size=200)], random.integers(3, size=(200, 1)).tolist()
    order = teachers(rows, shapes)
    place = {member: rank for rank, member in enumerate(order)}
    assert len(order) == 200 and sum(not earlier for earlier in order.values()) == 3
    assert all(place[j] < place[i] and shapes[j] == shapes[i] for i, earlier in order.items() for j in earlier)


def records(tmp_path, content):
    (tmp_path / "p.csv").write_bytes(content)
    return read_records(tmp_path / "p.csv", Options(), {"demand": float, "forever": bool}.get, 100)


@pytest.mark.parametrize(
    "content",
    [
        "sku,demand,forever\n007,1200.5,true\nÄ 8,2,false\n".encode(),
        "Products\r\n\r\nsku;demand;forever;\r\n007;1.200,5;WAHR;\r\nÄ 8;2;FALSCH;\r\n".encode("cp1252"),
        'sku\tdemand\tforever\n007\t"1,200.5"\tyes\nÄ 8\t2\tno'.encode("utf-16"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    expected = [{"sku": "007", "demand": 1200.5, "forever": True}, {"sku": "Ä 8", "demand": 2.0, "forever": False}]
    assert records(tmp_path, content) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"sku;demand\na;1.200\nb;3\n", "ambiguous"),
        (b"sku,demand\na,1,5\nb,3\nc,4\n", "row 2: it has more cells"),
        (b"sku,demand\na,5\nb,3\nTotal,8\n", "row 4: it looks like a total"),
        (b"sku,demand\na,5%\n", "without %"),
        (b"demand,demand\n1,2\n", "two columns"),
        (b"sku,size\na,5\n", "no column is named"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, content, words):
    with pytest.raises(ds.DataError, match=words):
        records(tmp_path, content)


def test_the_command_resumes_after_a_kill_and_keeps_names_as_text(tmp_path):
    (tmp_path / "p.csv").write_text("name;cost\n=1+1;0,1\n<b>$x^$;0,2\n007;0,4\nno cost;\n")
    job = "train", "problem.steps=12", "solver.tolerance=0.01", "family=p.csv"
    run(tmp_path, *job, "run_dir=whole")
    with Started(tmp_path, *job, "run_dir=broken") as process:
        wait_for((tmp_path / "broken/members/1/member.json").exists, process)
    (tmp_path / "p.csv").unlink()
    assert ds.load(tmp_path / "broken").to_pandas()["status"].tolist().count("unfinished") == 2
    assert "cost is missing" in run(tmp_path, "resume", "broken").stdout
    whole, broken = ((tmp_path / name / "family.csv").read_text("utf-8-sig") for name in ("whole", "broken"))
    assert whole == broken and json.loads((tmp_path / "broken/result.json").read_text())["members"]["converged"] == 3
    assert [row["name"] for row in csv.DictReader(whole.splitlines())] == ["'=1+1", "<b>$x^$", "007", "no cost"]
    run(tmp_path, "report", "broken")
    page = (tmp_path / "broken/report.html").read_text("utf-8")
    assert "&lt;b&gt;$x^$" in page and re.findall('<img alt="(.*?)"', page) == [
        "Reward by argument",
        "Policy by argument",
    ]
    assert "Reward on 100" in run(tmp_path, "evaluate", "broken/members/2", "--paths", "100").stdout
    assert "one of its members" in run(tmp_path, "evaluate", "broken", ok=False).stderr


def test_in_a_large_family_the_actor_takes_the_place_of_an_expensive_table():
    run = begin(LostSales(3, forever=True), ds.Settings(), 0)
    assert (run.first.name, actor_first(run).first.name) == ("table", "actor")
    named = begin(LostSales(3, forever=True), ds.Settings(method="table"), 0)
    assert actor_first(named).first.name == "table"
