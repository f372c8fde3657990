"""One HTML page that needs no other file and no network."""

import base64
import json
from html import escape
from pathlib import Path

from ..solution.files import read_json
from ..solution.manifest import MANIFEST
from ..solution.solution import Solution
from ..solution.summary import summary_table
from .folder import CONFIG, RESULT
from .pictures import convergence, pictures

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2430; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { overflow-wrap: anywhere } h1 small { font-weight: normal; color: #5a6472 }
.verdict { border-left: 6px solid #b3541e; background: #fdf1e8; padding: .6rem 1rem }
.converged { border-color: #20794d; background: #eaf6ef }
th { text-align: left; padding-right: 1.5rem; vertical-align: top; white-space: nowrap }
img { max-width: 100% } pre { background: #f3f4f6; padding: 1rem; overflow-x: auto }
"""


_POLICY = {
    "value": "The value against the first coordinate",
    "policy": "The control against the first coordinate",
    "boundary": "Where the policy stops, by time and the first factor",
}


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def report(solution: Solution, folder: Path) -> str:
    result = read_json(folder / RESULT) if (folder / RESULT).exists() else {}
    if (folder / CONFIG).exists():
        config = (folder / CONFIG).read_text(encoding="utf-8", errors="replace")
    else:
        config = json.dumps(read_json(folder / MANIFEST)["settings"], indent=2)
    name, images = escape(type(solution.problem).__name__), pictures(solution)
    backtest = ""
    if "backtest" in images:
        backtest = "\n<h2>Back-test</h2>\n" + _image(
            images["backtest"], "Reward, factors, states and controls over time"
        )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>deepshjb: {name}</title><style>{_STYLE}</style></head><body>
<h1>{name} <small>{escape(folder.resolve().name)}</small></h1>
<h2>Verdict</h2>
<div class="verdict{" converged" * (solution.status == "converged")}">{summary_table(solution, result)}</div>
<h2>Spread of the reward</h2>
{_image(images["spread"], "Histograms of the reward and of the gain over the best constant control")}{backtest}
<h2>Convergence</h2>
<p>All iterations share their validation paths, so differences are more exact than the error bars suggest.</p>
{_image(convergence(solution.history), "Reward, change in value and unexplained share by iteration")}
<h2>Value and policy</h2>
{"".join(_image(images[key], text) for key, text in _POLICY.items() if key in images)}
<h2>Sample paths</h2>
{_image(images["paths"], "Factors, states and controls on five paths")}
<h2>Config</h2>
<pre>{escape(config)}</pre>
</body></html>
"""
