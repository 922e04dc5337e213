import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import unifinf as uif
from tests.models.panel.panels import CURVE, bend, contrasts, dummies, panel, regressors, simulate, splines


def naive_gmm(rows, time_effects):
    """One-step GMM in differences, with three lags of the basis as instruments."""
    keys = list(zip(rows["id"], rows["t"]))
    x, y = dict(zip(keys, regressors(rows))), dict(zip(keys, rows["y"]))
    basis = dict(zip(keys, splines(rows["past"], rows["past"])))
    used = [(i, t) for i, t in keys if (i, t - 1) in x]
    dx, dy = (np.array([each[i, t] - each[i, t - 1] for i, t in used]) for each in (x, y))
    z = np.array([np.concatenate([basis.get((i, t - k), np.zeros(6)) for k in (1, 2, 3)]) for i, t in used])
    z, (entity, time) = np.column_stack([z, dx[:, -1]]), np.transpose(used)
    if time_effects:
        z, dx = np.hstack([z, dummies(time)]), np.hstack([dx, dummies(time)])
    gaps = np.abs(time[:, None] - time)
    omega = (entity[:, None] == entity) * (2 * (gaps == 0) - (gaps == 1))
    fitted = z @ np.linalg.pinv(z.T @ omega @ z, 1e-12) @ z.T @ dx
    bread = np.linalg.inv(fitted.T @ dx)
    params = bread @ fitted.T @ dy
    scores = dummies(entity).T @ (fitted * (dy - dx @ params)[:, None]) @ bread
    return params[:6], bread[:6, :6], (scores.T @ scores)[:6, :6]


@pytest.mark.parametrize("time_effects", [False, True])
def test_estimator_is_one_step_gmm(time_effects, monkeypatch):
    monkeypatch.setattr("unifinf.models.panel.instrumental._BLOCK_ELEMENTS", 1)  # several blocks
    data = simulate(400, 6, curve=lambda y: 0.2 * y, missing=0.1)
    model = panel(f"y ~ {CURVE} + x", data, time_effects=time_effects)
    res = model.fit(cov_kwds={"use_correction": False}, method="iv")
    params, bread, clustered = naive_gmm(data.loc[res.resid.index], time_effects)
    assert_allclose(contrasts() @ res.params, params, atol=1e-7)
    plain = model.fit("nonrobust", method="iv")
    assert_allclose(
        contrasts() @ plain.cov_params().to_numpy() @ contrasts().T, plain.scale * bread, atol=1e-7
    )
    # The residuals are net of least-squares time effects, which differ a little from those of GMM.
    errors = np.sqrt(np.diag(contrasts() @ res.cov_params().to_numpy() @ contrasts().T))
    assert_allclose(errors, np.sqrt(np.diag(clustered)), rtol=0.02 if time_effects else 1e-7)


def test_error_shrinks_with_the_entities_at_five_periods():
    def error(entities, **options):
        res = panel("y ~ s(lag(y), nbins=4) + x", simulate(entities, 5, curve=lambda y: bend(y) / 2)).fit(
            **options
        )
        center = res.band(grid=np.linspace(-1.5, 2, 15), reference=0).to_frame()["center"]
        return np.abs(center - bend(center.index) / 2).mean()

    assert error(15000, method="iv") < min(error(300, method="iv"), error(15000, bias_correction=None) / 5)


def endogenous_panel(effect_of, entities=1500):
    rng = np.random.default_rng(1)
    effect, y, frames = rng.standard_normal(entities) / 2, np.zeros(entities), []
    for t in range(-10, 6):
        z, shock, noise = rng.standard_normal((3, entities))
        w = z + 0.5 * shock + 0.3 * noise + effect / 2
        y = 0.4 * y + effect_of(w) + effect + shock
        frames += [pd.DataFrame({"id": range(entities), "t": t, "y": y, "w": w, "z": z})] * (t >= 0)
    return pd.concat(frames, ignore_index=True)


def test_an_outside_instrument_removes_the_bias_of_an_endogenous_control():
    data = endogenous_panel(lambda w: w)
    res = panel("y ~ lag(y) + w", data, endogenous="w", instruments="z").fit(method="iv")
    assert (np.abs(res.params - [0.4, 1]) < 3 * res.bse).all()
    assert panel("y ~ lag(y) + w", data).fit(method="iv").params["w"] > 1 + 10 * res.bse["w"]
    for same in (["I(2 * z)"], data[["z"]], data["z"].sample(frac=1, random_state=0), data["z"].to_numpy()):
        other = panel("y ~ lag(y) + w", data, endogenous=["w"], instruments=same).fit(method="iv")
        assert_allclose(other.params, res.params)


def test_an_endogenous_curve_is_instrumented_by_a_spline():
    data, formula = endogenous_panel(np.tanh), "y ~ lag(y) + s(w, nbins=3)"
    options = {"reference": 0, "trim": 0.1}
    assert (
        panel(formula, data, endogenous="w", instruments="z").fit(method="iv").band(**options).covers(np.tanh)
    )
    assert not panel(formula, data).fit(method="iv").band(**options).covers(np.tanh)


def test_weak_instruments_get_a_warning():
    walks = simulate(100, 5).assign(
        y=np.random.default_rng(0).standard_normal((100, 6)).cumsum(axis=1).ravel()
    )
    with pytest.warns(uif.InferenceWarning, match="instruments are weak"):
        res = panel("y ~ lag(y)", walks).fit(method="iv")
    assert res.first_stage_f < 10
    assert "weak" in res.summary().as_text()
    data = endogenous_panel(lambda w: w, 300)
    data["noise"] = np.random.default_rng(5).standard_normal(len(data))
    with pytest.warns(uif.InferenceWarning, match="instruments are weak"):
        panel("y ~ w", data, endogenous="w", instruments="noise").fit(method="iv")


def test_first_stage_statistic_of_one_regressor_is_its_f():
    data = simulate(200, 2, curve=lambda y: 0.3 * y)
    wide = data.pivot(index="id", columns="t", values="y")
    expected = sm.OLS(wide[1] - wide[0], sm.add_constant(wide[0])).fit().fvalue
    res = panel("y ~ lag(y)", data, time_effects=True).fit(method="iv")
    assert res.first_stage_f == pytest.approx(expected)


def test_the_instruments_do_not_grow_with_the_periods():
    def count(periods):
        text = (
            panel("y ~ lag(y) + x", simulate(100, periods, curve=np.tanh))
            .fit(method="iv")
            .summary()
            .as_text()
        )
        return text.split("Instruments:")[1].split()[0]

    assert count(8) == count(40) == "4"


def test_too_few_instruments_are_refused():
    data = endogenous_panel(lambda w: w, 100).assign(flat=1.0)
    with pytest.raises(ValueError, match="do not identify"):
        panel("y ~ w", data, endogenous="w", instruments="flat").fit(method="iv")
