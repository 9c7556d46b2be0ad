"""What a run must know of how a model's function reaches its solver."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..common.types import Array


class Connection:
    """The defaults describe a plain Python function. An adapter that differs inherits, and says how.

    Attributes
    ----------
    names : sequence of str
        The inputs in the order that the solver takes them, if it knows them by name.
    rounds_coarsely : bool
        Whether `rounded` can change the inputs by enough to matter to a method.
    hides_digits : bool
        Whether the outputs may come from numbers with few digits, and not show it.
    time_limit : float or None
        Seconds after which a call is stopped.
    calls_file : Path or None
        The file in which the user enters the outputs, if the user runs the solver. It takes a store's place.
    remark : str
        What every result should say of the model.
    """

    names: Sequence[str] = ()
    rounds_coarsely = False
    hides_digits = False
    time_limit: float | None = None
    calls_file: Path | None = None
    remark = ""

    def rounded(self, x: Array) -> Array:
        """Return a batch of inputs as the solver gets them."""
        return x

    def begin(self, stored: bool = False) -> None:
        """Hear that a run begins, before which the user may have changed the model. It may be `stored`."""

    def is_the_same_model(self) -> bool:
        """Return whether a fingerprint that changed during a run is put down to counters and caches."""
        return True

    def request(self, x: Array) -> None:
        """Hear of a whole batch before any piece of it is called. This may raise `RunsNeeded`."""

    def earlier(self, question: str | None) -> list[tuple[Array, Array]]:
        """Return the inputs and outputs that its `calls_file` held when a question was first asked."""
        return []

    def preview(self, x: Array) -> str:
        """Return what the solver would be sent for one input, for the user to check; or nothing."""
        return ""


def connection(function: object) -> Connection:
    """Return the connection of any model's function."""
    return function if isinstance(function, Connection) else Connection()


def check_files_apart(functions: Sequence[object]) -> None:
    """Refuse two models that have the same file, since a row does not say which of them it is for."""
    files = Counter(path.resolve() for own in functions if (path := connection(own).calls_file))
    if shared := [path for path, n in files.items() if n > 1]:
        raise ValueError(f"two models or levels use {shared[0]}; give each a file of its own")
