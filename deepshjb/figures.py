"""Numbers as people read them."""

import math


def with_error(mean: float, stderr: float) -> str:
    """The error to two digits, and the mean to the same place: 560 ± 100."""
    if not (math.isfinite(mean) and 0 < stderr < math.inf) or stderr < 1e-9 * abs(mean):
        return f"{mean:.7g} ± {0 if stderr < math.inf else stderr}"
    place = int(f"{stderr:.1e}".partition("e")[2]) - 1
    size = math.floor(math.log10(max(abs(mean), stderr)))
    if -5 < size < 10:
        return " ± ".join(f"{round(v, -place) + 0.0:.{max(-place, 0)}f}" for v in (mean, stderr))
    return f"({with_error(mean / 10.0**size, stderr / 10.0**size)})e{size}"
