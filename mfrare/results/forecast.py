"""What a smaller error would cost, from how each of its terms falls with the calls."""

from collections.abc import Mapping

import numpy as np
from scipy import optimize

# Each term falls as the cost to minus this power. Random calls give 1/2; an emulator learns faster.
_RANDOM = 0.5
_POWERS = {"emulator": 1.3, "drift": 1.3, "integration": 1.3, "gaps": 0.6}
# The forecast lies within this factor of the cost so far.
_FURTHEST = 1e9


def cost_factor(terms: Mapping[str, float], cv: float) -> float:
    """Return how many times the cost would bring an error of these terms to `cv`."""
    sizes, powers = np.array([(size, _POWERS.get(name, _RANDOM)) for name, size in terms.items()]).T

    def excess(log_factor: float) -> float:
        return float(np.linalg.norm(sizes * np.exp(-powers * log_factor))) - cv

    reach = np.log(_FURTHEST)
    if excess(reach) > 0 or excess(-reach) < 0:
        return _FURTHEST ** float(np.sign(excess(0)))
    return float(np.exp(optimize.brentq(excess, -reach, reach)))
