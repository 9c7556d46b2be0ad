"""Cost and speed-up studies: methods × problems × budgets × seeds, in parallel and resumably."""

from .record import Outcome, Record
from .runs import run
from .table import Row, Study

__all__ = ["Outcome", "Record", "Row", "Study", "run"]
