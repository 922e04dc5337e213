"""The least-squares and plug-in bias corrections (Feng 2019, section 2.5), as linear fits."""

from collections.abc import Sequence

import numpy as np

from unifinf.basis.terms import Term
from unifinf.estimators.estimate import LinearFit
from unifinf.rows.design import Slot
from unifinf.rows.problem import NormalEquations, Problem, slots


class Stacked:
    """A basis, the one of a degree higher and, for the plug-in, its leading error, in one pass.

    Both corrections take a guess at what the basis misses from the higher fit, regress the outcome less
    that guess on the basis, and add the guess back. For least squares the guess is the higher fit itself.
    """

    def __init__(self, problem: Problem, terms: Sequence[Term], *, plugin: bool) -> None:
        self.terms, self.higher = terms, [term.higher for term in terms]
        errors = [Slot(number, term.leading_error) for number, term in enumerate(terms)] if plugin else []
        self.equations = NormalEquations(problem, problem.layout(slots(terms), slots(self.higher), errors))

    def uncorrected(self) -> LinearFit:
        return self.equations.solve(self.terms)

    def corrected(self) -> LinearFit:
        equations, count = self.equations, len(self.terms)
        starts = equations.layout.starts
        bread, _ = equations.inverse(self.terms)
        high, rank = equations.inverse(self.higher, first_slot=count)
        guess, guessed = high[starts[count] : starts[2 * count]], slice(starts[-1 - count], starts[-1])
        low = np.flatnonzero(np.diag(bread))
        bread[low] -= bread[np.ix_(low, low)] @ equations.gram[low, guessed] @ guess
        bread[guessed] += guess
        return equations.fit(bread, rank)
