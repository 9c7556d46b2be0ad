"""Speed and memory, as ratios within one run. Run it on an idle machine."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openturns_peer as peer
from common import size
from manual import publish

import mfrare as mf


def seconds(action: Callable[[], object], repeats: int = size(5, 1)) -> float:
    """Return the median time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def python(code: str) -> None:
    """Run code in a new interpreter."""
    subprocess.run([sys.executable, "-c", code], check=True)


def busy(x: np.ndarray) -> float:
    """Keep a core busy for 10 ms."""
    until = time.process_time() + 0.01
    while time.process_time() < until:
        pass
    return x[0]


found = {}
ratio = seconds(partial(python, "import mfrare")) / seconds(partial(python, "import scipy.stats"))
found["`import mfrare`, against `import scipy.stats`"] = f"{ratio:.1f} times as long"
python(f"import mfrare as mf; mf.lais(mf.load_problem('quadratic', dim={size(10_000, 10)}), rng=0)")
found["`lais` with 10,000 inputs"] = (
    f"{resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024:.0f} MB at peak"
)

many = f"mf.load_problem('quadratic', dim={size(2000, 10)})"
python(f"import mfrare as mf; mf.estimate({many}, budget={size(5000, 50)}, rng=0)")
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
found["`estimate` with 2000 inputs"] = f"{peak:.0f} MB at most"

for dim in size([2, 100], [2]):
    problem = mf.load_problem("quadratic", dim=dim, curvature=0)
    ours = seconds(partial(mf.subset_simulation, problem, rng=0, samples=10_000))
    theirs = seconds(partial(peer.subset_sampling, problem, 0, 70_000))
    found[f"OpenTURNS' subset sampling against ours, {dim} inputs"] = f"{theirs / ours:.1f} times as long"

inputs = mf.Inputs.standard_normal(5)
run = partial(mf.monte_carlo, mf.Problem(busy, inputs, above=0), rng=0, samples=size(400, 100))
run(n_jobs=2)  # start the workers
ratio = seconds(run) / seconds(partial(run, n_jobs=2))
found["Two workers against one, on a 10 ms model"] = f"{ratio:.1f} times as fast"

with tempfile.TemporaryDirectory() as folder:
    store, calls = Path(folder) / "calls.db", size(5000, 100)
    run = partial(mf.monte_carlo, mf.Problem(lambda x: x[0], inputs, above=0), samples=calls)
    filler = mf.Problem(mf.Model(lambda x: x[:, 0], vectorized=True), inputs, above=0)
    for rows in (0, size(10**6, 10**4)):
        if rows:
            mf.monte_carlo(filler, samples=rows, rng=0, store=store)
        extra = seconds(lambda: run(rng=np.random.default_rng(), store=store)) - seconds(run)
        found[f"A store of {rows:,} rows"] = f"{1000 * extra / calls:.2f} ms a call"

combustor = mf.load_problem("combustor")
ratio = 1 / combustor.hierarchy.profile(combustor.inputs, samples=20).relative_costs[1]
found["The combustor's reduced model against the full one"] = f"{ratio:.0f} times as fast"
tsunami, slips = mf.load_problem("tsunami").hierarchy[size(3, 1)], np.ones((2, 20))
tsunami.gradient(slips)  # compile
ratio = seconds(partial(tsunami.gradient, slips)) / seconds(partial(tsunami, slips))
found["A tsunami gradient"] = f"{ratio:.1f} forward solves"
publish("overheads", ["What", "Measured"], found.items())
