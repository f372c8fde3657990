"""python release.py CHECKOUT NAME SEED: the seconds that another checkout's `solve` takes on its own accuracy row."""

import json
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

checkout, name, seed = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
sys.path[:1] = [str(checkout), str(checkout / "scripts"), str(checkout / "scripts" / "benchmarks")]
warnings.simplefilter("ignore")
problem = import_module("rows" if (checkout / "scripts" / "benchmarks").exists() else "benchmark").ACCURACY[name][0]()
solve, started = import_module("deepshjb").solve, time.perf_counter()
solve(problem, seed=seed)
print(json.dumps({"seconds": time.perf_counter() - started}))
