"""What the figures share: colours, sizes, and the handling of names."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure, FigureBase

# One colour for each meaning, in every figure. They are from the palettes of Okabe and Ito and of Tol, which
# colour-blind readers can tell apart.
POSTERIOR, PRIOR, NO_AVERAGING, PUBLISHED = "#0072B2", "#000000", "#56B4E9", "#882255"
CLASSICAL = {"OLS": "#D55E00", "2SLS": "#009E73", "LIML": "#CC79A7", "UJIVE": "#882255", "IVW": "#117733"}
INSTRUMENT = "#E69F00"
POSITIVE, NEGATIVE = "#332288", "#DDCC77"
EXCLUDED, GUIDE = "#E0E0E0", "#777777"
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
    return Plot(figsize=(width, height), layout="constrained")


def panels(count: int, width: float, height: float) -> tuple[Plot, list[FigureBase]]:
    """A figure with this many parts of a given size, two across, each with room for its own legend."""
    across, down = min(count, 2), -(-count // 2)
    figure = new_figure(across * width, down * height)
    return figure, [figure] if count == 1 else list(figure.subfigures(down, across, squeeze=False).flat)[:count]


def shades(count: int) -> np.ndarray:
    """Tones of the posterior's colour, for chains or for fits."""
    return POSTERIOR_SHADES(np.linspace(0.9, 0.22, count))


def literal(name: Any, longest: int = _LONGEST_NAME) -> str:
    """A name that matplotlib will not read as mathematics, shortened in the middle if need be."""
    text = " ".join(str(name).split())
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def tidy(axes: Axes, title: str = "", xlabel: str = "", ylabel: str = "") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_axisbelow(True)
    axes.set_title(title, fontsize=10, loc="left")
    axes.set_xlabel(xlabel, fontsize=9)
    axes.set_ylabel(ylabel, fontsize=9)


def name_rows(axes: Axes, names: Sequence[Any]) -> None:
    """One row for each name, the first on top. A tall list repeats the horizontal scale above it."""
    axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labeltop=len(names) > 40)


def legend(figure: FigureBase, entries: dict[str, Any], columns: int = 4, title: str | None = None) -> None:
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
    """A remark for a label, if variables were left out."""
    return f" (the {count} most probable of {total} variables)" * (count < total)
