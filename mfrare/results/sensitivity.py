"""Which inputs matter to a failure probability, from weighted samples of failure."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..common.types import Array
from ..problem.inputs import Inputs
from ..sampling.gaussian import Gaussian

# Fewer effective failures than this say too little of the sensitivities.
_FEWEST_EFFECTIVE = 30
# In standard errors. The greatest of a few hundred slopes that are all zero stays below this.
_CLEAR = 3.5


@dataclass(frozen=True)
class Sensitivity:
    """How the failure probability P moves with one input's distribution.

    Attributes
    ----------
    mean, sd : float
        d log P / d log θ, for θ the input's mean or its standard deviation, while the other stays.
        A value of −20 means that 1% more lowers P by about 20%.
    shift : float
        The change in log P for each standard deviation by which the mean moves. Unlike `mean`, it
        does not depend on where the input has its zero.
    mean_error, sd_error, shift_error : float
        Their standard errors, from sampling and from any emulator.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=5)
    >>> round(mf.estimate(problem, budget=20, rng=0).sensitivities["x1"].shift)
    3
    """

    mean: float
    sd: float
    shift: float
    mean_error: float
    sd_error: float
    shift_error: float

    @property
    def size(self) -> float:
        """One figure by which to rank the inputs: the length of (`shift`, `sd`)."""
        return float(np.hypot(self.shift, self.sd))

    @property
    def is_clear(self) -> bool:
        """Whether it differs from zero by more than chance explains among many inputs."""
        return abs(self.shift) > _CLEAR * self.shift_error or abs(self.sd) > _CLEAR * self.sd_error


def sensitivities(inputs: Inputs, u: Array, x: Array, shares: Array, doubt: float) -> dict[str, Sensitivity]:
    """Average each input's scores over failures, which gives the derivatives of log P.

    If they are an emulator's, a standard error of that would change log P by the `doubt`. Were all of this to
    come from errors in its slopes, each input would have an equal part in it.
    """
    if shares @ shares > 1 / _FEWEST_EFFECTIVE:
        return {}
    found: dict[int, Sensitivity] = {}
    for columns, own in inputs.standard_map.scores(u, x):
        (shift, shift_error), (sd, sd_error) = _average(own.by_shift, shares), _average(own.by_spread, shares)
        shift_error, sd_error = np.hypot([shift_error, sd_error], doubt / np.sqrt(inputs.is_random.sum()))
        mean, mean_error = shift * own.mean_over_sd, shift_error * np.abs(own.mean_over_sd)
        rows = np.column_stack([mean, sd, shift, mean_error, sd_error, shift_error]).tolist()
        found |= {column: Sensitivity(*row) for column, row in zip(columns.tolist(), rows, strict=True)}
    return {inputs.names[column]: found[column] for column in sorted(found)}


def importance_along(inputs: Inputs, direction: Array) -> dict[str, float]:
    """Return each input's part in a direction among the random inputs' standard variables."""
    full = np.zeros(inputs.dim)
    full[inputs.is_random] = direction
    return dict(zip(inputs.names, inputs.standard_map.importance(full).tolist(), strict=True))


def importance_in(inputs: Inputs, failures: Gaussian) -> dict[str, float]:
    """Return each input's part in failure, given a Gaussian that was fitted to the failures."""
    # Failures on both sides of the origin show as a wide direction, not as a shifted mean.
    sizes = np.array([failures.mean @ failures.mean, *np.maximum(failures.variances - 1, 0)])
    parts = [[*importance_along(inputs, own).values()] for own in (failures.mean, *failures.directions)]
    return dict(zip(inputs.names, (special.softmax(np.log(sizes + 1e-300)) @ parts).tolist(), strict=True))


def _average(scores: Array, shares: Array) -> tuple[Array, Array]:
    mean = shares @ scores
    return mean, np.sqrt(shares**2 @ (scores - mean) ** 2)
