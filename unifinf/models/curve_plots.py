"""The plot method of every model that has a curve."""

from typing import TYPE_CHECKING, Any

from unifinf._typing import TermName

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CurvePlots:
    def plot(
        self,
        term: TermName = None,
        *,
        pointwise: bool | None = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Figure":
        """Draw the curve with its uniform band."""
        return self.band(term, **options).plot(pointwise=pointwise, ax=ax)  # type: ignore[attr-defined]
