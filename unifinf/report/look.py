"""How a figure should look: the options that every plot() takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from unifinf._checks import check_choice, check_flag
from unifinf._hints import refuse_unknown


@dataclass(frozen=True)
class Look:
    """None leaves a choice to the figure. See CurvePlots.plot for the meanings."""

    xlabel: str | None = None
    ylabel: str | None = None
    title: str | None = None
    xlim: tuple[Any, Any] | None = None  # numbers, dates or periods
    ylim: tuple[float | None, float | None] | None = None
    color: Any = None  # whatever matplotlib takes as a colour, or one for each group
    label: str | Sequence[str] | Mapping[Any, str] | None = None
    legend: bool = True
    style: Literal["color", "print"] = "color"

    def __post_init__(self) -> None:
        check_choice("style", self.style, ("color", "print"))
        check_flag("legend", self.legend)
        for name in ("xlim", "ylim"):
            limits = getattr(self, name)
            is_pair = hasattr(limits, "__len__") and not isinstance(limits, str) and len(limits) == 2
            if limits is not None and not is_pair:
                raise ValueError(f"{name} must be a pair (low, high), not {limits!r}.")

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Look":
        refuse_unknown("plot", options, [each.name for each in fields(cls)])
        return cls(**options)

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple["Look", dict[str, Any]]:
        """The look that some keyword options ask for, and the options that are left."""
        names = {each.name for each in fields(cls)}
        look = cls(**{name: value for name, value in options.items() if name in names})
        return look, {name: value for name, value in options.items() if name not in names}
