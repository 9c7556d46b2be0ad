"""A hierarchy, its inputs and the event that counts as failure."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

from ..adapters.connection import connection
from .event import Event
from .hierarchy import FidelityHierarchy
from .inputs import Inputs
from .limits import Thresholds, limits_of
from .model import Model, names_read


class Problem:
    """The event that any of a model's outputs reaches its threshold.

    Parameters
    ----------
    model : FidelityHierarchy, Model or callable
        A plain function takes one point of shape ``(d,)``.
    inputs : Inputs
        The distribution of the model's inputs.
    above, below : float, dict or list
        Give one, or both for a band that the outputs must stay within. A number applies to every
        output, a dict to the outputs that it names, and a list has a threshold for each output.
        The threshold itself counts as failure.

    Examples
    --------
    >>> import mfrare as mf
    >>> beam = mf.Model(lambda x: (x[0] / x[1], x[1] ** 0.5), outputs=["stress", "frequency"])
    >>> inputs = mf.Inputs.standard_normal(2)
    >>> mf.Problem(beam, inputs, above={"stress": 200}, below={"frequency": 12}).describe()
    'stress >= 200 or frequency <= 12'
    """

    def __init__(
        self,
        model: FidelityHierarchy | Model | Callable[..., Any],
        inputs: Inputs,
        *,
        above: Thresholds | None = None,
        below: Thresholds | None = None,
    ) -> None:
        if isinstance(model, list | tuple):
            raise TypeError("model is a list; wrap its levels in FidelityHierarchy([...])")
        if not isinstance(inputs, Inputs):
            raise TypeError(f"inputs must be an Inputs, not {type(inputs).__name__}; wrap it in Inputs(...)")
        self._hierarchy = model if isinstance(model, FidelityHierarchy) else FidelityHierarchy([model])
        for level in self._hierarchy:
            names, given = connection(level.function).names, names_read(level, inputs)
            if set(names) == set(given) and [*names] != [*given]:
                raise ValueError(f"inputs come in the order {given}, but the model takes {tuple(names)}")
        self._inputs = inputs
        limits = limits_of([level.outputs for level in self._hierarchy], above, below)
        self._event = Event.any_of(self._hierarchy, limits)
        self._given = deepcopy({"above": above, "below": below})

    @property
    def hierarchy(self) -> FidelityHierarchy:
        """The models; a single one is a hierarchy of length one."""
        return self._hierarchy

    @property
    def inputs(self) -> Inputs:
        """The distribution of the inputs."""
        return self._inputs

    @property
    def event(self) -> Event:
        """The solvers and limit states, as the methods read them."""
        return self._event

    @property
    def has_threshold(self) -> bool:
        """Whether one number sets the event: the same threshold for all outputs, or a band from −t to t."""
        limits = self._event.limits
        upper = {value for limit in limits if limit.side == "above" for value in limit.thresholds}
        lower = {value for limit in limits if limit.side == "below" for value in limit.thresholds}
        return len(upper | {-value for value in lower}) == 1

    @property
    def threshold(self) -> float:
        """The output at which failure begins. With several, it is 0, as the least margin fails below that."""
        return self._event.limits[0].thresholds[0] if self.has_threshold else 0.0

    @property
    def side(self) -> str:
        """``"above"`` or ``"below"``: the side of the threshold that fails."""
        return self._event.limits[0].side if self.has_threshold else "below"

    def describe(self) -> str:
        """Return the event in words, with the outputs' own names."""
        return " or ".join(limit.describe(self._hierarchy.finest.outputs) for limit in self._event.limits)

    def with_model(self, model: FidelityHierarchy | Model | Callable[..., Any]) -> "Problem":
        """Return the same event for another model or hierarchy."""
        return Problem(model, self._inputs, **self._given)

    def with_threshold(self, threshold: float) -> "Problem":
        """Return the same problem with another threshold; for a band from −t to t, with another t."""
        if not self.has_threshold:
            raise ValueError(f"the event {self.describe()} has no single threshold to change")
        moved: dict[str, Any] = {}
        for side, given in self._given.items():
            if given is not None:
                value = threshold if side == self.side else -threshold
                moved[side] = dict.fromkeys(given, value) if isinstance(given, dict) else value
        return Problem(self._hierarchy, self._inputs, **moved)

    def __repr__(self) -> str:
        if len(self._event.limits) == 1 and self._hierarchy.finest.outputs is None:
            return f"Problem({self._hierarchy}, {self._inputs}, {self.side}={self.threshold:g})"
        return f"Problem({self._hierarchy}, {self._inputs}, {self.describe()})"
