"""What every model's results share: a summary, a column in a table, saving and pickling."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from unifinf._typing import FilePath, State
from unifinf.report.summary import Column, Summary
from unifinf.storage import files


class Results(ABC):
    """A fitted model. Saving and pickling go through `_state`, and the model registers the way back."""

    _kind: ClassVar[str]  # the model's name in saved files

    @abstractmethod
    def summary(self) -> Summary:
        """The results as a table."""

    @abstractmethod
    def _column(self) -> Column:
        """The results as a column of unifinf.table."""

    @abstractmethod
    def _state(self) -> State:
        """The sample, the options, and the choices that the data made. See storage.codec for the types."""

    def save(self, path: FilePath) -> None:
        """Write the results to a file that :func:`unifinf.load` opens, in this and every later version.

        The file holds the rows and variables that the fit used, and its estimates. If writing fails, a file
        that was already there is left as it was.

        Parameters
        ----------
        path : str or path-like

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> res.save("income.unifinf")
        >>> uif.load("income.unifinf").params.equals(res.params)
        True
        """
        files.save(path, self._kind, self._state(), self)

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return files.loads, (files.dumps(self._kind, self._state(), self),)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        formula = getattr(getattr(self, "model", None), "formula", "")
        return f"<{type(self).__name__}: {formula}; see .summary()>"
