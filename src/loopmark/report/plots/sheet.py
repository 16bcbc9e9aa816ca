"""A column of panels, as a picture for a page or as a figure for a notebook."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullFormatter

from loopmark import progress
from loopmark.report.wording import figure as in_digits

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, ORANGE, GREEN, PINK, SKY = "#0072b2", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"
YELLOW, GREY, PURPLE = "#f0e442", "#8a929a", "#332288"  # the last is Paul Tol's
SERIES = (BLUE, ORANGE, GREEN, PINK, RED, SKY, "#000000")
KINDS = {"spoofed": RED, "unverified": PINK, "implausible": PURPLE, "anomaly": ORANGE, "changed": GREEN}

_WIDE, _NARROW = 9.5, 3.7  # inches, at which text has its usual size on a desk's screen and on a phone's
_LEFT, _RIGHT, _TITLE, _TICKS, _LINE = 0.62, 0.3, 0.3, 0.24, 0.2  # inches
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "grid.alpha": 0.2,
    "legend.frameon": False,
    "text.parse_math": False,
    "svg.fonttype": "none",  # the browser draws the text, so it can be in any script
    "svg.hashsalt": "loopmark",
}


class Sheet:
    """Margins are fixed, which takes a third of the time of measuring every label."""

    def __init__(self, figure: Figure, width: float) -> None:
        self.figure, self.width, self.wide = figure, width, width > _NARROW
        self._places: list[tuple[Any, float, float, float, float]] = []
        self._depth = 0.05

    def _place(self, left: float, width: float, height: float, **shared: Any) -> Any:
        ax = self.figure.add_axes((0.0, 0.0, 1.0, 1.0), **shared)
        self._places.append((ax, left, self._depth, width, height))
        return ax

    def stack(
        self, titles: Sequence[str], heights: float | Sequence[float], label: str = "", tick_lines: int = 1
    ) -> list[Any]:
        """Panels above each other, on one horizontal axis."""
        axes: list[Any] = []
        for title, height in zip(titles, np.broadcast_to(heights, len(titles)).tolist(), strict=True):
            self._depth += _TITLE
            axes.append(
                self._place(_LEFT, self.width - _LEFT - _RIGHT, height, sharex=axes[0] if axes else None)
            )
            self._dress(axes[-1], title, self.width, height)
            axes[-1].tick_params(labelbottom=len(axes) == len(titles))
            self._depth += height + 0.04
        axes[-1].set_xlabel(label)
        self._depth += _TICKS + _LINE * (tick_lines - 1 + bool(label))
        return axes

    def grid(self, titles: Sequence[str], height: float, columns: int, label: str) -> list[Any]:
        """Panels side by side, or on a narrow sheet above each other."""
        columns, axes = min(columns, len(titles)) if self.wide else 1, []
        each = (self.width - _RIGHT) / columns
        for row in range(0, len(titles), columns):
            self._depth += _TITLE
            for column, title in enumerate(titles[row : row + columns]):
                axes.append(self._place(_LEFT + column * each, each - _LEFT, height))
                self._dress(axes[-1], title, each, height)
                axes[-1].set_xlabel(label if row + columns >= len(titles) else "")
            self._depth += height + _TICKS
        self._depth += _LINE + 0.04
        return axes

    def _dress(self, ax: Any, title: str, width: float, height: float) -> None:
        room = int((width - _LEFT) * 13) // (1 + any(ord(letter) > 0x2E7F for letter in title))
        ax.set_title(title if len(title) <= room else f"{title[: room - 1]}…", y=1.0)
        ax.xaxis.set_major_locator(MaxNLocator(max(int(width * 0.9), 3), steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(MaxNLocator(max(int(height * 3), 3), steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}".replace("e-0", "e-")))

    def legend(self, handles: Sequence[Any]) -> None:
        longest = max(len(handle.get_label()) for handle in handles)
        columns = max(int((self.width - 0.2) / (0.55 + longest / 15)), 1)
        height = _LINE * math.ceil(len(handles) / columns) + 0.05
        ax = self._place(0.0, self.width, height)
        ax.set_axis_off()
        left = _LEFT / self.width * self.wide
        ax.legend(handles=handles, loc=(left, 0.0), ncols=columns, borderpad=0.1, columnspacing=1.2)
        self._depth += height

    def finish(self) -> Figure:
        self.figure.set_size_inches(self.width, self._depth)
        for ax, left, top, width, height in self._places:
            bottom = 1 - (top + height) / self._depth
            ax.set_position((left / self.width, bottom, width / self.width, height / self._depth))
        return self.figure


def logarithmic(ax: Any, which: str, words: Callable[[float], str] = in_digits) -> None:
    """Call it once the data is drawn."""
    getattr(ax, f"set_{which}scale")("log")
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.log10(high))
    ticks = np.outer(decades, (1, 2, 5) if high < 100 * low else (1,)).ravel()
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    axis.set_major_locator(FixedLocator(ticks[:: 1 + len(ticks) // 7].tolist()))
    axis.set_major_formatter(FuncFormatter(lambda value, _: words(value)))
    axis.set_minor_formatter(NullFormatter())


Draw = Callable[[Sheet], None]


@dataclass(frozen=True)
class Picture:
    """Addresses that hold the images themselves."""

    wide: str
    narrow: str


def picture(draw: Draw) -> Picture:
    images = []
    progress.tell("Drawing")
    for width in (_WIDE, _NARROW):
        buffer = io.BytesIO()
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            draw(sheet := Sheet(Figure(), width))
            sheet.finish().savefig(buffer, format="svg", metadata={"Date": None})
        images.append("data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode())
    return Picture(*images)


def figure(draw: Draw) -> Figure:
    """One that `pyplot.show` shows. A notebook shows it as a cell's value, and must not do so twice."""
    from matplotlib import pyplot

    with matplotlib.rc_context(_STYLE):
        draw(sheet := Sheet(pyplot.figure(), _WIDE))
    _find_fonts(sheet.finish())
    if "inline" in matplotlib.get_backend():
        pyplot.close(sheet.figure)
    return sheet.figure


def _find_fonts(drawn: Figure) -> None:
    """Give each text whose letters Matplotlib's own font lacks an installed font that has them."""
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    for text in drawn.findobj(Text):
        lacking = [
            code for code in map(ord, text.get_text()) if code > 127 and not usual.get_char_index(code)
        ]
        for entry in font_manager.fontManager.ttflist if lacking else ():
            if "Last Resort" not in entry.name and font_manager.get_font(entry.fname).get_char_index(
                lacking[0]
            ):
                text.set_fontfamily([usual.family_name, entry.name])
                break
