"""The natural rate of unemployment in the United States, with and without the slope's sampling error.

The Phillips curve is Kim's (2011): the change in inflation is linear in unemployment, with a level that
drifts. Inflation is year on year, since quarterly inflation in these data gives a slope near zero.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import unifinf as uif

macro = sm.datasets.macrodata.load_pandas().data
macro.index = pd.period_range("1959Q1", periods=len(macro), freq="Q", name="quarter")
data = pd.DataFrame({"inflation": 100 * np.log(macro["cpi"]).diff(4), "unemployment": macro["unemp"]})

# The paper's bandwidth, so that the two panels differ in their inference alone.
model = uif.trend("diff(inflation) ~ unemployment", data, bandwidth=0.10)
published = model.fit(bias_correction=None, small_sample=False)
with_slope_error = model.fit(bias_correction=None)
print(published.summary(), end="\n\n")
print(published.spec_test("constant").summary(), end="\n\n")

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
fits = {"As published: the slope is taken as known": published, "With the slope's error": with_slope_error}
for ax, (title, res) in zip(axes, fits.items()):
    band = res.natural_rate("unemployment")  # the second warns that the rate is unbounded
    frame = band.to_frame()
    print(f"{title}. Width of the 95% band: {(frame['upper'] - frame['lower']).median():.2f}")
    ax.plot(data.index.to_timestamp(), data["unemployment"], color="0.5", linewidth=0.8, label="unemployment")
    band.plot(pointwise=False, ax=ax)
    ax.set(title=title, ylabel="percent", ylim=(2, 14))
figure.savefig("natural_rate.png", dpi=150)
