"""Runs that release 2613066 stored, with the methods that it added. Add to this file; never loosen it."""

import math
from pathlib import Path

import pytest
import test_released_3
from test_released_2 import resumed_for_longer

import deepshjb as ds

STORED = Path(__file__).parent / "fixtures" / "format-4"
RUNS = ["actor", "actor-forever", "table-forever"]


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_answers_as_it_did(name, tmp_path):
    test_released_3.assert_answers_as_it_did(STORED / name, tmp_path)
    assert ds.load(STORED / name).engine == "torch"


@pytest.mark.parametrize("name", RUNS)
def test_a_killed_run_resumes(name, tmp_path):
    stored = ds.load(STORED / name)
    ours = resumed_for_longer(STORED / name, tmp_path, len(stored.history))
    assert ours.history[0] == stored.history[0] and len(ours.history) == len(stored.history)
    assert ours.reward.mean > stored.reward.mean - 5 * math.hypot(stored.reward.stderr, ours.reward.stderr)
