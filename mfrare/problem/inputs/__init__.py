"""The random inputs.

- Distributions: `families` and `marginals`.
- Dependence: `correlation`, `nataf` and `conditional`.
- All inputs together: `joint`, and its `description`.
- Random fields: `fields`, and `expansions` for their place among the others.
- The map to standard normal space: `standard_map`, and `scores` for the sensitivities.
"""

from .joint import Inputs

__all__ = ["Inputs"]
