"""Create axes, importing matplotlib only when something is drawn."""

from collections.abc import Iterable
from typing import Any

# The colours of what raises a score and of what lowers it.
RISES, FALLS = "#c0392b", "#2166ac"


def axes_or_new(ax: Any, *, rows: int = 1, size: tuple[float, float] = (5.0, 4.5)) -> Any:
    """Return the given axes, or those of a new figure if `ax` is None."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install it, or ebpredict's extra 'plot'."
        ) from error
    return pyplot.subplots(rows, figsize=size, sharex=True, layout="constrained")[1]


def add_legend(ax: Any, lines: Iterable[Any], labels: Iterable[Any], **options: Any) -> None:
    """Show the user's labels as they are. matplotlib would skip one that starts with "_"."""
    lines = list(lines)
    legend = ax.legend(
        lines, [""] * len(lines), fontsize="small", title_fontsize="small", **options
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(as_text(label))


def as_text(label: Any) -> str:
    """Return a label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")
