"""What all plots share."""

import textwrap

from matplotlib.axes import Axes


def labelled(ax: Axes | None, xlabel: str, ylabel: str, title: str) -> Axes:
    """Return these axes, or new ones, with their labels."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def bars(ax: Axes, names: list[str], values: list[float], labels: list[str]) -> None:
    """Draw a labelled bar for each name, from the top down."""
    ax.bar_label(ax.barh(range(len(names)), values), labels)
    ax.set_yticks(range(len(names)), [plain(name) for name in names])
    ax.set_ylim(max(len(names), 3) - 0.5, -0.5)
    ax.margins(x=0.25)


def plain(name: str) -> str:
    """Keep a user's name as text: Matplotlib reads $…$ as mathematics, and hides labels that start with _."""
    text = textwrap.fill(name[:80], 28).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def need(condition: bool, complaint: str) -> None:
    """Refuse to draw what a result does not have."""
    if not condition:
        raise ValueError(complaint)
