"""What makes an estimator a poor choice for a panel, in words."""

import numpy as np
from scipy import special

from unifinf._checks import listing
from unifinf._typing import Array
from unifinf.data.sample import Sample
from unifinf.data.time.handmade import LAGS
from unifinf.models.panel.instrumental import WEAK
from unifinf.models.panel.panel_data import NEED_ROLES, PanelData
from unifinf.models.panel.panel_fit import PanelFit
from unifinf.models.panel.panel_sample import JACKKNIVES, TOO_SHORT
from unifinf.models.panel.persistence import Persistence
from unifinf.models.panel.roles import lag_detector, regressors
from unifinf.models.panel.specification import MomentTest
from unifinf.rows.binned import BinnedDesign

# With fewer periods than this for the average entity, a correction leaves much of the bias.
SHORT = 6
FEWEST_ENTITIES = 20  # for GMM
_NEAR_UNIT_ROOT = 0.95
_UNINFORMATIVE = 0.5  # the length of an interval for the persistence
_CONTRADICTION = 0.001
_PERSISTENCE = "corrected persistence (the sum of the slopes on the outcome's lags, in levels)"


def cautions(data: PanelData, regression: PanelFit) -> list[str]:
    """Each is a warning, and a note in the summary."""
    name = regression.method
    if name is None:
        return []
    if name == "iv":
        return _of_roles(data) + _of_instruments(data, regression)
    if name == "gmm":
        return _of_entities(data) + _of_instruments(data, regression) + _of_interval(regression.persistence)
    found = _of_roles(data) + _of_gaps(data) if name == "analytic" else []
    return found + _of_length(data, name) + _of_persistence(data, regression)


def _of_roles(data: PanelData) -> list[str]:
    if data.has_past_outcome or not data.exogenous:
        return []
    return [
        f"No regressor was recognised as a lag of the outcome, and {listing(data.exogenous)} "
        f"{'is' if len(data.exogenous) == 1 else 'are'} taken as strictly exogenous. A lag among those "
        "biases the estimates: write it with lag()."
    ]


def _of_instruments(data: PanelData, regression: PanelFit) -> list[str]:
    found, first_stage = [], regression.details.first_stage
    assert first_stage is not None
    if data.sample.extra and not any(data.endogenous.flags):
        found.append(
            f"No regressor is endogenous, so the outside instruments ({listing(data.sample.extra)}) serve "
            "only the lags. To instrument a covariate, name it in endogenous=."
        )
    if first_stage.strength < WEAK:
        remedy = "add instruments=, " if regression.method == "iv" else ""
        found.append(
            f"The instruments are weak: the first-stage F is {first_stage.strength:.1f}, below {WEAK:g}. The "
            "estimates may be biased, and bands too narrow. Use fewer bins or a lower degree, "
            f"{remedy}or in a long panel use method='within'."
        )
    return found


def _of_entities(data: PanelData) -> list[str]:
    if (count := len(data.problem.lengths)) >= FEWEST_ENTITIES or not any(data.dynamic.flags):
        return []
    return [
        f"GMM needs some {FEWEST_ENTITIES} entities, and there are {count}, so its intervals may be too "
        f"narrow. With {SHORT} periods or more, use method='within'. With fewer, no estimator is reliable."
    ]


def _of_interval(found: Persistence | None) -> list[str]:
    if found is None:
        return []
    if special.chdtrc(1, found.misfit) < _CONTRADICTION:
        return [
            "The moment conditions contradict each other (p < 0.001), so the estimates cannot be trusted. "
            "The usual cause is serial correlation in the errors: see serial_test(), and add lags of the "
            "outcome."
        ]
    estimate = f"The {_PERSISTENCE} is {found.center:.3f}"
    if found.low > 1:
        return [f"{estimate}, which is explosive. The model assumes a stable outcome."]
    if found.high > 1 and (found.center >= _NEAR_UNIT_ROOT or found.high - found.low > _UNINFORMATIVE):
        return [
            f"{estimate}, and this panel cannot tell it from a unit root. Report its confidence interval: "
            "the estimate is only the midpoint of that."
        ]
    return []


def _of_gaps(data: PanelData) -> list[str]:
    problem, timeline = data.problem, data.sample.timeline
    assert timeline is not None
    pairs, possible = np.count_nonzero(problem.earlier(1) >= 0), problem.nobs - len(problem.lengths)
    if 2 * pairs >= possible:
        return []
    return [
        f"The analytic correction rests on consecutive periods, and with a time step of {timeline.step}, "
        f"{pairs:,} of the {problem.nobs:,} rows follow another, so it leaves most of the bias. For evenly "
        "spaced periods, keep only those in the data, so that their distance is one step; or use "
        "bias_correction='pooled'."
    ]


