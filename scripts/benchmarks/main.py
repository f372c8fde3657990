"""scripts/benchmark [SECTION ...] [seeds=0-2] [only=TEXT] [device=cuda] [out=DIR] [prices=FILE] [brazil=DIR]
[release=DIR] [timed=no]

Sections: theorems gradients controller traps surprises figures long_run deadlines stores choices lost_sales networks
plans many forever accuracy limits hard generated data markets heating families reading coverage large
scaling warm race. None means all, and `quick` the ten-minute tier, with one seed.
These run only on request: `ablation`; `export`, which exports each gallery problem; `tune`, which
chooses the baselines' settings; `release`, which times the checkout DIR; and `tables`, which only rewrites the tables.
Each job runs in a process of its own, so that times and peak memory are its alone. With `timed=no`, jobs run two at a
time wherever they can, and their tables mark the times with *. Results are merged into benchmarks.json.
"""

import json
import multiprocessing
import os
import platform
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import ablation
import family_cases
import gradients
import jobs
import long_cases
import race
import rows
import tables
import torch
from generated import FIRST_REPORTED, REPORTED

from deepshjb import problems
from deepshjb.solution.files import strict

OPTIONS = {"seeds", "only", "device", "out", "prices", "brazil", "release", "timed"}
# For each kind of job that reads files, the option that says where they are.
PATH_OPTIONS = {
    "brazil": "brazil",
    "brazil_deadline": "brazil",
    "market": "prices",
    "heat_pump": "prices",
    "release": "release",
}
ON_REQUEST = ("ablation", "export", "tune", "release", "tables")
ONE_SEED = (
    "theorems",
    "surprises",
    "long_run",
    "deadlines",
    "warm",
    "families",
    "plans",
    "generated",
    "coverage",
    "export",
    "scaling",
    "tune",
)
# Seed 0 runs alone, and is timed. The other seeds run two at a time on one thread each. The exceptions:
ALWAYS_ALONE = ("gradients", "controller", "stores", "heating", "families", "race", "reading", "release")
NEVER_ALONE = ("surprises", "long_run", "plans", "generated", "coverage", "export", "ablation")
SURPRISES = 100  # generated problems with rare events, loose bounds and odd money
SHORT = 30  # seconds: a longer run gets one seed


def sections(options):
    """For each section, the name of each row and the function of `jobs` that measures it."""
    laws = [f"{law}, {count}" for law in ("Rough", "Spikes") for count in (2000, 60)]
    return {
        "theorems": {"the paper": "theorems"},
        "gradients": dict.fromkeys(gradients.CASES, "gradient"),
        "controller": dict.fromkeys(("battery", "battery for ever, 24 hours known"), "controller"),
        "traps": dict.fromkeys(rows.TRAPS, "trap"),
        "surprises": {str(FIRST_REPORTED + i): "trap" for i in range(SURPRISES)},
        "figures": dict.fromkeys(rows.FIGURES, "true_figure"),
        "long_run": {str(long_cases.FIRST_REPORTED + i): "long_run" for i in range(long_cases.REPORTED)},
        "deadlines": dict.fromkeys(rows.DEADLINES, "deadline")
        | ({"Brazil, 12 months": "brazil_deadline"} if "brazil" in options else {}),
        "many": dict.fromkeys(rows.MANY, "choice"),
        "forever": dict.fromkeys(rows.FOREVER, "forever"),
        "markets": dict.fromkeys(rows.MARKETS if "prices" in options else (), "market"),
        "heating": dict.fromkeys(["heat_pump"] * ("prices" in options), "heat_pump"),
        "families": dict.fromkeys(family_cases.CASES, "family"),
        "warm": {"supply_chain": "warm"},
        "stores": dict.fromkeys(rows.STORES, "store"),
        "choices": dict.fromkeys(rows.CHOICES, "choice"),
        "lost_sales": dict.fromkeys(rows.LOST_SALES, "lost_sales"),
        "networks": dict.fromkeys(rows.NETWORKS, "network")
        | dict.fromkeys(rows.BRAZIL if "brazil" in options else (), "brazil"),
        "plans": dict.fromkeys(rows.PLANS, "network"),
        "accuracy": {"deepshjb train": "command"} | dict.fromkeys(rows.ACCURACY, "solve"),
        "limits": dict.fromkeys(rows.LIMITS, "judged"),
        "hard": dict.fromkeys(rows.HARD, "judged"),
        "generated": {str(FIRST_REPORTED + i): "generate" for i in range(REPORTED)},
        "data": dict.fromkeys(laws, "scenarios") | ({"battery": "battery"} if "prices" in options else {}),
        "reading": {"a million rows": "reading"},
        "coverage": dict.fromkeys(laws, "coverage"),
        "large": dict.fromkeys(rows.LARGE, "solve"),
        "scaling": dict.fromkeys(rows.SCALING, "scaling"),
        "race": dict.fromkeys(race.entries(), "racing"),
        "ablation": dict.fromkeys(ablation.names(), "ablate"),
        "export": dict.fromkeys(problems.__all__, "export"),
        "tune": {name: "tune" for name in race.entries() if name.endswith(("backprop", "deep_bsde"))},
        "release": dict.fromkeys(rows.STORES, "release"),
        "tables": {},
    }


