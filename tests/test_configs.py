"""Config files as people save them."""

from dataclasses import asdict

import pytest
import yaml
from support import MY_PROBLEM, run

import deepshjb as ds
from deepshjb.cli.schema import settings_from

CLEAN = "# café\n_target_: my_problem.Mine\nlevel: -0.5\ncost: 0.001\nsteps: 10\nnote: déjà\n"
TYPED = CLEAN.replace("-0.5", "-.5").replace("0.001", "1e-3").replace("10\n", "010\n")


def shown(folder, files, *overrides, ok=True):
    (folder / "my_problem.py").write_text(MY_PROBLEM)
    for name, data in files.items():
        (folder / "conf" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "conf" / name).write_bytes(data)
    done = run(folder, "check", "--cfg", "job", *overrides, ok=ok)
    return yaml.safe_load(done.stdout) if ok else done.stderr


def test_every_spelling_gives_the_same_config(tmp_path):
    files = {
        "problem/clean.yaml": CLEAN.encode(),
        "problem/bom.yaml": CLEAN.encode("utf-8-sig"),
        "problem/wide.yaml": CLEAN.encode("utf-16"),
        "problem/big.yaml": f"\ufeff{CLEAN}".encode("utf-16-be"),
        "problem/windows.yaml": CLEAN.replace("\n", "\r\n").encode("cp1252"),
        "problem/short.yml": CLEAN.encode(),
        "problem/typed é.yaml": TYPED.encode(),
    }
    names = ",".join(name.partition("/")[2].partition(".")[0] for name in files)
    home = tmp_path / "my projéct"
    home.mkdir()
    assert shown(home, files, "problem=typed é")["problem"] == yaml.safe_load(CLEAN)
    text = run(home, "check", "--cfg", "--multirun", f"problem={names}").stdout
    first = text[: len(text) // len(files)]
    assert text == first * len(files) and yaml.safe_load(first)["problem"] == yaml.safe_load(CLEAN)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"a: " + b"[" * 5000 + b"]" * 5000, "32 levels"),
        (b"a0: &a0 [1]\n" + b"".join(b"a%d: &a%d [*a%d, *a%d]\n" % (i + 1, i + 1, i, i) for i in range(25)), "100,000"),
        (CLEAN.encode("utf-16-be"), "byte-order mark"),
    ],
    ids=["deep", "aliases", "no mark"],
)
def test_a_bad_file_stops_only_the_commands_that_name_it(tmp_path, content, words):
    assert words in shown(tmp_path, {"problem/bad.yaml": content}, "problem=bad", ok=False)
    assert shown(tmp_path, {})["seed"] == 0


def test_a_package_header_survives_a_bom_and_a_users_file_wins(tmp_path):
    files = {
        "experiment/long.yaml": "# @package _global_\nseed: 7\n".encode("utf-8-sig"),
        "problem/tracking.yaml": b"_target_: deepshjb.problems.Tracking\nhurst: 0.4\n",
        "problem/unused.yaml": b"broken: [",
        "config.yaml": b"solver:\n  paths: 512\n",
    }
    config = shown(tmp_path, files, "+experiment=long")
    assert (config["seed"], config["problem"]["hurst"], config["solver"]["paths"]) == (7, 0.4, 512)


@pytest.mark.parametrize(
    "text, words",
    [
        (CLEAN + "cots: 1\n", ["problem.cots", "'cost'"]),
        (CLEAN + "cost: 1\n", ["mine.yaml, line 7", "twice"]),
        (CLEAN.replace("0.001", "0,001"), ["problem.cost", "a number"]),
        (CLEAN + "\tx: 1\n", ["mine.yaml, line 7"]),
        ("level: 1\n", ["problem._target_"]),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, words):
    message = shown(tmp_path, {"problem/mine.yaml": text.encode()}, "problem=mine", ok=False)
    assert all(word in message for word in words), message


def test_the_config_and_the_library_have_the_same_defaults(tmp_path):
    assert asdict(settings_from(shown(tmp_path, {}))) == asdict(ds.Settings())


def test_every_built_in_config_is_valid(tmp_path):
    groups = ["+cluster=slurm", "network=large", "memory=gru"]
    # The GRU needs the networks, which neither stop nor go on for ever.
    without = "fbm_stopping,max_call,rough_put,dual_sourcing,growth,reservoir,joint_orders,heat_pump"
    others = f"problem=glob(*,exclude=[{without}])"
    for words, count in (([others, *groups], 21), ([f"problem={without}", *groups[:2]], 8), (["solver=glob(*)"], 3)):
        done = run(tmp_path, "check", "--multirun", *words)
        assert done.stdout.count("is valid") == count and not done.stderr  # which would have any warning
