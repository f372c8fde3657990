"""scripts/benchmark [SECTION ...] [seeds=3] [only=TEXT] [lanes=1] [device=cuda] [out=DIR] [prices=FILE]
[brazil=DIR] [release=DIR]

Sections: accuracy stores lost_sales networks choices limits hard generated data reading coverage export large scaling
race ablation. None means all.
`tune` chooses the baselines' settings, `release` times the checkout DIR, and `tables` only rewrites the tables.
Each job runs in a process of its own, so that times and peak memory are its alone. With lanes=2, two run side by
side on one thread each: that is for regrets, not for times. Results are merged into benchmarks.json.
"""

import json
import os
import platform
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ablation
import jobs
import race
import rows
import tables
import torch
from generated import FIRST_REPORTED, REPORTED

from deepshjb import problems
from deepshjb.solution.files import strict

OPTIONS = {"seeds", "only", "lanes", "device", "out", "prices", "brazil", "release"}
ONE_SEED = ("generated", "coverage", "export", "large", "scaling", "ablation", "tune")
ON_REQUEST = ("tune", "release", "tables")


def sections(options):
    """For each section, the name of each row and the function of `jobs` that measures it."""
    laws = [f"{law}, {count}" for law in ("Rough", "Spikes") for count in (2000, 60)]
    return {
        "accuracy": {"deepshjb train": "command"} | dict.fromkeys(rows.ACCURACY, "solve"),
        "stores": dict.fromkeys(rows.STORES, "store"),
        "lost_sales": dict.fromkeys(rows.LOST_SALES, "lost_sales"),
        "networks": dict.fromkeys(rows.NETWORKS, "network")
        | dict.fromkeys(rows.BRAZIL if "brazil" in options else (), "brazil"),
        "choices": dict.fromkeys(rows.CHOICES, "choice"),
        "reading": {"a million rows": "reading"},
        "limits": dict.fromkeys(rows.LIMITS, "judged"),
        "hard": dict.fromkeys(rows.HARD, "judged"),
        "generated": {str(FIRST_REPORTED + i): "generate" for i in range(REPORTED)},
        "data": dict.fromkeys(laws, "scenarios") | ({"battery": "battery"} if "prices" in options else {}),
        "coverage": dict.fromkeys(laws, "coverage"),
        "export": dict.fromkeys(problems.__all__, "export"),
        "large": dict.fromkeys(rows.LARGE, "solve"),
        "scaling": dict.fromkeys(rows.SCALING, "scaling"),
        "race": dict.fromkeys(race.entries(), "racing"),
        "ablation": dict.fromkeys(ablation.names(), "ablate"),
        "tune": {name: "tune" for name in race.entries() if name.endswith(("backprop", "deep_bsde"))},
        "release": dict.fromkeys(rows.STORES, "release"),
        "tables": {},
    }


def measure(kind, name, seed, options):
    words = [__file__, "--job", kind, options["prices"] if kind == "battery" else name, str(seed), options["device"]]
    if kind == "brazil":
        words[3] += f" | {options['brazil']}"
    if kind == "release":
        words = [str(Path(__file__).with_name("release.py")), options["release"], name, str(seed)]
    environment = os.environ | ({"OMP_NUM_THREADS": "1"} if int(options["lanes"]) > 1 else {})
    done = subprocess.run([sys.executable, *words], env=environment, stdout=subprocess.PIPE)
    return None if done.returncode else json.loads(done.stdout.splitlines()[-1]) | {"seed": seed}


def store(path, change):
    results = json.loads(path.read_text()) if path.exists() else {}
    change(results)
    path.write_text(json.dumps(results, ensure_ascii=False, separators=(",", ":")) + "\n")
    return results


def main(arguments):
    options = {"device": "cpu", "lanes": "1"} | dict(word.split("=", 1) for word in arguments if "=" in word)
    known, device = sections(options), options["device"]
    wanted = [word for word in arguments if "=" not in word] or [name for name in known if name not in ON_REQUEST]
    if {*wanted} - {*known} or {*options} - OPTIONS or ("release" in wanted) != ("release" in options):
        raise SystemExit(__doc__)
    # The docs' figures are from a CPU, so another device's go elsewhere.
    folder = Path(options.get("out", Path(__file__).parents[2] / "docs" if device == "cpu" else "runs/benchmark"))
    folder.mkdir(parents=True, exist_ok=True)
    first, _, last = options.get("seeds", "").rpartition("-")  # a count, or a range such as 1-2
    todo = [
        (section, name, kind, seed)
        for section in wanted
        for seed in (
            range(int(first), int(last) + 1) if first else range(int(last or (1 if section in ONE_SEED else 3)))
        )
        for name, kind in known[section].items()
        if any(text in name for text in options.get("only", "").split("+"))
    ]
    path, failed = folder / "benchmarks.json", []
    with ThreadPoolExecutor(int(options["lanes"])) as pool:
        for (section, name, _, seed), run in zip(todo, pool.map(lambda j: measure(j[2], j[1], j[3], options), todo)):
            print(name, run and {key: value for key, value in run.items() if key != "curve"}, flush=True)
            if run is None:
                failed.append(name)
            elif section == "tune":
                race.TUNING.write_text(json.dumps(race.tuning() | {name: run["best"]}, indent=1, sort_keys=True) + "\n")
            else:

                def add(results, section=section, name=name, seed=seed, run=run):
                    # Seed 0 begins a row anew, so that no row mixes two versions of the code.
                    old = results.setdefault(section, {}).get(name, []) if seed else []
                    runs = results.get(section, {}) | {name: [*(r for r in old if r["seed"] != seed), run]}
                    results[section] = {key: runs[key] for key in [*known[section], *runs] if key in runs}

                store(path, add)
    machine = f"{device}, {platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}"
    tables.write(store(path, lambda results: results.update(machine=machine)), folder)
    if failed:
        raise SystemExit(f"These jobs failed: {', '.join(failed)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # statuses are in the results
    if sys.argv[1:2] == ["--job"]:
        kind, name, seed, device = sys.argv[2:]
        print(json.dumps(strict(getattr(jobs, kind)(name, int(seed), device))))
    else:
        main(sys.argv[1:])
