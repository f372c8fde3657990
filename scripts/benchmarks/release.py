"""python release.py CHECKOUT NAME SEED: the seconds that another checkout's `solve` takes on one of our stores."""

import json
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

checkout, name, seed = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
sys.path.insert(0, str(checkout))
warnings.simplefilter("ignore")
gallery = import_module("deepshjb.problems")
gallery.__path__.append(str(Path(__file__).parents[2] / "deepshjb" / "problems"))  # for the problems that it lacks
gallery.Plant = import_module("deepshjb.problems.plant").Plant
problem, solve, started = import_module("rows").STORES[name][0](), import_module("deepshjb").solve, time.perf_counter()
solve(problem, seed=seed)
print(json.dumps({"seconds": time.perf_counter() - started}))
