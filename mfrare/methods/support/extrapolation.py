"""Whether an answer rests on a data fit where that had no data."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ...evaluation.reading import Reading
from .record import Record

# A point is beyond the data if it lies this share of their range outside it, since no design fills its box.
_BEYOND = 0.02
# That matters once such points hold this share of the probability.
_MATERIAL = 0.1


def extrapolation_doubts(finest: Sequence[Reading], record: Record) -> Iterator[str]:
    """Yield a warning for each finest model that is a fit, and whose failures lie outside its runs."""
    for reading in finest:
        if (distances := getattr(reading.runner.model.function, "beyond_the_data", None)) is None:
            continue
        if record.failures is not None:
            x, shares = (
                reading.space.physical(record.failures.u),
                special.softmax(record.failures.log_weights),
            )
        elif points := record.design_points:
            x, shares = np.array([own.physical for own in points]), np.array([own.share for own in points])
        else:
            continue
        if (share := shares @ (distances(reading.seen(x)) > _BEYOND)) > _MATERIAL:
            yield (
                f"The answer rests on the extrapolation of {reading.runner.name}: {share:.0%} of the "
                "failures lie outside the runs that it was fitted to. Add runs there, or make it a cheap "
                "level under your simulator."
            )
