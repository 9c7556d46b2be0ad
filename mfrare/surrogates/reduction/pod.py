"""Reduced models that are built beforehand, from snapshots on a design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common import checks
from ...common.types import Array
from ...errors import ConvergenceError
from ..protocol import Surrogate
from ..samples import Samples
from .data_driven import FieldFit, field_reader
from .projection import System, as_system, batch_size, projected, state_shape
from .snapshots import snapshots, validated

_TOLERANCE = 1e-4


def pod_deim(
    system: Any,
    design: ArrayLike,
    *,
    modes: int | None = None,
    deim_modes: int | None = None,
    tolerance: float | None = None,
    states: ArrayLike | None = None,
    parameters: Sequence[str] | None = None,
    output: int | None = None,
    outputs: Sequence[str] | int | None = None,
    n_jobs: int | None = None,
    cost: float | None = None,
    name: str | None = None,
    on_error: str = "raise",
) -> Surrogate:
    """Reduce a nonlinear problem by POD and discrete empirical interpolation.

    The surrogate solves whole batches at once. A stationary one has a gradient, and the outputs of one in
    time are the history.

    Parameters
    ----------
    system : SemilinearSystem, TransientSystem, or pyMOR's StationaryModel or InstationaryModel
        A pyMOR model's nonlinear operators must implement ``restricted``. It is fastest if their
        parameters sit in the coefficients of a ``LincombOperator``.
    design : array_like
        The inputs of the snapshots, one a row. They should cover the failure region.
    modes, deim_modes : int, optional
        Sizes of the bases for the state and for the nonlinear term; the latter is twice the
        former by default. Snapshots of lower rank give smaller bases, as the surrogate's name shows.
    tolerance : float, optional
        In place of `modes`, keep singular values above this share of the snapshots' variation (1e-4).
    states : array_like, optional
        The snapshots, one for each row of `design`, if they are already known.
    parameters, output, outputs
        For a pyMOR model, as in `Model.from_pymor`.
    n_jobs : int, optional
        joblib workers for the snapshots.
    cost, name
        As for `Model`.
    on_error : {"raise", "failure", "safe"}
        What a solve means that does not converge, as for `Model`. Unless it raises, such a snapshot is
        left out.

    Returns
    -------
    Surrogate
        Its validation error is that of bases built without a fifth of the snapshots, on that fifth.
        If that is poor, it warns.

    Examples
    --------
    >>> import numpy as np
    >>> from mfrare import surrogates
    >>> loads = [(lambda x: x[:, 0], np.ones(3))]
    >>> def cubic(u, x, nodes):
    ...     return -(u**3)
    >>> system = surrogates.SemilinearSystem(np.diag([1.0, 2, 4]), cubic, np.ones(3), rhs=loads)
    >>> reduced = surrogates.pod_deim(system, np.linspace(1, 3, 10)[:, None])
    >>> reduced.validation_error < 1e-3
    True
    """
    system, options = as_system(system, parameters, output, outputs), {"cost": cost, "on_error": on_error}
    return _from_equations(system, design, modes, deim_modes, tolerance, states, n_jobs, name, options)


def pod(
    system: Any,
    design: ArrayLike | None = None,
    *,
    modes: int | None = None,
    tolerance: float | None = None,
    states: ArrayLike | None = None,
    parameters: Sequence[str] | None = None,
    output: Any = None,
    outputs: Sequence[str] | int | None = None,
    regressor: Any = None,
    n_jobs: int | None = None,
    cost: float | None = None,
    name: str | None = None,
    on_error: str = "raise",
) -> Surrogate:
    """Reduce an affine linear problem by POD alone, or a solver that is a black box from its fields.

    The other arguments are those of `pod_deim`.

    Parameters
    ----------
    system : system or Samples
        `Samples` hold a solver's whole field as each run's outputs, and need no `design`.
    output, outputs
        For `Samples`, as in `SemilinearSystem`, or the number of one entry. By default, the outputs are
        the whole field.
    regressor : scikit-learn regressor, optional
        For `Samples`, it fits the field's coefficients in place of `scattered_interpolant`.

    Examples
    --------
    >>> import numpy as np
    >>> from mfrare import surrogates
    >>> loads = [(lambda x: x[:, 0], np.ones(3))]
    >>> system = surrogates.SemilinearSystem(np.diag([1.0, 2, 4]), None, np.ones(3), rhs=loads)
    >>> surrogates.pod(system, [[1.0], [2.0], [3.0]])([[4.0]]).round(3).tolist()
    [7.0]
    """
    options = {"cost": cost, "on_error": on_error}
    if isinstance(system, Samples):
        if any(own is not None for own in (design, states, parameters)):
            raise ValueError(
                "Samples hold their own inputs and fields; leave out design, states and parameters"
            )
        return _from_fields(system, modes, tolerance, output, outputs, regressor, name, options)
    if design is None or regressor is not None:
        raise ValueError("a system takes a design and no regressor; only Samples are reduced by a data fit")
    if not (system := as_system(system, parameters, output, outputs)).is_linear:
        raise ValueError("system is not affine and linear; use pod_deim")
    return _from_equations(system, design, modes, None, tolerance, states, n_jobs, name, options)


def _from_equations(
    system: System,
    design: ArrayLike,
    modes: int | None,
    deim_modes: int | None,
    tolerance: float | None,
    given: ArrayLike | None,
    n_jobs: int | None,
    name: str | None,
    options: dict[str, Any],
) -> Surrogate:
    points = checks.finite_array("design", design, 2)
    checks.count("the number of rows of design", len(points), minimum=2)
    rank = len(points) * int(np.prod(state_shape(system)[:-1]))
    modes, tolerance = _checked_size(modes, tolerance, rank)
    deim_modes = None if deim_modes is None else checks.count("deim_modes", deim_modes, maximum=rank)
    system.check(points)
    x, states = snapshots(system, points, given, options["on_error"], n_jobs)
    reduced, label = projected(system, x, states, modes, deim_modes, tolerance)
    if np.isnan(reduced(x)).mean() > 0.5:
        raise ConvergenceError(
            f"{label} does not converge on its own snapshots; try more modes or deim_modes"
        )

    def from_rows(rows: Array) -> Any:
        return projected(system, x[rows], states[rows], modes, deim_modes, tolerance)[0]

    y = system.outputs_of(states, x)
    return Surrogate(
        reduced,
        outputs=system.outputs,
        gradient=reduced.gradient,
        vectorized=True,
        batch_size=batch_size(system.size),
        name=name or label,
        build_cost=len(points),
        runs=Samples(x, y, system.outputs) if np.isfinite(y).all() else None,
        **options,
        **validated(from_rows, x, y, name or label),
    )


def _from_fields(
    samples: Samples,
    modes: int | None,
    tolerance: float | None,
    output: Any,
    outputs: Any,
    regressor: Any,
    name: str | None,
    options: dict[str, Any],
) -> Surrogate:
    x, fields, reader = samples.x, samples.y, field_reader(samples, output, outputs)
    modes, tolerance = _checked_size(modes, tolerance, len(x))

    def from_rows(rows: Array | slice) -> FieldFit:
        return FieldFit.of(x[rows], fields[rows], reader, regressor, modes, tolerance)

    runs = Samples(x, reader.outputs_of(fields, x), reader.outputs) if reader else samples
    reduced = from_rows(slice(None))
    name = name or f"fitted POD({len(reduced.basis)})"
    return Surrogate(
        reduced,
        outputs=runs.outputs,
        vectorized=True,
        batch_size=batch_size(fields.shape[1]),
        name=name,
        build_cost=len(x),
        runs=runs,
        **options,
        **validated(from_rows, x, runs.y, name),
    )


def _checked_size(modes: int | None, tolerance: float | None, rank: int) -> tuple[int | None, float | None]:
    """Return the one of them that sets the basis's size, and None for the other."""
    if modes is None:
        return None, checks.number("tolerance", _TOLERANCE if tolerance is None else tolerance, 0, 1)
    if tolerance is not None:
        raise ValueError("give modes or tolerance, not both")
    return checks.count("modes", modes, maximum=rank), None
