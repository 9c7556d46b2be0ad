"""A reduced model of a solver that is a black box: POD of its fields, and a fit of their coefficients."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse

from ...common import checks
from ...common.types import Array
from .. import datafit
from ..samples import Samples
from .bases import pod_options, relative_cut
from .semilinear import SemilinearSystem


@dataclass(frozen=True)
class FieldFit:
    """The fitted `coefficients` of a field in a `basis`, and what a `reader` takes from it, if any."""

    coefficients: Any
    basis: Array
    reader: SemilinearSystem | None

    @classmethod
    def of(
        cls,
        x: Array,
        fields: Array,
        reader: SemilinearSystem | None,
        regressor: Any,
        modes: int | None,
        tolerance: float | None,
    ) -> "FieldFit":
        """Build it by pyMOR's data-driven reductor. Its own model would take one input at a time."""
        from pymor.parameters.base import Mu
        from pymor.reductors.data_driven import DataDrivenPODReductor
        from pymor.vectorarrays.numpy import NumpyVectorSpace

        from ...adapters.pymor import quiet

        fit = _DataFit(regressor)
        with quiet():
            reductor = DataDrivenPODReductor(
                [Mu(x=point) for point in x],
                NumpyVectorSpace.from_numpy(fields.T),
                regressor=fit,
                pod_params=pod_options(modes, relative_cut(fields, tolerance)),
            )
            reductor.reduce()
        return cls(fit.predict, reductor.reduced_basis.to_numpy().T, reader)

    def __call__(self, x: Array) -> Array:
        """Return the outputs."""
        fields = self.coefficients(x) @ self.basis
        return self.reader.outputs_of(fields, x) if self.reader else fields

    def beyond_the_data(self, x: Array) -> Array:
        """Return how far each point lies outside the training box, as a share of its width."""
        return self.coefficients.beyond_the_data(x)


def field_reader(samples: Samples, output: Any, outputs: Any) -> SemilinearSystem | None:
    """Return a system that has this `output` of the samples' fields, or None if all of a field is wanted."""
    if samples.y.ndim < 2:
        raise ValueError("samples must hold a field for each run; for a single output, use a data fit")
    if output is None:
        return None
    size = samples.y.shape[1]
    if isinstance(output, Integral):
        output = np.eye(1, size, checks.count("output", output, 0, size - 1))[0]
    return SemilinearSystem(sparse.eye_array(size), None, output, outputs=outputs)


class _DataFit:
    """One of our data fits as pyMOR's regressor, so that it scales and extrapolates as they all do."""

    def __init__(self, regressor: Any) -> None:
        self._regressor = regressor

    def fit(self, x: Array, coefficients: Array) -> Self:
        samples = Samples(x, coefficients)
        if self._regressor is None:
            self.predict = datafit.scattered_interpolant(samples).function
        else:
            self.predict = datafit.regressor(samples, self._regressor).function
        return self