def _of_length(data: PanelData, name: str) -> list[str]:
    periods, lost = data.problem.lengths.mean(), data.sample.dropped.get(TOO_SHORT, 0)
    if periods < SHORT:
        return [
            f"Entities have {periods:.3g} periods on average, too few for the correction to remove the bias. "
            "For a short panel, use method='gmm' or method='iv'."
        ]
    if name in JACKKNIVES and lost > data.sample.nobs / 4:
        return [
            f"{lost:,} rows are in entities too short for the jackknife. method='gmm' and method='iv' can "
            "use more of them."
        ]
    return []


def _of_persistence(data: PanelData, regression: PanelFit) -> list[str]:
    fit, rows = regression.center.estimate, data.problem.rows
    fitted = rows.unsorted(BinnedDesign(fit.layout, rows).apply(fit.coefficients))
    total = _persistence(data.sample, fitted)
    if total is None or total < _NEAR_UNIT_ROOT:
        return []
    return [
        f"The {_PERSISTENCE} is {total:.3f}, "
        f"{'which is explosive' if total > 1 else 'near a unit root'}. The correction assumes a stable "
        "outcome, so here it can overshoot or fall short, and its standard errors do not show that. Compare "
        "with method='gmm'."
    ]


def _persistence(sample: Sample, fitted: Array) -> float | None:
    """The sum of the coefficients on the outcome's lags, in levels; None if no variable is such a lag.

    For a curve or an interaction it is that of the linear model nearest to the fitted values.
    """
    detector = lag_detector(sample)
    variables = [values for each in regressors(sample) for values in each.values]
    matches = [detector.match(values, sample.y, LAGS) for values in variables]
    found = [(j, match) for j, match in enumerate(matches) if match and match.relation in ("same", "level")]
    if not found:
        return None
    entity = np.unique(detector.entity, return_inverse=True)[1]
    columns = np.array([values[detector.rows] for values in (*variables, fitted)])
    columns -= np.array([(np.bincount(entity, each) / np.bincount(entity))[entity] for each in columns])
    sizes = np.maximum(np.linalg.norm(columns[:-1], axis=1), np.finfo(float).tiny)
    slopes = np.linalg.lstsq(columns[:-1].T / sizes, columns[-1], rcond=1e-10)[0] / sizes
    # Beside a lagged level, lagged changes add nothing to the sum, as in a Dickey-Fuller regression.
    of_levels = any(match.relation == "level" for _, match in found)
    return of_levels + float(
        sum(slopes[j] * match.slope for j, match in found if (match.relation == "level") == of_levels)
    )


def assumptions(data: PanelData, fit: PanelFit) -> list[str]:
    """Notes for the summary alone."""
    if fit.method in JACKKNIVES:
        return _jackknife_limits(data.problem.lengths, fit.dependence.options.kind)
    notes, found = [], fit.persistence
    if fit.method in NEED_ROLES and data.exogenous:
        why = ", as a test finds no feedback from past errors" * (fit.method == "gmm")
        notes.append(f"Taken as strictly exogenous{why}: {', '.join(data.exogenous)}.")
    if found is not None and any(data.lags.readers.terms):
        notes.append(
            "The persistence is that of the straight line nearest to the curve, which weights lags far from "
            "their entity's mean most. The average slope weights all rows alike, so they differ if it bends."
        )
    if found is not None and found.high > 1 and not _of_interval(found):
        notes.append(
            "The 95% interval for the persistence reaches a unit root. The estimate is its midpoint."
        )
    return notes


def verdicts(tests: list[MomentTest], data: PanelData) -> list[str]:
    """What the specification tests mean, for the summary."""
    if not tests or not any(data.lags.readers.flags + data.dynamic.flags + data.endogenous.flags):
        return []
    rejected = [test.name for test in tests if test.pvalue < 0.05 and not test.name.endswith("AR(1)")]
    if not rejected:
        return [
            "Differenced errors are correlated by construction, so AR(1) should reject, and no other test."
        ]
    return [
        f"{' and '.join(rejected)} reject{'s' * (len(rejected) == 1)} at 5%, which speaks against the "
        "model and its estimates. If the errors are serially correlated, add lags of the outcome."
    ]


def _jackknife_limits(lengths: Array, cov_type: str) -> list[str]:
    notes = []
    if cov_type != "cluster":
        notes.append(
            "This covariance needs many periods. In a short panel it understates the variance of the "
            "jackknife, which clusters do not."
        )
    # The bias that is left is of order 1 / T^2, and a standard error of order 1 / sqrt(NT).
    if len(lengths) > lengths.mean() ** 3:
        notes.append(
            "With so many entities for so few periods, the bias that the jackknife leaves can exceed the "
            "standard errors. Compare with method='gmm' or method='iv'."
        )
    return notes
