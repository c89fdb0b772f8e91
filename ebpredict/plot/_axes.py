"""Create axes, importing matplotlib only when something is drawn."""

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


def as_text(label: Any) -> str:
    """Return a label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")