def job(kind, name, seed, device, alone):
    warnings.simplefilter("ignore", RuntimeWarning)  # statuses are in the results
    if not alone:
        torch.set_num_threads(1)
        os.environ["OMP_NUM_THREADS"] = "1"
    return strict(getattr(jobs, kind)(name, seed, device))


def measure(kind, name, seed, options, alone):
    """The job's figures, or None if it failed."""
    name = f"{name} | {options[PATH_OPTIONS[kind]]}" if kind in PATH_OPTIONS else name
    name, started = options["prices"] if kind == "battery" else name, time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
        try:
            run = process.submit(job, kind, name, seed, options["device"], alone).result()
        except Exception:
            return traceback.print_exc()
    return run | {"seed": seed, "alone": alone, "wall": time.perf_counter() - started}


def read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def write(path, results):
    path.write_text(json.dumps(results, ensure_ascii=False, separators=(",", ":")) + "\n")


def keep(path, section, order, name, run):
    """Seed 0 begins a row anew, so that no row mixes two versions of the code."""
    if section == "tune":
        return race.TUNING.write_text(json.dumps(race.tuning() | {name: run["best"]}, indent=1, sort_keys=True) + "\n")
    found = (results := read(path)).get(section, {})
    found[name] = [*(old for old in found.get(name, []) if run["seed"] and old["seed"] != run["seed"]), run]
    write(path, results | {section: {key: found[key] for key in [*order, *found] if key in found}})


def is_short(path, section, name):
    first = read(path).get(section, {}).get(name, [{}])[0]
    return section == "race" or first.get("seconds", SHORT) < SHORT


def run_section(section, kinds, seeds, options, path):
    """Returns the names of the jobs that failed."""
    alone = section in ALWAYS_ALONE or (seeds == [0] and section not in NEVER_ALONE and options.get("timed") != "no")
    todo = [
        (name, seed)
        for seed in seeds
        for name in kinds
        if any(text in name for text in options.get("only", "").split("+"))
        and (not seed or (section not in ONE_SEED and is_short(path, section, name)))
    ]
    failed = []
    with ThreadPoolExecutor(1 if alone else 2) as lanes:
        for (name, _), run in zip(todo, lanes.map(lambda v: measure(kinds[v[0]], *v, options, alone), todo)):
            print(name, run and {key: value for key, value in run.items() if key != "curve"}, flush=True)
            failed.append(name) if run is None else keep(path, section, sections(options)[section], name, run)
    return failed


def main(arguments):
    options = {"device": "cpu", "seeds": "0-2"} | dict(word.split("=", 1) for word in arguments if "=" in word)
    known, device = sections(options), options["device"]
    wanted = [word for word in arguments if "=" not in word] or [name for name in known if name not in ON_REQUEST]
    if wanted == ["quick"]:
        known = {"theorems": known["theorems"]} | {
            k: {n: f for n, f in known[k].items() if n in v} for k, v in rows.QUICK.items()
        }
        wanted, options["seeds"] = list(known), "1"
    if {*wanted} - {*known} or {*options} - OPTIONS or ("release" in wanted) != ("release" in options):
        raise SystemExit(__doc__)
    # The docs' figures are from a CPU, so another device's go elsewhere.
    folder = Path(options.get("out", Path(__file__).parents[2] / "docs" if device == "cpu" else "runs/benchmark"))
    folder.mkdir(parents=True, exist_ok=True)
    first, _, last = options["seeds"].rpartition("-")  # a range such as 1-2, or a count
    seeds = range(int(first), int(last) + 1) if first else range(int(last))
    os.environ["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    multiprocessing.set_forkserver_preload(["jobs"])  # so that torch is imported once
    path, failed = folder / "benchmarks.json", []
    for some in ([seed for seed in seeds if not seed], [seed for seed in seeds if seed]):
        for section in wanted:
            failed += run_section(section, known[section], some, options, path)
    machine = f"{device}, {platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}"
    write(path, results := read(path) | {"machine": machine})
    tables.write(results, folder)
    if failed:
        raise SystemExit(f"These jobs failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
