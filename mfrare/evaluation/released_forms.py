"""How mfrare's own classes, functions and objects look to a fingerprint: now, and in earlier releases.

Now they count by their names, wherever they are defined. Earlier releases counted a function's module too,
and some names and attributes have changed since. Each has a `Form` that takes those changes back, so that
the calls and studies that it saved are still found. The tables go by names, so no move affects them.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..adapters.command import Command
from ..problem.hierarchy import FidelityHierarchy
from ..problem.inputs import Inputs
from ..problem.inputs.fields import KarhunenLoeve
from ..problem.inputs.marginals import ScipyMarginal
from ..problem.model import Model
from ..problem.problem import Problem

# An object's attributes, in order.
State = dict[str, Any]

_PUBLIC_MODULES = ("mfrare", "mfrare.rates", "mfrare.study", "mfrare.surrogates")


def is_own(module_name: str | None) -> bool:
    """Whether a module is mfrare's. The built-in problems count as a user's."""
    package, _, rest = (module_name or "").partition(".")
    return package == "mfrare" and not rest.startswith("hierarchies")


def _own_name(own: Any) -> tuple[str, str]:
    """Name the class or function that is, or contains, `own`; and return the rest of its qualified name.

    A public one is named as users import it, as in ``mfrare.study.run``. Any other has its bare name.
    """
    name, dot, rest = own.__qualname__.partition(".")
    for module in _PUBLIC_MODULES:
        if getattr(vars(sys.modules[module]).get(name), "__module__", None) == own.__module__:
            return f"{module}.{name}", dot + rest
    return name, dot + rest


class Form:
    """The present form, in which calls and studies are saved."""

    def class_name(self, own: type) -> str:
        """Return what stands for one of mfrare's classes."""
        return "".join(_own_name(own))

    def function_name(self, own: Callable[..., Any]) -> tuple[str, str]:
        """Return what stands for the module and the name of one of mfrare's functions."""
        return "mfrare", "".join(_own_name(own))

    def state(self, value: Any, state: State) -> State:
        """Return what stands for any object's attributes, but for those that change no value."""
        if isinstance(value, FidelityHierarchy):
            return _without(state, "_meshes")
        if isinstance(value, KarhunenLoeve) and "_nodes" in state:  # its modes follow from them
            return _without(state, "points")
        if not isinstance(value, Model):
            return state
        return _without(state, "thread_safe", "runs", *["reads"] * (value.reads is None))

    def parts(self, value: Any) -> Any:
        """Return what an object says decides its values."""
        return value.fingerprint_parts()


@dataclass(frozen=True)
class _Released(Form):
    """A release's `modules` for functions and methods, its other `names`, and its attributes."""

    modules: Mapping[str, str]
    names: Mapping[str, str]
    attributes: Callable[[Any, State], State] | None = None

    def class_name(self, own: type) -> str:
        return self._renamed(own.__qualname__)

    def function_name(self, own: Any) -> tuple[str, str]:
        module = self.modules.get(name := _own_name(own)[0])
        if not module and name.startswith("mfrare."):  # a public name that came after the release
            return super().function_name(own)
        return f"mfrare.{module}" if module else own.__module__, self._renamed(own.__qualname__)

    def state(self, value: Any, state: State) -> State:
        state = super().state(value, state)
        return self.attributes(value, state) if self.attributes else state

    def parts(self, value: Any) -> Any:
        return value.fingerprint_parts(released=True) if isinstance(value, Command) else super().parts(value)

    def _renamed(self, name: str) -> str:
        for new, old in self.names.items():
            if name == new or name.startswith(f"{new}."):
                return old + name.removeprefix(new)
        return name


# Where the second release defined the functions that a model or a study can hold, or their classes.
_SECOND_MODULES = {
    "mfrare.Curve": "results.curves",
    "mfrare.Design": "results.design",
    "mfrare.FidelityHierarchy": "problem.hierarchy",
    "mfrare.Inputs": "problem.inputs",
    "mfrare.KarhunenLoeve": "problem.fields",
    "mfrare.Model": "problem.model",
    "mfrare.Problem": "problem.problem",
    "mfrare.Provenance": "results.provenance",
    "mfrare.Quantile": "results.curves",
    "mfrare.Result": "results.result",
    "mfrare.System": "problem.system",
    "mfrare.check_gradient": "study.gradient_check",
    "mfrare.cross_entropy": "methods.mfce",
    "mfrare.design": "estimator.design.stages",
    "mfrare.distribution": "problem.families",
    "mfrare.estimate": "estimator.estimate",
    "mfrare.exceedance_curve": "estimator.curve",
    "mfrare.form": "methods.form",
    "mfrare.ice": "methods.ice",
    "mfrare.icered": "methods.ice",
    "mfrare.lais": "methods.lais",
    "mfrare.ldt_path": "methods.ldt_path",
    "mfrare.load_problem": "problem.registry",
    "mfrare.lsis": "methods.lais",
    "mfrare.mfce": "methods.mfce",
    "mfrare.monte_carlo": "methods.monte_carlo",
    "mfrare.quantile": "estimator.quantile",
    "mfrare.rein": "methods.rein",
    "mfrare.sorm": "methods.sorm",
    "mfrare.subset_simulation": "methods.subset_simulation",
    "mfrare.surrogates.Builder": "surrogates.protocol",
    "mfrare.surrogates.Samples": "surrogates.samples",
    "mfrare.surrogates.SemilinearSystem": "surrogates.semilinear",
    "mfrare.surrogates.build": "surrogates.protocol",
    "mfrare.surrogates.builders": "surrogates.protocol",
    "mfrare.surrogates.data_fit": "surrogates.datafit",
    "mfrare.surrogates.failure_design": "surrogates.designs",
    "mfrare.surrogates.grid_design": "surrogates.designs",
    "mfrare.surrogates.grid_interpolant": "surrogates.datafit",
    "mfrare.surrogates.pod": "surrogates.pod",
    "mfrare.surrogates.pod_deim": "surrogates.pod",
    "mfrare.surrogates.read_samples": "surrogates.tables",
    "mfrare.surrogates.regressor": "surrogates.datafit",
    "mfrare.surrogates.scattered_interpolant": "surrogates.datafit",
    "mfrare.surrogates.sobol_design": "surrogates.designs",
    "mfrare.rates.RateFunction": "ldt.rates",
    "mfrare.rates.optimise": "methods.rate_optimum",
    "mfrare.study.Study": "study.table",
    "mfrare.study.run": "study.runs",
    "AffineSum": "surrogates.semilinear",
    "Continuous": "adapters.openturns",
    "Deferred": "adapters.factory",
    "JaxFunction": "adapters.jax",
    "ReducedSystem": "surrogates.reduced",
    "StandardMap": "problem.standard_map",
    "_margin": "problem.system",
}
_SECOND_NAMES = {"AffineSum": "Affine", "ScipyMarginal": "Quantile"}

