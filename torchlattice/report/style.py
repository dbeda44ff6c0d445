"""The colours, axes, layout and encoding that all pictures share.

Figures are made without pyplot, so they need no screen and leave no global state.
"""

import base64
import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.layout_engine import LayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from PIL import Image

INK = "#1c2733"
MUTED = "#5b6876"
GRID = "#e6eaee"
LATTICE = "#1f66a8"
MODEL = "#d9691e"
CHART_BYTES = 150_000  # of each chart in the report, which keeps the page under 5 MB
_RESOLUTIONS = (160, 110, 80)  # dots per inch; a page shows about 100
_DAYS_WITHOUT_A_MONTH = 45  # a shorter axis may have no tick that names its month, so a corner does

# In inches.
_PAD = 0.05  # between a text and its neighbour
_GAP = 0.1  # more between two panels
_BAR = 0.11  # the width of a colour bar
BAR_LABEL = "colour bar"  # marks the axes that hold one


class Picture(Figure):
    """A figure that shows itself in a notebook, as one made by pyplot would."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_RESOLUTIONS[1], facecolor="white", pil_kwargs={"compress_level": 1})
        return buffer.getvalue()


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure for its user to keep, and perhaps to change."""
    figure = Picture(figsize=size, layout="constrained", facecolor="white")
    return figure, [_styled(axes) for axes in figure.subplots(rows, columns, squeeze=False).flat]


def strip(columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A row of panels for `data_url`, which is quicker to draw."""
    figure = Figure(figsize=size, layout=StripLayout(), facecolor="white")
    return figure, [_styled(figure.add_axes((0.1, 0.1, 0.8 / columns, 0.8))) for _ in range(columns)]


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


class StripLayout(LayoutEngine):
    """A row of panels of one size, each with the margins that its own texts need. Each text is measured once.

    Matplotlib's constrained layout gives nearly the same picture, but takes longer than the drawing itself.
    """

    # Despite their underscores, Matplotlib documents these two as what a subclass sets.
    _adjust_compatible = False
    _colorbar_gridspec = False

    def set(self) -> None:
        """It has no settings."""

    def execute(self, fig: Figure) -> None:
        renderer = fig.canvas.get_renderer()  # type: ignore[attr-defined]
        margins = [_margins(axes, renderer, fig.dpi) for axes in fig.axes]
        lefts, rights, bottoms, tops = zip(*margins, strict=True)
        width, height = fig.get_size_inches()
        bars = [axes.get_label() == BAR_LABEL for axes in fig.axes]
        room = width - sum(lefts) - sum(rights) - _GAP * (bars.count(False) - 1) - _BAR * sum(bars)
        x, y, tall = -_GAP, max(bottoms), height - max(bottoms) - max(tops)
        for axes, left, right, is_bar in zip(fig.axes, lefts, rights, bars, strict=True):
            wide = _BAR if is_bar else max(room / bars.count(False), _BAR)
            x += left if is_bar else left + _GAP
            axes.set_position((x / width, y / height, wide / width, tall / height))
            # Placed here, so that the drawing need not measure the ticks again.
            axes.xaxis.set_label_coords(0.5, (_PAD + _size(axes.xaxis.label, renderer).height / fig.dpi - y) / tall)
            axes.yaxis.set_label_coords((_PAD + _size(axes.yaxis.label, renderer).width / fig.dpi - left) / wide, 0.5)
            x += wide + right


def _margins(axes: Axes, renderer: RendererBase, dpi: float) -> tuple[float, float, float, float]:
    """The room that the texts need to the left, to the right, below and above, in inches."""
    frame = axes.bbox
    boxes = [frame]
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        slack = 1e-9 * (high - low)
        for place, text in zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False):
            if low - slack <= place <= high + slack and text.get_text():
                boxes.append(text.get_window_extent(renderer))
    ticked = Bbox.union(boxes)
    line = axes.xaxis.get_offset_text().get_fontsize() / 72 * dpi  # type: ignore[operator]
    corner_below, corner_above = (
        line * bool(axis.get_major_formatter().get_offset()) for axis in (axes.xaxis, axes.yaxis)
    )
    title = max((_size(text, renderer).height for text in axes.get_children() if isinstance(text, Text)), default=0)
    beside, below = _size(axes.yaxis.label, renderer).width, max(_size(axes.xaxis.label, renderer).height, corner_below)
    return (
        (frame.x0 - ticked.x0 + beside) / dpi + _PAD * (1 + bool(beside)),
        (ticked.x1 - frame.x1) / dpi + _PAD,
        (frame.y0 - ticked.y0 + below) / dpi + _PAD * (1 + bool(below)),
        max(ticked.y1 - frame.y1, title + corner_above) / dpi + _PAD * (1 + bool(title + corner_above)),
    )


def _size(text: Text, renderer: RendererBase) -> Bbox:
    return text.get_window_extent(renderer) if text.get_text() else Bbox.from_bounds(0, 0, 0, 0)
