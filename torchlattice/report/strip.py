"""A row of panels for the report, laid out by measuring each text once.

Matplotlib's constrained layout gives nearly the same picture, but takes longer than the drawing itself.
"""

from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.layout_engine import LayoutEngine
from matplotlib.text import Text
from matplotlib.transforms import Bbox

# In inches.
_PAD = 0.05  # between a text and its neighbour
_GAP = 0.1  # more between two panels
_BAR = 0.11  # the width of a colour bar
BAR_LABEL = "colour bar"  # marks the axes that hold one


class StripLayout(LayoutEngine):
    """Panels get one size, and each gets the margins that its own texts need."""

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
