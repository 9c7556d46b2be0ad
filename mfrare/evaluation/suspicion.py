"""Which broken calls to try again, before `on_error` may count them as outcomes of the design.

A breakdown that the design causes repeats at its input, while an input that worked still works. No list of
wordings can show that, but two more calls do.
"""

import re
from collections import Counter, deque
from collections.abc import Callable

import numpy as np

from ..adapters.trouble import NO_LONGER_WORKS, ran_out_of_time
from ..common.types import Array

# A complaint is tested when it is first heard, and again each time that its count has grown by this factor.
_GROWTH = 4
# A solver that words each breakdown differently gets only so many of them tested as new.
_MOST_KINDS = 5
# Trouble may hide behind a known complaint. So a row of so many is tested, or of any power of that number.
_STREAK = 6
# So many of the latest inputs that worked are kept. Two runs of one differ by this share at most.
_CONTROLS, _ROUNDING = 8, 1e-6
# What differs between two calls that broke for one reason. An exit status does not.
_PARTICULARS = re.compile(r"mfrare-\w+|(?<!status )(?<!signal )(?<![\d.])[-+]?\d[\d.]*([eE][-+]?\d+)?")


# Runs a point once more, and gives its values and any error; or nothing, if the budget is spent.
Again = Callable[[Array], tuple[Array, str | None] | None]


class Suspicion:
    """Hears of a model's calls in order, and tests those that surprise it."""

    def __init__(self) -> None:
        # Each is run again only once, since a store would replay a second time.
        self._controls: deque[tuple[Array, Array]] = deque(maxlen=_CONTROLS)
        self._broken_since: list[Array] = []
        self._heard: Counter[str] = Counter()
        self._passing: set[str] = set()
        self._stochastic: bool | None = None  # unknown until a call that worked has been repeated

    @property
    def suspects(self) -> Array:
        """The inputs that have broken since one last worked."""
        return np.array(self._broken_since)

    def test(self, x: Array, values: Array, errors: dict[int, str], again: Again) -> str | None:
        """Mend a batch where a second try works. Return what is wrong if the model has stopped working."""
        repeated = False
        for row in range(len(x))[0 if errors else -_CONTROLS :]:
            if row not in errors:
                self._controls.append((x[row], values[row]))
            elif self._is_surprising(x[row], errors[row]) and (second := again(x[row])):
                repeated = second[1] is not None
                if not (repeated or self._draws_by_chance(again)):
                    values[row] = second[0]
                    self._passing.add(self._kind(errors.pop(row)))  # it is never believed at once again
            if row not in errors:
                self._broken_since, repeated = [], False
        if (
            repeated
            and self._controls
            and (second := again(control := self._controls.pop()[0]))
            and second[1]
        ):
            self._broken_since.append(control)
            return f"{second[1]} ({NO_LONGER_WORKS})"
        return None

    def _draws_by_chance(self, again: Again) -> bool:
        """Whether the model is stochastic. Its breakdowns need not repeat, and are outcomes all the same."""
        if self._stochastic is None and self._controls:
            x, values = self._controls.pop()
            if (second := again(x)) and not second[1]:
                self._stochastic = not np.allclose(second[0], values, _ROUNDING, 0, equal_nan=True)
        return bool(self._stochastic)

    def _is_surprising(self, x: Array, message: str) -> bool:
        if not message.startswith("raised"):  # NaN is the model's own verdict
            return False
        kind = self._kind(message)
        self._broken_since.append(x)
        self._heard[kind] += 1
        in_a_row = len(self._broken_since) > 1 and _is_a_power(len(self._broken_since), _STREAK)
        # A time-out is the user's own rule, and costs the most to repeat.
        is_due = _is_a_power(self._heard[kind], _GROWTH) and not ran_out_of_time(message)
        return in_a_row or (not self._stochastic and (kind in self._passing or is_due))

    def _kind(self, message: str) -> str:
        kind = _PARTICULARS.sub("", message)
        return kind if kind in self._heard or len(self._heard) < _MOST_KINDS else ""


def _is_a_power(n: int, base: int) -> bool:
    return n == 1 or (n % base == 0 and _is_a_power(n // base, base))
