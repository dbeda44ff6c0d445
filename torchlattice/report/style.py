"""The colours, axes, layout and encoding that all pictures share.

Figures are made without pyplot, so they need no screen and leave no global state.
"""

import base64
import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

INK = "#1c2733"
MUTED = "#5b6876"
GRID = "#e6eaee"
LATTICE = "#1f66a8"
MODEL = "#d9691e"
CHART_BYTES = 150_000  # of each chart in the report, which keeps the page under 5 MB
_RESOLUTIONS = (160, 110, 80)  # dots per inch; a page shows about 100
_DAYS_WITHOUT_A_MONTH = 45  # a shorter axis may have no tick that names its month, so a corner does


class Picture(Figure):
    """A figure that shows itself in a notebook, as one made by pyplot would."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_RESOLUTIONS[1], facecolor="white", pil_kwargs={"compress_level": 1})
        return buffer.getvalue()


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    figure = Picture(figsize=size, layout="constrained", facecolor="white")
    return figure, [_styled(axes) for axes in figure.subplots(rows, columns, squeeze=False).flat]


def _styled(axes: Axes) -> Axes:
    axes.set_facecolor("white")
    axes.set_axisbelow(True)
    axes.spines[:].set_visible(False)
    axes.tick_params(which="both", length=0, labelsize=9, labelcolor=MUTED, bottom=False, left=False)
    axes.tick_params(gridOn=True, grid_color=GRID, grid_linewidth=0.7)
    axes.ticklabel_format(useOffset=False, scilimits=(-5, 7))
    axes.locator_params(nbins=6)
    return axes


def label(axes: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Set texts literally: a dollar sign in a variable's name is not mathematics."""
    axes.set_title(title, loc="left", fontsize=10, color=INK, parse_math=False, usetex=False)
    axes.set_xlabel(x, fontsize=9, color=MUTED)
    axes.set_ylabel(y, fontsize=9, color=MUTED)


def legend(axes: Axes) -> None:
    axes.legend(loc="best", fontsize=8, labelcolor=MUTED, facecolor="white", edgecolor="none", framealpha=0.8)


def time_axis(axes: Axes, dated: bool) -> None:
    if dated:
        locator = AutoDateLocator(minticks=3, maxticks=8)
        short = np.ptp(axes.dataLim.intervalx) < _DAYS_WITHOUT_A_MONTH
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=short))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))


def data_url(figure: Figure, max_bytes: int) -> str:
    """Return the sharpest picture that fits in `max_bytes`, or else the coarsest."""
    canvas = FigureCanvasAgg(figure)
    for resolution in _RESOLUTIONS:
        figure.set_dpi(resolution)
        canvas.draw()
        picture = Image.frombuffer("RGBX", canvas.get_width_height(), canvas.buffer_rgba(), "raw", "RGBX", 0, 1)
        packed = io.BytesIO()
        picture.save(packed, "WEBP", quality=88, method=2)
        if packed.tell() <= max_bytes:
            break
    return "data:image/webp;base64," + base64.b64encode(packed.getvalue()).decode()
