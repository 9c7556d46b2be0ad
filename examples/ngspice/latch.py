"""A memory cell in ngspice. A write fails if mismatch between its transistors makes it too slow.

Run it with `python latch.py`, or try the wiring first with `mfrare check latch.py:problem`.
"""

import math
import re
from pathlib import Path

from scipy import stats

import mfrare as mf

# The threshold voltages of the cell's six transistors, in volts.
inputs = mf.Inputs(dict.fromkeys(["down1", "down2", "pass1", "pass2", "up1", "up2"], stats.norm(0.4, 0.03)))

NETLIST = """six-transistor cell, in which a 0 is written over a 1
vdd vdd 0 1
vword word 0 pwl(0 0 20p 0 40p 1)
mdown1 q qb 0 0 down1 w=0.3u l=0.1u
mdown2 qb q 0 0 down2 w=0.3u l=0.1u
mpass1 0 word q 0 pass1 w=0.15u l=0.1u
mpass2 vdd word qb 0 pass2 w=0.15u l=0.1u
mup1 q qb vdd vdd up1 w=0.15u l=0.1u
mup2 qb q vdd vdd up2 w=0.15u l=0.1u
cq q 0 2f
cqb qb 0 2f
.model down1 nmos vto={down1} kp=300u lambda=0.1
.model down2 nmos vto={down2} kp=300u lambda=0.1
.model pass1 nmos vto={pass1} kp=300u lambda=0.1
.model pass2 nmos vto={pass2} kp=300u lambda=0.1
.model up1 pmos vto=-{up1} kp=150u lambda=0.1
.model up2 pmos vto=-{up2} kp=150u lambda=0.1
.ic v(q)=1 v(qb)=0
.tran 0.5p 500p
.measure tran flipped when v(qb)=0.9 rise=1
.end
"""


def write_time(folder: Path) -> float:
    """Return picoseconds; infinity if the cell never flipped, which is an outcome and not a breakdown."""
    printed = (folder / "stdout.txt").read_text() + (folder / "stderr.txt").read_text()
    if found := re.search(r"^flipped\s*=\s*([-+.\de]+)$", printed, re.MULTILINE):
        return float(found[1]) * 1e12
    if "out of interval" in printed:
        return math.inf
    raise ValueError("ngspice measured nothing")


model = mf.Model.from_command(
    ["ngspice", "-b", "cell.cir"],
    inputs,
    template=NETLIST,
    input_file="cell.cir",
    output=write_time,
    timeout=60,
)
problem = mf.Problem(model, inputs, above=130)

if __name__ == "__main__":
    print(mf.estimate(problem, budget=60, rng=0))
