"""The gallery. Each problem's reference solution sits beside it, and the solver never imports either."""

from .ball import BallExample
from .battery import Battery
from .double_well import DoubleWell
from .execution import Execution
from .fbm_tracking import FbmTracking
from .gas import Gas
from .hedge import Hedge
from .hydrothermal import Hydrothermal
from .inventory import Inventory
from .log_cost import LogCost
from .lost_sales import LostSales
from .merton import Merton
from .plant import Plant
from .storage import Storage
from .swing import Swing
from .tracking import Tracking
from .valley import Valley

__all__ = [
    "BallExample",
    "Battery",
    "DoubleWell",
    "Execution",
    "FbmTracking",
    "Gas",
    "Hedge",
    "Hydrothermal",
    "Inventory",
    "LogCost",
    "LostSales",
    "Merton",
    "Plant",
    "Storage",
    "Swing",
    "Tracking",
    "Valley",
]
