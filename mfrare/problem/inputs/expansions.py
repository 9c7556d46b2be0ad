"""A random field among other inputs, where it stands for one standard normal input for each of its terms."""

from abc import ABC
from collections.abc import Mapping
from typing import Any

from ...common.types import Array
from .marginals import Affine


class Expansion(ABC):
    """A field that is its `modes`, one a row, times independent standard normal coefficients."""

    modes: Array


def expanded(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, tuple[int, int]]]:
    """Return the marginals with each field's terms in its place, and where each field's start and end."""
    marginals: dict[str, Any] = {}
    fields, standard = {}, Affine(0.0, 1.0)
    for name, own in given.items():
        if not isinstance(own, Expansion):
            marginals[name] = own
            continue
        terms = [f"{name}_{number + 1}" for number in range(len(own.modes))]
        if taken := [term for term in terms if term in given]:
            raise ValueError(f"the name {taken[0]!r} is needed for a term of the field {name!r}")
        fields[name] = len(marginals), len(marginals) + len(terms)
        marginals |= dict.fromkeys(terms, standard)
    return marginals, fields
