"""The gallery. Each problem's reference solution sits beside it, and the solver never imports either."""

from .ball import BallExample
from .battery import Battery
from .costly_hedge import CostlyHedge
from .double_well import DoubleWell
from .dual_sourcing import DualSourcing
from .execution import Execution
from .fbm_stopping import FbmStopping
from .fbm_tracking import FbmTracking
from .gas import Gas
from .growth import Growth
from .heat_pump import HeatPump
from .hedge import Hedge
from .hydrothermal import Hydrothermal
from .inventory import Inventory
from .joint_orders import JointOrders
from .log_cost import LogCost
from .lost_sales import LostSales
from .max_call import MaxCall
from .merton import Merton
from .plant import Plant
from .reservoir import Reservoir
from .retirement import Retirement
from .rough_put import RoughPut
from .site import Site
from .storage import Storage
from .supply_chain import SupplyChain
from .swing import Swing
from .tracking import Tracking
from .valley import Valley

__all__ = [
    "BallExample",
    "Battery",
    "CostlyHedge",
    "DoubleWell",
    "DualSourcing",
    "Execution",
    "FbmStopping",
    "FbmTracking",
    "Gas",
    "Growth",
    "HeatPump",
    "Hedge",
    "Hydrothermal",
    "Inventory",
    "JointOrders",
    "LogCost",
    "LostSales",
    "MaxCall",
    "Merton",
    "Plant",
    "Reservoir",
    "Retirement",
    "RoughPut",
    "Site",
    "Storage",
    "SupplyChain",
    "Swing",
    "Tracking",
    "Valley",
]
