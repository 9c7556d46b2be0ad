"""A user's problem as a question restates it: with evidence, or with one input that takes given values."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import stats

from ..common.types import Array
from .event import Event
from .inputs import Inputs
from .inputs.marginals import ScipyMarginal
from .problem import Problem

# The least and the greatest of an input's given values lie so many standard deviations out.
EDGE = 2.0
# Two inputs have the same distribution if their quantiles agree to this share.
_SAME = 1e-9


class Restated(Problem):
    """The `original` problem, with other `inputs` or a larger `event`.

    Attributes
    ----------
    of_solvers : sequence of Inputs
        Those that each solver takes.
    last : int or None
        An input that is to be the last coordinate of standard space.
    """

    def __init__(
        self,
        original: Problem,
        inputs: Inputs,
        event: Event,
        of_solvers: Sequence[Inputs],
        *,
        last: int | None = None,
        words: str = "",
    ) -> None:
        self._words = words or original.describe()
        self.original, self.of_solvers, self.last = original, of_solvers, last
        self._hierarchy, self._inputs, self._event = original.hierarchy, inputs, event

    @property
    def has_threshold(self) -> bool:
        """As for the original."""
        return self.original.has_threshold

    def describe(self) -> str:
        """Return the event in words, with any evidence."""
        return self._words


def solver_inputs(problem: Problem) -> Sequence[Inputs]:
    """Return those that each of a problem's solvers takes."""
    usual = [problem.inputs] * len(problem.event.solvers)
    return problem.of_solvers if isinstance(problem, Restated) else usual


def among(inputs: Inputs, others: Inputs) -> tuple[Array, Array]:
    """Return where the `others` stand among some `inputs` and their own constants, and those constants."""
    columns = inputs.dim + np.cumsum(~others.is_random) - 1
    for number in np.flatnonzero(others.is_random):
        if (name := others.names[number]) not in inputs.names:
            raise ValueError(
                f"the evidence has a random input {name!r} that the problem lacks; add it to the problem's"
            )
        columns[number] = inputs.names.index(name)
    constants = others.to_physical(np.zeros(others.dim))[~others.is_random]
    # Points at which the others alone vary show their dependence too.
    u, trial = np.zeros((3, inputs.dim + len(constants))), np.cos(np.arange(3 * others.dim)).reshape(3, -1)
    u[:, columns] = trial
    x = np.hstack([inputs.to_physical(u[:, : inputs.dim]), np.tile(constants, (3, 1))])
    if (differs := ~np.isclose(x[:, columns], others.to_physical(trial), rtol=_SAME, atol=0)).any():
        raise ValueError(
            f"the evidence gives {others.names[differs.any(axis=0).argmax()]!r} another distribution than "
            "the problem does. Make it a constant, or give the problem one input for each occasion."
        )
    return columns, constants


def over_values(problem: Problem, name: str, values: Array) -> Restated:
    """Return the problem in which an input spans these values, in their logarithm if all are positive."""
    if name not in problem.inputs.names:
        raise ValueError(f"there is no input {name!r} among {problem.inputs!r}")
    column, mapping = problem.inputs.names.index(name), problem.inputs.standard_map
    if name in problem.inputs.discrete:
        raise ValueError(f"{name!r} is discrete, so it has no curve; estimate at each of its values")
    factor = (
        np.eye(1, mapping.dim, column)[0]
        if mapping.factor is None
        else mapping.factor @ mapping.factor[column]
    )
    if (
        mapping.copula
        or np.count_nonzero(factor) > 1
        or any(own.column == column for own in mapping.dependents)
    ):
        raise ValueError(
            f"{name!r} depends on other inputs. Give it a distribution of its own, and make them "
            "Conditional on it."
        )
    is_own = np.arange(mapping.dim) == column
    groups = [(marginal, mask & ~is_own) for marginal, mask in mapping.groups if (mask & ~is_own).any()]
    location, scale = values.min() + np.ptp(values) / 2, np.ptp(values) / (2 * EDGE)
    if values.min() > 0:
        low, high = np.log([values.min(), values.max()])
        spanning = stats.lognorm((high - low) / (2 * EDGE), scale=np.exp((low + high) / 2))
        groups, location, scale = [*groups, (ScipyMarginal(spanning), is_own)], 0.0, 1.0
    mapping = replace(
        mapping,
        location=np.where(is_own, location, mapping.location),
        scale=np.where(is_own, scale, mapping.scale),
        groups=groups,
    )
    inputs = copy(problem.inputs)
    inputs.standard_map = replace(mapping, median=mapping.to_physical(np.zeros(mapping.dim)))
    return Restated(problem, inputs, problem.event, [inputs] * len(problem.event.solvers), last=column)