_FIRST_MODULES = _SECOND_MODULES | {
    "mfrare.estimate": "methods.estimate",
    "mfrare.exceedance_curve": "methods.exceedance",
    "mfrare.quantile": "methods.quantile",
}
_FIRST_NAMES = _SECOND_NAMES | {
    "SemilinearSystem.sampled_term.<locals>": "SemilinearSystem._sampled_term.<locals>"
}
# Attributes that came after the first release, with the values at which they change nothing.
_ADDED: dict[str, State] = {
    "Model": {"outputs": None},
    "Samples": {"outputs": None},
    "SemilinearSystem": {"outputs": None, "output_shape": ()},
    "ReducedSystem": {"_shape": ()},
}
_RENAMED = {
    "SemilinearSystem": {"operator": "_operator", "rhs": "_rhs", "is_linear": "_linear", "output": "_output"},
}


def _first_attributes(value: Any, state: State) -> State:
    """Return the attributes that an object had in the first release. A user's own all stay.

    An object that uses a later feature keeps the attribute for it, and so matches nothing saved then.
    """
    for kind in type(value).__mro__:
        if not is_own(kind.__module__):
            continue
        added, renamed = _ADDED.get(kind.__name__, {}), _RENAMED.get(kind.__name__, {})
        state = {
            renamed.get(name, name): held
            for name, held in state.items()
            if not (name in added and repr(held) == repr(added[name]))
        }
        if kind.__name__ in _REBUILT:
            with suppress(AttributeError, KeyError):  # a user's subclass may never have set the attributes
                state = _REBUILT[kind.__name__](value, state)
    return state


def _inputs(inputs: Inputs, state: State) -> State:
    mapping = inputs.standard_map
    if not mapping.has_formula:
        return state
    return {
        "_names": inputs.names,
        "_groups": mapping.groups,
        "_location": mapping.location,
        "_scale": mapping.scale,
        "_discrete": inputs.discrete,
        "_rescaled": bool(mapping.location.any() or (mapping.scale != 1).any()),
        "_factor": mapping.factor,
    } | _without(state, "standard_map")


def _marginal(marginal: ScipyMarginal, state: State) -> State:
    return {f"_{name}" if name in ("ppf", "isf", "cdf", "sf") else name: held for name, held in state.items()}


def _problem(problem: Problem, state: State) -> State:
    if len(problem.event.limits) > 1 or problem.hierarchy.finest.outputs is not None:
        return state
    return _without(state, "_event", "_given") | {"_side": problem.side, "_threshold": problem.threshold}


def _field(field: KarhunenLoeve, state: State) -> State:
    kept = {name: state[name] for name in ("modes", "eigenvalues", "mean", "explained_variance", "_weights")}
    return kept | _without(state, "_nodes", "_mean", "_covariance", "projector", "_extension")


def _without(state: State, *names: str) -> State:
    return {name: held for name, held in state.items() if name not in names}


_REBUILT: dict[str, Callable[[Any, State], State]] = {
    "Inputs": _inputs,
    "ScipyMarginal": _marginal,
    "Problem": _problem,
    "KarhunenLoeve": _field,
    "Surrogate": lambda _, state: _without(state, "validation_errors"),
}

PRESENT = Form()
# Nothing that a model can hold has changed since the third release.
THIRD_RELEASE = PRESENT
SECOND_RELEASE = _Released(_SECOND_MODULES, _SECOND_NAMES)
FIRST_RELEASE = _Released(_FIRST_MODULES, _FIRST_NAMES, _first_attributes)
# Saved calls and studies are sought in this order.
FORMS = (PRESENT, SECOND_RELEASE, FIRST_RELEASE)
