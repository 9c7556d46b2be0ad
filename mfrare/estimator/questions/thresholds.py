"""What curves and quantiles share: their choice of method, and a threshold that moves."""

from ...methods.support.run import Run
from ..earlier.origins import Runs


def uses_the_loop(
    budget: float | None,
    target_cv: float | None,
    runs: Runs | None,
    batch: int,
    method: str,
    samples: int | None,
) -> bool:
    """Return whether the arguments select the loop of `estimate`, and refuse those that then have no use."""
    looped = budget is not None or target_cv is not None
    if looped and (samples is not None or method != "importance_sampling"):
        raise ValueError(
            "budget= or target_cv= selects the loop of estimate, so leave out method= and samples="
        )
    if not looped and (batch != 1 or runs is not None):
        raise ValueError(f"{'batch' if runs is None else 'runs'} has no use without budget= or target_cv=")
    if samples is not None and method.endswith("order"):
        raise ValueError(f"samples has no use in method {method!r}")
    return looped


def measure_from_zero(run: Run) -> None:
    """Have the levels give margins to a threshold of 0. Those to a far one would lose the outputs' digits."""
    run.free_threshold()
    run.space.threshold = 0.0
