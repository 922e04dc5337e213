"""Okun's law without assuming a line: the change in US unemployment against output growth, 1959-2009."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import unifinf as uif

data = sm.datasets.macrodata.load_pandas().data
data.index = pd.period_range("1959Q1", periods=len(data), freq="Q")
data["growth"] = 400 * np.log(data["realgdp"]).diff()

res = uif.series("diff(unemp) ~ s(growth) + lag(diff(unemp))", data).fit(cov_type="HAC")
print(res.summary())
print()
print(res.spec_test("linear", trim=0.05))

figure = res.plot(trim=0.05)
figure.axes[0].set(xlabel="real GDP growth, % a year", ylabel="change in unemployment, points")
figure.savefig("quickstart.png", dpi=150)
print("\nSaved quickstart.png")
