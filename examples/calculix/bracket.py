"""A steel cantilever in CalculiX, on two meshes. It fails by its stress or by its deflection.

Run it with `python bracket.py`, or try the wiring first with `mfrare check bracket.py:problem`.
"""

from pathlib import Path

import numpy as np
from scipy import stats

import mfrare as mf

inputs = mf.Inputs(  # in N, mm and MPa
    {
        "load": stats.gumbel_r(900, 110),
        "pressure": stats.lognorm(0.25, scale=0.04),
        "modulus": stats.lognorm(0.05, scale=2.1e5),
        "poisson": stats.norm(0.3, 0.015),
        "thickness": stats.norm(10, 0.3),
    }
)


def deck(columns: int, rows: int) -> str:
    """Return the template for a strip of 400 by 60 mm, meshed with so many plane-stress elements."""
    number = np.arange(1, (2 * columns + 1) * (2 * rows + 1) + 1).reshape(2 * columns + 1, -1)
    lines = ["*NODE, NSET=NALL"]
    lines += [f"{n}, {200 * i / columns:g}, {30 * j / rows:g}" for (i, j), n in np.ndenumerate(number)]
    lines += ["*ELEMENT, TYPE=CPS8, ELSET=EALL"]
    for element, (i, j) in enumerate(np.ndindex(columns, rows), 1):
        nodes = number[2 * i : 2 * i + 3, 2 * j : 2 * j + 3][
            [0, 2, 2, 0, 1, 2, 1, 0], [0, 0, 2, 2, 0, 1, 2, 1]
        ]
        lines += [", ".join(map(str, [element, *nodes]))]
    lines += ["*NSET, NSET=ROOT, GENERATE", f"1, {number[0, -1]}", "*NSET, NSET=TIP", f"{number[-1, rows]}"]
    lines += ["*ELSET, ELSET=TOP, GENERATE", f"{rows}, {columns * rows}, {rows}"]
    lines += ["*ELSET, ELSET=CORNER", f"{rows}"]
    return "\n".join(lines) + Path(__file__).with_name("bracket.inp").read_text()


def read(folder: Path) -> dict[str, float]:
    """Take the tip's deflection, and the largest bending stress in the corner, from CalculiX's .dat file."""
    rows = [line.split() for line in (folder / "job.dat").read_text().splitlines()]
    tip, *points = [[float(word) for word in row] for row in rows if row and row[0].isdigit()]
    return {"deflection": -tip[2], "stress": max(point[2] for point in points)}


def level(columns: int, rows: int, cost: float) -> mf.Model:
    """Return the solver on one mesh."""
    return mf.Model.from_command(
        ["ccx", "job"],
        inputs,
        template=deck(columns, rows),
        input_file="job.inp",
        output=read,
        outputs=["deflection", "stress"],
        timeout=60,
        name=f"{columns * rows} elements",
        cost=cost,
    )


hierarchy = mf.FidelityHierarchy([level(4, 1, cost=0.3), level(16, 4, cost=1)])
problem = mf.Problem(hierarchy, inputs, above={"deflection": 1.22, "stress": 140})

if __name__ == "__main__":
    print(mf.estimate(problem, budget=60, rng=0))
