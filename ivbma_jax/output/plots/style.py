"""What the figures share: colours, sizes, and the handling of names."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure, FigureBase

# One colour for each meaning, in every figure. They are from the palettes of Okabe and Ito and of Tol, which
# colour-blind readers can tell apart.
POSTERIOR = "#0072B2"
PRIOR = "#000000"
NO_AVERAGING = "#56B4E9"
PUBLISHED = "#882255"
CLASSICAL = {"OLS": "#D55E00", "2SLS": "#009E73", "LIML": "#CC79A7", "UJIVE": "#882255", "IVW": "#117733"}
CLASSICAL |= {"MR-Egger": "#D55E00", "Weighted median": "#CC79A7"}  # which never appear beside OLS or LIML
INSTRUMENT = "#E69F00"
POSITIVE = "#332288"
NEGATIVE = "#DDCC77"
EXCLUDED = "#E0E0E0"
GUIDE = "#777777"  # for reference lines
ROW_INCHES = 0.19
_LONGEST_NAME = 40
POSTERIOR_SHADES = LinearSegmentedColormap.from_list("posterior", ["#F2F8FC", POSTERIOR, "#001E30"])


class Plot(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Plot:
    """Make an empty figure of this size in inches."""
    return Plot(figsize=(width, height), layout="constrained")


def panels(count: int, width: float, height: float) -> tuple[Plot, list[FigureBase]]:
    """Make a figure with this many parts of a given size, two across, each with room for a legend."""
    across = min(count, 2)
    down = math.ceil(count / 2)
    figure = new_figure(across * width, down * height)
    if count == 1:
        return figure, [figure]
    return figure, list(figure.subfigures(down, across, squeeze=False).flat)[:count]


def shades(count: int) -> np.ndarray:
    """Return tones of the posterior's colour, for chains or for fits."""
    return POSTERIOR_SHADES(np.linspace(0.9, 0.22, count))


def literal(name: Any, longest: int = _LONGEST_NAME) -> str:
    """Escape a name so that matplotlib does not read it as mathematics, and shorten it in the middle if need be."""
    text = " ".join(str(name).split())
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def labelled(name: str, labels: Mapping[str, str], longest: int = _LONGEST_NAME) -> str:
    """Return a variable's label, or else its name, as `literal` writes it."""
    return literal(labels.get(name, name), longest)


def tidy(axes: Axes, title: str = "", xlabel: str = "", ylabel: str = "") -> None:
    """Label a panel, and give it the fonts and the open frame that all panels share."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_axisbelow(True)
    axes.set_title(title, fontsize=10, loc="left")
    axes.set_xlabel(xlabel, fontsize=9)
    axes.set_ylabel(ylabel, fontsize=9)


def name_rows(axes: Axes, names: Sequence[Any]) -> None:
    """Label a row for each name, the first on top. A long list repeats the horizontal scale above it."""
    axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labeltop=len(names) > 40)


def legend(figure: FigureBase, entries: dict[str, Any], columns: int = 4, title: str | None = None) -> None:
    """Put a legend below a figure, from a mapping of labels to what was drawn."""
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=8,
        title=title,
        title_fontsize=8,
    )


def shown(count: int, total: int) -> str:
    """Return a remark for a label if variables were left out, and otherwise nothing."""
    return f" (the {count} most probable of {total} variables)" if count < total else ""
