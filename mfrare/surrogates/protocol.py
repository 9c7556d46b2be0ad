"""What a surrogate and its builder are, and how installed builders are found."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..common.types import Array
from ..problem.model import Model
from ..problem.registry import load_entry, registered
from .samples import Samples

GROUP = "mfrare.surrogates"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Surrogate(Model):
    """A `Model` that was built from runs of another; its `build_cost` counts them.

    Attributes
    ----------
    validation_error : float
        Root-mean-square error, in the output's units, on runs that were held out of the fit.
    validation_errors : tuple of float
        The same for each output by itself, which is the one to read if their units differ.
    runs : Samples or None
        The runs that it was built from. `estimate` learns from them too, if the finest level repeats them.
    """

    validation_error: float = math.nan
    validation_errors: tuple[float, ...] = ()
    runs: Samples | None = None

    def __repr__(self) -> str:
        return (
            f"Surrogate({self.name!r}, validation_error={self.validation_error:.3g}, "
            f"build_cost={self.build_cost:g}, cost={self.cost})"
        )


def validation_errors(errors: Array) -> dict[str, Any]:
    """Return a surrogate's two fields, given its errors with a row for each run that was held out."""
    squares = np.mean(errors.reshape(len(errors), -1) ** 2, axis=0)
    return {
        "validation_error": float(np.sqrt(squares.mean())),
        "validation_errors": tuple(np.sqrt(squares).tolist()),
    }


class Builder(Protocol):
    """What the entry-point group ``mfrare.surrogates`` holds."""

    def __call__(self, source: Any, /, **options: Any) -> Model:
        """Return a model, preferably a `Surrogate`, of the output behind `source`.

        A data fit's `source` is a `Samples`; a reduced model's is the system to reduce.
        """


def builders() -> list[str]:
    """Return the names of the installed builders.

    Examples
    --------
    >>> from mfrare import surrogates
    >>> "pod_deim" in surrogates.builders()
    True
    """
    return registered(GROUP)


def build(builder: str, source: Any, /, **options: Any) -> Model:
    """Call the installed builder of this name with `source` and `options`.

    Examples
    --------
    >>> from mfrare import surrogates
    >>> x = surrogates.grid_design([(0, 1), (0, 2)], 5)
    >>> runs = surrogates.Samples(x, x[:, 0] + 2 * x[:, 1])
    >>> surrogates.build("grid_interpolant", runs).build_cost
    25
    """
    model = load_entry(GROUP, builder)(source, **options)
    if not isinstance(model, Model):
        raise TypeError(f"builder {builder!r} returned {type(model).__name__}, not a Model")
    return model
