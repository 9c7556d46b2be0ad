"""What the study scripts share. Set QUICK=1 for a smoke run with a few seeds and small sizes."""

import os
from pathlib import Path
from typing import Any, TypeVar

from cases import REFERENCES
from matplotlib.axes import Axes

import mfrare as mf

QUICK = os.environ.get("QUICK", "0") not in ("", "0")
OUTPUT = Path(__file__).parent / "output" / ("quick" if QUICK else "full")
OUTPUT.mkdir(parents=True, exist_ok=True)
# No method was tuned on seeds from here on.
FIRST_SEED = 2000

Value = TypeVar("Value")


def size(full: Value, quick: Value) -> Value:
    """Choose by the kind of run."""
    return quick if QUICK else full


def study(
    name: str, methods: dict, problems: dict, seeds: int = 40, baseline: str | None = None, **options: Any
) -> mf.study.Study:
    """Run or resume a study on all cores, print its table and save it as CSV."""
    options.setdefault("references", {key: REFERENCES[key] for key in problems if key in REFERENCES})
    chosen = range(FIRST_SEED, FIRST_SEED + size(seeds, 2))
    done = mf.study.run(methods, problems, seeds=chosen, folder=OUTPUT / "runs", n_jobs=-1, **options)
    done.to_csv(OUTPUT / f"{name}.csv", baseline)
    print(f"\n{name}\n{done.summary(baseline)}", flush=True)
    return done


def save(ax: Axes, name: str) -> None:
    """Save a plot beside the tables."""
    ax.figure.savefig(OUTPUT / f"{name}.png", dpi=120)
