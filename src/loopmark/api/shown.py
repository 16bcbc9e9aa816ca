"""What every result can do in a notebook."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars
    from matplotlib.figure import Figure

    from loopmark.report.plots.sheet import Sheet


class Shown(ABC):
    @abstractmethod
    def columns(self) -> dict[str, Any]:
        """Its table by column name, which `pandas.DataFrame` takes as it is."""

    def to_frame(self) -> "polars.DataFrame":
        """Its signals and figures, as a Polars frame."""
        import polars

        return polars.DataFrame(self._table())

    def _table(self) -> dict[str, Any]:
        return self.columns()

    def plot(self) -> "Figure":
        """Draw it, with Matplotlib."""
        from loopmark.report.plots.sheet import figure

        return figure(self._draw)

    @abstractmethod
    def _draw(self, sheet: "Sheet") -> None: ...


def add_columns(signals: dict[str, Any], before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    """The user's own names stay as they are, and any of ours that clash with one gain a `_`."""

    def renamed(ours: dict[str, Any]) -> dict[str, Any]:
        return {name + "_" * (name in signals): values for name, values in ours.items()}

    return renamed(before) | signals | renamed(after)
