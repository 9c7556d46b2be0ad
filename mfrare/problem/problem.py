"""A hierarchy, its inputs and the event that counts as failure."""

from collections.abc import Callable
from typing import Any

from .. import _checks
from ..adapters.command import Command
from .hierarchy import FidelityHierarchy
from .inputs import Inputs
from .model import Model


class Problem:
    """The event that a model's output reaches a threshold.

    Parameters
    ----------
    model : FidelityHierarchy, Model or callable
        A plain function takes one point of shape ``(d,)``.
    inputs : Inputs
        The distribution of the model's inputs.
    above, below : float
        Give exactly one. The threshold itself counts as failure.
    """

    def __init__(
        self,
        model: FidelityHierarchy | Model | Callable[..., Any],
        inputs: Inputs,
        *,
        above: float | None = None,
        below: float | None = None,
    ) -> None:
        if isinstance(model, list | tuple):
            raise TypeError("model is a list; wrap its levels in FidelityHierarchy([...])")
        if not isinstance(inputs, Inputs):
            raise TypeError(f"inputs must be an Inputs, not {type(inputs).__name__}; wrap it in Inputs(...)")
        if (above is None) == (below is None):
            raise ValueError("give exactly one of above= and below=")
        self._hierarchy = model if isinstance(model, FidelityHierarchy) else FidelityHierarchy([model])
        for level in self._hierarchy:
            names = level.function.names if isinstance(level.function, Command) else []
            if set(names) == set(inputs.names) and tuple(names) != inputs.names:
                raise ValueError(
                    f"inputs come in the order {inputs.names}, but the command takes {tuple(names)}"
                )
        self._inputs = inputs
        self._side = "below" if above is None else "above"
        self._threshold = _checks.number(self._side, below if above is None else above)

    @property
    def hierarchy(self) -> FidelityHierarchy:
        """The models; a single one is a hierarchy of length one."""
        return self._hierarchy

    @property
    def inputs(self) -> Inputs:
        """The distribution of the inputs."""
        return self._inputs

    @property
    def threshold(self) -> float:
        """The output at which failure begins."""
        return self._threshold

    @property
    def side(self) -> str:
        """``"above"`` or ``"below"``: the side of the threshold that fails."""
        return self._side

    def with_model(self, model: FidelityHierarchy | Model | Callable[..., Any]) -> "Problem":
        """Return the same event for another model or hierarchy."""
        return Problem(model, self._inputs, **{self._side: self._threshold})

    def with_threshold(self, threshold: float) -> "Problem":
        """Return the same problem with another threshold."""
        return Problem(self._hierarchy, self._inputs, **{self._side: threshold})

    def __repr__(self) -> str:
        return f"Problem({self._hierarchy}, {self._inputs}, {self._side}={self._threshold:g})"
