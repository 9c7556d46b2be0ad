"""What has been observed of the very structure whose failure is in question."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from ..common import checks
from ..common.outputs import output_count, output_labels, output_names
from .event import Event, Gate
from .hierarchy import FidelityHierarchy
from .inputs import Inputs
from .limits import Limit
from .model import Model
from .problem import Problem
from .restated import Restated, among


@dataclass(frozen=True)
class Survived:
    """The evidence that the event of a `problem` did not happen, as under a proof load.

    Its inputs go by their names. Each is either one of the main problem's, with the same distribution,
    or a constant, as the load then is.

    Examples
    --------
    >>> import mfrare as mf
    >>> inputs = mf.Inputs.standard_normal(2)
    >>> proof = mf.Survived(mf.Problem(lambda x: x[0], inputs, above=1))
    >>> result = mf.estimate(mf.Problem(sum, inputs, above=4), given=[proof], budget=30, rng=0)
    >>> print(f"{result.probability:.0e}")
    1e-04
    """

    problem: Problem

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise TypeError(f"Survived takes a Problem, not {type(self.problem).__name__}")


@dataclass(frozen=True)
class Measured:
    """The evidence that a model's output was measured, with a normal error.

    Parameters
    ----------
    model : FidelityHierarchy, Model or callable
        If it is the problem's own, the two share their runs.
    value, sd : float
        What was measured, and the standard deviation of its error. Include that of the model itself.
    output : str or int, optional
        The output's name or position, if the model has several.
    inputs : Inputs, optional
        Those of the model, if some were known constants at the time; as for `Survived`.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=4)
    >>> reading = mf.Measured(lambda x: x[0], 1.0, sd=0.5)
    >>> print(f"{mf.estimate(problem, given=[reading], budget=30, rng=0).probability:.0e}")
    2e-03
    """

    model: FidelityHierarchy | Model | Callable[..., Any]
    value: float
    sd: float
    _: KW_ONLY
    output: str | int | None = None
    inputs: Inputs | None = None

    def __post_init__(self) -> None:
        checks.number("value", self.value)
        checks.number("sd", self.sd, above=0)


class Observation(NamedTuple):
    """One piece of evidence, in `words`, with the `gate` over its limit states.

    That of a measurement has one, whose margin is the output less the value. Otherwise `sd` is 0.
    """

    words: str
    gate: Gate
    sd: float


class _Part(NamedTuple):
    words: str
    event: Event
    inputs: Inputs
    sd: float = 0.0


def with_evidence(problem: Problem, given: Any) -> tuple[Restated, tuple[Observation, ...]]:
    """Return a problem that also has the evidence's limit states, though they are no part of its gate."""
    given = [given] if isinstance(given, Survived | Measured) else given
    if not isinstance(given, list | tuple) or not all(isinstance(own, Survived | Measured) for own in given):
        raise TypeError(f"given must be a list of Survived and Measured, not {given!r:.80}")
    parts = [_Part("", problem.event, problem.inputs), *(_part(own, problem.inputs) for own in given)]
    # A solver's runs are shared only if it gets the same inputs.
    views = [tuple(own.tolist() for own in among(problem.inputs, part.inputs)) for part in parts]
    named = {f"evidence {i}" if i else "": part.event for i, part in enumerate(parts)}
    joined = Event.joined(named, 1, views)
    gates = [own for own in joined.gate.parts if isinstance(own, Gate)]
    names = [own.name for own in problem.event.solvers]
    solvers = [own._replace(name=name) for own, name in zip(joined.solvers, names, strict=False)]
    event = Event((*solvers, *joined.solvers[len(names) :]), joined.limits, joined.owners, gates[0])
    of_solvers = [
        next(part.inputs for part, gate in zip(parts, gates, strict=True) if own.limits[0] in gate.limits())
        for own in event.solvers
    ]
    observations = tuple(map(_observation, parts[1:], gates[1:]))
    words = f"{problem.describe()}, given {_listed(observations)}"
    return Restated(problem, problem.inputs, event, of_solvers, words=words), observations


def _part(evidence: Survived | Measured, inputs: Inputs) -> _Part:
    if isinstance(evidence, Survived):
        return _Part(
            f"survival of ({evidence.problem.describe()})", evidence.problem.event, evidence.problem.inputs
        )
    inputs, output = evidence.inputs or inputs, evidence.output
    hierarchy = Problem(evidence.model, inputs, below=evidence.value).hierarchy
    outputs = hierarchy.finest.outputs
    choices: list[str | int] = [*(output_names(outputs) or range(output_count(outputs)))]
    if isinstance(output, int) and 0 <= output < len(choices):
        output = choices[output]
    if output not in (choices if len(choices) > 1 else [None, *choices]):
        raise ValueError(f"Measured needs output= to be one of {choices!r:.200}, not {output!r}")
    entry = choices[0] if output is None else output
    limit = Limit(None if outputs is None else (entry,), "below", (float(evidence.value),))
    words = f"{output_labels(outputs)[choices.index(entry)]} = {evidence.value:.6g} ± {evidence.sd:.3g}"
    return _Part(words, Event.any_of(hierarchy, [limit]), inputs, float(evidence.sd))


def _observation(part: _Part, gate: Gate) -> Observation:
    return Observation(part.words, gate, part.sd)


def _listed(observations: Sequence[Observation]) -> str:
    return " and ".join(own.words for own in observations)
