"""The benchmark's problems. A row makes one, and may add the number of paths that judge its policy."""

from functools import partial

import cases
import choice_cases
import coupled_cases
import figure_cases
import forever_cases
import hard_cases
import limit_cases
import long_cases
import many_cases
import network_cases
import store_cases
import trap_cases

import deepshjb as ds
from deepshjb import problems

ACCURACY = {
    "tracking": problems.Tracking,
    "tracking, d = 10": partial(problems.Tracking, dim=10),
    "ball": problems.BallExample,
    "delayed target": cases.Delayed,
    "state-dependent noise, bounded control": partial(cases.Constrained, wobble=0.3),
    **{f"fbm_tracking, H = {h}/16": partial(problems.FbmTracking, h / 16) for h in (1, 4, 12)},
    **{f"log_cost, λ = {s}": partial(problems.LogCost, strength=s) for s in (1, 10, 40)},
    "tracking, cost 0.002": partial(problems.Tracking, cost=0.002),
    "tracking in other units": cases.OtherUnits,
    "execution, constant liquidity": partial(problems.Execution, liquidity_vol=0.0),
    "execution": problems.Execution,
    "non-quadratic, no best_control": cases.Quartic,
    "storage, H = 0.5": partial(problems.Storage, 0.5),
    "finite controls, jumping reward": cases.Digital,
    "double_well": problems.DoubleWell,
    "storage, H = 0.5, wear 0.01": partial(problems.Storage, 0.5, 0.01),
    "storage": problems.Storage,
}
LARGE = {
    "fbm_tracking, 1000 steps, H = 1/16": partial(problems.FbmTracking, 1 / 16, 1000),
    "tracking, d = 100": partial(problems.Tracking, dim=100),
    "book, d = 100": partial(coupled_cases.book, 100),
}
SCALING = {f"d = {d}, {n} steps": (d, n) for d, n in ((1, 50), (1, 500), (10, 50), (100, 50))}
STORES = {
    "RoundTrip": (store_cases.RoundTrip, 4096),
    "SmallStore": (store_cases.SmallStore, 4096),
    "FinalStock": (store_cases.FinalStock, 32),
    "DailyCycle": (store_cases.DailyCycle, 32),
    "PeakCharge": (store_cases.PeakCharge, 32),
    "plant": (problems.Plant, 4096),
    "swing": (problems.Swing, 4096),
    "gas": (problems.Gas, 1024),
    "inventory": (problems.Inventory, 65536),
    "two reservoirs": (partial(problems.Valley, 2, 0.5, 0.0), 2048),
    "storage, hard limits, no wear": (limit_cases.HardStorage, 2048),
}
# name: (lead, shortage, charge), and the best long-run cost a period (Zipkin; with the charge, Bijvank et al.)
LOST_SALES = {
    f"L = {lead}, p = {shortage}" + ", charge 5" * bool(charge): ((lead, shortage, charge), cost)
    for shortage, charge, costs in (
        (4, 0, (4.04, 4.40, 4.60, 4.73)),
        (9, 0, (5.44, 6.09, 6.53, 6.84)),
        (14, 5, (0, 11.46)),
    )
    for lead, cost in enumerate(costs, 1)
    if cost
}
# name: (problem, its best reward if a tree does not give it)
NETWORKS = {
    "Network": (network_cases.Network, -710_000.0),
    "hydrothermal": (problems.Hydrothermal, None),
}
PLANS = {f"plan {seed}": (partial(network_cases.Plan, seed), None) for seed in range(200, 220)}
BRAZIL = {"Brazil, 3 months": (3, False), "Brazil, 3 months, kinked": (3, True), "Brazil, 12 months": (12, False)}
# name: (problem, what is known of its value)
CHOICES = {
    "put": (choice_cases.Put, "4.478"),
    "max_call, 2 assets": (partial(problems.MaxCall, 2), "13.902"),
    "max_call, 5 assets": (problems.MaxCall, "26.138 to 26.174"),
    "max_call, 10 assets": (partial(problems.MaxCall, 10), "38.300 to 38.367"),
    "max_call, 50 assets": (partial(problems.MaxCall, 50), "69.560 to 69.945"),
    **{
        f"fbm_stopping, H = {hurst}": (partial(problems.FbmStopping, hurst), value)
        for hurst, value in {0.01: "1.519", 0.1: "1.049", 0.3: "0.370", 0.7: "0.207", 0.9: "0.337"}.items()
    },
    "rough_put": (problems.RoughPut, "–"),
    "retirement": (problems.Retirement, "1605.22"),
    "mean-variance": (partial(choice_cases.Stakes, ds.MeanVariance(1.0)), "0.13104"),
    "TailHedge": (choice_cases.TailHedge, "at least −2.637"),
}
LIMITS = {
    "swing, 365 days": (partial(problems.Swing, 365, 1300.0, 1900.0), 2048),
    "Shop": (limit_cases.Shop, 65536),
    "Dams": (limit_cases.Dams, 32),
    "valley": (problems.Valley, 0),
    **{f"hedge, {name}": (partial(problems.Hedge, name), 0) for name in ("call", "average", "lookback")},
    "Exchange": (choice_cases.Exchange, 0),
    "merton": (problems.Merton, 16384),
    "Borrower": (limit_cases.Borrower, 2048),
    "Portfolio": (limit_cases.Portfolio, 4096),
}
HARD = {
    **{f"Saver, floor {floor:g}": (partial(hard_cases.Saver, floor), 32) for floor in (1e-6, 5)},
    **{f"Household, poor {poor:g}": (partial(hard_cases.Household, poor), 65536) for poor in (0.5, 0)},
    "Wavy": (hard_cases.Wavy, 8192),
    "Wavy, d = 6, turned": (partial(hard_cases.Wavy, 6, turned=True), 4096),
    "Pendulum": (hard_cases.Pendulum, 2048),
    "WeakPendulum": (hard_cases.WeakPendulum, 1024),
    "Car": (hard_cases.Car, 0),
    "RoughVariance": (hard_cases.RoughVariance, 65536),
}
TRAPS = {
    "Orders, bounds of 1e9": trap_cases.Orders,
    "Orders, 3 goods": partial(trap_cases.Orders, 3),
    "Orders, a spike": partial(trap_cases.Orders, spike=1e-3, backlog=1000.0),
    "TinyPrice": trap_cases.TinyPrice,
    "Reserve": trap_cases.Reserve,
    "Reserve, lasting": partial(trap_cases.Reserve, 2e-3, 100.0, lasting=True),
}
# name: (problem, its value if no rival or grid gives that)
FIGURES = {
    "a hidden week": (figure_cases.week, 50 / 7),
    "a hidden season": (figure_cases.season, 50.0),
    "slow regimes": (figure_cases.regime, 5.5),
    "inflation": (figure_cases.inflation, 18250.5),
    "Mine": (figure_cases.Mine, 3904.4),
    "Wear": (long_cases.Wear, 1.0),
    "Queue": (figure_cases.Queue, -0.801),
    "Lake": (figure_cases.Lake, None),
    "Invest": (figure_cases.Invest, 0.98),
    "Rebate": (figure_cases.Rebate, 4 * (5 - (43 / 30) ** 2)),
    "joint_orders": (problems.JointOrders, None),
    "joint_orders, 30 days": (partial(problems.JointOrders, days=30), None),
    "FewScenarios": (figure_cases.FewScenarios, None),
    "Wells, 4": (figure_cases.Wells, None),
    "Wells, 10 with 3 deep": (partial(figure_cases.Wells, 10, 3), None),
}
# name: (problem, what is known of its value)
MANY = {
    "supply_chain": (problems.SupplyChain, "–"),
    "Depot, 10 shops": (many_cases.Depot, f"at most {many_cases.Depot().bound():.3f}"),
    "Depot, 50 shops": (partial(many_cases.Depot, 50), f"at most {many_cases.Depot(50).bound():.3f}"),
    "Batteries": (many_cases.Batteries, "159.69"),
    "site": (problems.Site, "–"),
    "costly_hedge": (problems.CostlyHedge, "−0.12001"),
    "costly_hedge, 1 asset, aversion 1": (partial(problems.CostlyHedge, 1, aversion=1.0), "−0.023368"),
}
_DUAL = {5: (16.772, 16.88, 16.90), 10: (19.735, 20.344, 20.62), 20: (23.073, 24.339, 25.044)}
_LOST = {4: (4.872, 4.951, 5.024), 9: (7.229, 7.491, 7.676), 19: (9.648, 10.175, 10.574), 39: (11.948, 12.811, 13.487)}
# name: (problem, its best or best published cost)
FOREVER = {
    "reservoir, table": (problems.Reservoir, 119.167),
    "reservoir, cuts": (problems.Reservoir, 119.167),
    "growth": (problems.Growth, None),
    **{f"Engine, {discount}": (partial(forever_cases.Engine, discount), None) for discount in (0.95, 0.9999)},
    "PerpetualPut": (forever_cases.PerpetualPut, None),
    **{
        f"dual_sourcing, L = {lead}, c = {c}": (partial(problems.DualSourcing, lead, c), cost)
        for c, costs in _DUAL.items()
        for lead, cost in zip((2, 3, 4), costs)
    },
    **{
        f"lost_sales, L = {lead}, p = {p}": (partial(problems.LostSales, lead, p, forever=True), cost)
        for p, costs in _LOST.items()
        for lead, cost in zip((6, 8, 10), costs)
    },
    **{
        f"supply_chain, p = {p}": (partial(problems.SupplyChain, shortage=p, forever=True), cost)
        for p, cost in ((9, 10.734), (39, 13.910))
    },
}
FOREVER["100 queues"] = forever_cases.Queues, None
# name: (the start of the price column's name, hours known ahead)
MARKETS = {
    "Germany, 24 hours known": ("Deutschland", 24),
    "Germany, with solar panels": ("Deutschland", 24),
    "Germany": ("Deutschland", 0),
    "Belgium": ("Belgien", 0),
    "Denmark 2": ("Dänemark 2", 0),
    "Hungary": ("Ungarn", 0),
}
DEADLINES = {
    "3,000 steps": partial(problems.Tracking, steps=3000),
    "1,000 states": partial(problems.Tracking, dim=1000),
    "87,600 rows": lambda: problems.Battery(problems.battery.made_up_prices(87_600)),
    "Depot, 50 shops": partial(many_cases.Depot, 50),
    "site": problems.Site,
}
# The ten-minute tier: the paper's theorems, then one row for each headline claim.
QUICK = {
    "gradients": ["supply_chain"],
    "controller": ["battery"],
    "accuracy": ["deepshjb train", "tracking", "tracking, d = 10", "fbm_tracking, H = 1/16", "log_cost, λ = 10"],
    "traps": ["Orders, bounds of 1e9", "Reserve", "Reserve, lasting"],
    "figures": ["a hidden week", "Wear", "Rebate"],
    "stores": ["swing", "plant"],
    "networks": ["Network"],
    "choices": ["put", "TailHedge"],
    "many": ["supply_chain", "Batteries"],
    "forever": ["reservoir, table", "reservoir, cuts", "growth", "Engine, 0.9999", "PerpetualPut"],
    "markets": ["Germany, 24 hours known", "Germany"],
}
QUICK["forever"] += ["dual_sourcing, L = 3, c = 10", "lost_sales, L = 10, p = 9"]
