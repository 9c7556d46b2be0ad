"""The examples that run real solvers, with their references. `real_solvers.py` computes those."""

import runpy
import shutil
from pathlib import Path
from typing import NamedTuple

import mfrare as mf


class Example(NamedTuple):
    """An example's `script`, the `program` that it runs, and its `reference` with that one's `cv`."""

    script: str
    program: str
    reference: float
    cv: float

    @property
    def installed(self) -> bool:
        """Whether the program can be found."""
        return shutil.which(self.program) is not None

    def load(self) -> dict:
        """Return what the script defines."""
        return runpy.run_path(str(Path(__file__).parents[1] / "examples" / self.script))

    def problem(self) -> mf.Problem:
        """Return the script's problem."""
        return self.load()["problem"]


EXAMPLES = {
    "bracket": Example("calculix/bracket.py", "ccx", 5.916e-5, 0.018),
    "latch": Example("ngspice/latch.py", "ngspice", 1.788e-7, 0.034),
}
