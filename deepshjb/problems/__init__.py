"""The gallery. Each problem's reference solution sits beside it, and the solver never imports either."""

from .ball import BallExample
from .double_well import DoubleWell
from .execution import Execution
from .fbm_tracking import FbmTracking
from .log_cost import LogCost
from .storage import Storage
from .tracking import Tracking

__all__ = ["BallExample", "DoubleWell", "Execution", "FbmTracking", "LogCost", "Storage", "Tracking"]
