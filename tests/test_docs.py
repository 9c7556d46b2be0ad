import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import mfrare as mf

ROOT = Path(__file__).parents[1]
# Blocks marked "py" need a server or a cluster, and are left out.
EXAMPLES = {
    str(page.relative_to(ROOT)): blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mfrare.UnreliableEstimateWarning")
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run_without_a_doubt(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    pyplot.close("all")
    assert namespace["mf"] is mf


def test_the_reference_lists_every_public_name():
    assert set(mf.__all__) <= set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
