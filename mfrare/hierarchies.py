"""Stands for the folder ``hierarchies`` when Python imports mfrare from a clone.

An installed mfrare holds that folder as the package ``mfrare.hierarchies``, which takes precedence.
"""

from pathlib import Path

__path__ = [str(Path(__file__).parents[1] / "hierarchies")]
