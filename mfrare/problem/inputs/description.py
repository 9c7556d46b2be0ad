"""The inputs in words and a few numbers, for the record of a run."""

import math
import string
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

import numpy as np

from .joint import Inputs
from .marginals import ScipyMarginal

# Nobody reads more rows than this, and each may take a quadrature.
_MOST_ROWS = 200
# So many nodes give the moments of a law that has no formula for them.
_NODES = 13
# Correlations under this are rounding.
_UNCORRELATED = 1e-9
# What SciPy calls a family that was given no name, and better words for the commonest of those.
_UNNAMED = "Distribution"
_IN_WORDS = {"rv_histogram": "histogram", "rv_sample": "table of values"}


@dataclass(frozen=True)
class InputRow:
    """One input, or `count` numbered neighbours that share a distribution. Unknown moments are NaN."""

    name: str
    count: int
    distribution: str
    mean: float
    sd: float


def input_rows(inputs: Inputs) -> tuple[InputRow, ...]:
    """Describe the inputs in order; if they are of very many kinds, only the first of them."""
    return tuple(islice(_rows(inputs), _MOST_ROWS))


def dependence(inputs: Inputs) -> str:
    """Return a sentence on how the inputs depend on each other."""
    mapping = inputs.standard_map
    if mapping.copula:
        return "The inputs are joined by a copula from OpenTURNS."
    if mapping.factor is None:
        return (
            "Apart from the conditional ones, the inputs are independent."
            if mapping.dependents
            else "The inputs are independent."
        )
    correlation = np.triu(mapping.factor @ mapping.factor.T, 1)
    pairs = np.argwhere(np.abs(correlation) > _UNCORRELATED)
    listed = [
        f"{correlation[i, j]:.3g} between {inputs.names[i]} and {inputs.names[j]}"
        for i, j in pairs[:_MOST_ROWS]
    ]
    if len(pairs) > _MOST_ROWS:
        listed.append(f"those of {len(pairs) - _MOST_ROWS:,} more pairs")
    return f"The inputs are joined by a Gaussian copula. Its own correlations are {', '.join(listed) or '0'}."


def _rows(inputs: Inputs) -> Iterator[InputRow]:
    mapping = inputs.standard_map
    # Each input's kind: the number of its group of marginals, or minus 1 if it is normal or constant.
    groups = np.full(inputs.dim, -1)
    for number, (_, columns) in enumerate(mapping.groups):
        groups[columns] = number
    parents = {own.column: ", ".join(inputs.names[i] for i in own.parents) for own in mapping.dependents}

    def kind(column: int) -> tuple[Any, ...]:
        # Only numbered names, such as x1 to x100, can be told from the first and the last.
        label = column if column in parents else inputs.names[column].rstrip(string.digits)
        return groups[column], mapping.location[column], mapping.scale[column], label

    for (group, location, scale, _), alike in groupby(range(inputs.dim), kind):
        first, *others = alike
        name = f"{inputs.names[first]} to {inputs.names[others[-1]]}" if others else inputs.names[first]
        if first in parents:
            family = _family(mapping.marginal(first).distribution).partition("(")[0]
            yield InputRow(name, 1, f"{family}, given {parents[first]}", math.nan, math.nan)
        elif group < 0:
            yield InputRow(
                name, 1 + len(others), "normal" if scale else "constant", float(location), float(scale)
            )
        else:
            marginal = mapping.groups[group][0]
            yield InputRow(name, 1 + len(others), _family(marginal.distribution), *_moments(marginal))


def _family(distribution: Any) -> str:
    """Return a distribution much as it would be written in code."""
    if hasattr(distribution, "dist"):  # a frozen one
        arguments = [
            *map(_figure, distribution.args),
            *(f"{k}={_figure(v)}" for k, v in distribution.kwds.items()),
        ]
        family = distribution.dist
        name = type(family).__name__ if family.name == _UNNAMED else family.name
        return (
            f"{_IN_WORDS.get(name, name)}({', '.join(arguments)})" if arguments else _IN_WORDS.get(name, name)
        )
    has_words = type(distribution).__str__ is not object.__str__
    return f"{distribution!s:.200}" if has_words else type(distribution).__name__


def _figure(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else f"{value!s:.40}"


def _moments(marginal: ScipyMarginal) -> tuple[float, float]:
    distribution = marginal.distribution
    family = type(getattr(distribution, "dist", distribution))
    if not family.__module__.startswith(("scipy.", "mfrare.")):  # a quadrature would take seconds
        return math.nan, math.nan
    if marginal.solves_for_quantiles and marginal.lacks("_stats"):  # so would SciPy's
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        x = marginal.to_physical(nodes)
        return float(np.average(x, weights=weights)), float(np.sqrt(np.cov(x, aweights=weights, ddof=0)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spread = distribution.std if hasattr(distribution, "std") else distribution.standard_deviation
            return float(distribution.mean()), float(spread())
    except Exception:  # a distribution need not have moments, and this must not cost the run
        return math.nan, math.nan
