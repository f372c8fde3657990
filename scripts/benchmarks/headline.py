"""The README's table, from benchmarks.json."""

from statistics import geometric_mean, median

from pages import table

from deepshjb.figures import with_error


def _span(values, digits=0):
    low, high = (f"{end(values):.{digits}f}" for end in (min, max))
    return low if low == high else f"{low} to {high}"


def _figure(run, key, sign=1):
    return with_error(sign * run[key], run[f"{key}_stderr"])


def headline(results):
    """Each figure is that of seed 0."""

    def runs(section, *starts):
        return [v[0] for name, v in results[section].items() if name.startswith(starts or "")]

    def one(section, name):
        return results[section][name][0]

    smooth = runs("accuracy", "tracking, d", "fbm_tracking", "log_cost") + runs("large", "tracking, d = 100")
    stores, sales = runs("stores"), runs("forever", "lost_sales")
    slower = geometric_mean(run["seconds"] / run["rival_seconds"] for run in stores)
    depot, call = one("many", "Depot, 10 shops"), one("choices", "max_call, 5 assets")
    known, saver = one("markets", "Germany, 24 hours known"), one("choices", "retirement")
    unknown = [one("markets", name) for name in ("Germany", "Belgium", "Denmark 2", "Hungary")]
    behind = sum(run["rival"] < -2 * run["rival_stderr"] for run in unknown)
    pump, traps = one("heating", "heat_pump"), runs("surprises")
    rows = [
        [
            "Linear-quadratic tracking and `log_cost`, with 1 to 100 states",
            f"At most {max(run['regret'] for run in smooth):.2%} of regret, in "
            f"{_span([run['seconds'] for run in smooth])} s. `ball` takes {one('accuracy', 'ball')['seconds']:.0f} s",
            "Tuned back-propagation is slower to reach 0.1% in [the race](docs/benchmarks.md#the-race)",
        ],
        [
            f"{len(stores)} stores with hard limits",
            f"At most {max(run['regret'] for run in stores):.2%} of regret, mostly with a bound, in a median of "
            f"{median(run['seconds'] for run in stores):.0f} s",
            f"A least-squares Monte Carlo on a grid that is chosen for each fits about {slower:.0f} times sooner",
        ],
        [
            "A depot with 10 shops",
            f"A cost of {_figure(depot, 'reward', -1)}, in {depot['seconds']:.0f} s",
            "No policy can cost less than 5.411",
        ],
        [
            "Lost sales for ever",
            f"At most {max(run['excess'] for run in sales):.2%} above the best published costs, in "
            f"{_span([run['seconds'] for run in sales])} s",
            "Deep Controlled Learning set those costs",
        ],
        [
            "A Bermudan call on 5 assets",
            f"{_figure(call, 'reward')}, with a gap of {call['bound']:.2f}, in {call['seconds']:.0f} s",
            "Becker, Cheridito and Jentzen prove 26.14 to 26.17",
        ],
        [
            "A battery on German prices, known a day ahead",
            f"{known['share']:.2%} of perfect foresight through 2024, after {known['seconds']:.0f} s of training",
            "Planning again each hour is level with it",
        ],
        [
            "The same with unknown prices, on four markets",
            f"{_span([100 * run['share'] for run in unknown])}% of foresight",
            f"Planning again each hour is clearly ahead on {behind} of them",
        ],
        [
            "A heat pump with an unknown demand",
            f"{pump['cost']:.0f} € in 2024, after {pump['seconds']:.0f} s of training",
            f"A thermostat costs {pump['thermostat']:.0f} €, and foresight {pump['foresight']:.0f} €",
        ],
        [
            "Retirement with CVaR",
            f"{_figure(saver, 'reward')}, in {saver['seconds']:.0f} s",
            "Chen and Dang reach 1605.2",
        ],
    ]
    return (
        f"{table(['Problem', 'deepshjb', 'The best rival that we know'], rows)}\n\n"
        f"On {len(traps)} generated problems with rare events, loose bounds and odd units, "
        f"{sum(run['false_bound'] for run in traps)} bounds were false, and the largest regret was "
        f"{max(run['regret'] for run in traps):.1%}."
    )
