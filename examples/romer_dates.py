"""Did output slow after the Federal Reserve's anti-inflationary turns? The Romer dates, re-examined.

Romer and Romer dated seven such turns from the Fed's minutes. Five fall within statsmodels' quarterly
macrodata, which begins in 1959. Their chronology ends in 1991, so later quarters are outcomes only.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import unifinf as uif

ROMER_DATES = ["1968Q4", "1974Q2", "1978Q3", "1979Q4", "1988Q4"]

macro = sm.datasets.macrodata.load_pandas().data
macro.index = pd.period_range("1959Q1", periods=len(macro), freq="Q", name="quarter")
data = pd.DataFrame(
    {
        "tightening": macro.index.astype(str).isin(ROMER_DATES),
        "growth": 400 * np.log(macro["realgdp"]).diff(),
        "inflation": 100 * np.log(macro["cpi"]).diff(4),
        "unemployment": macro["unemp"],
    }
)

res = uif.causality(
    "tightening ~ lag(inflation) + lag(unemployment)",
    data,
    outcome="growth",
    leads=range(1, 9),
    subset=data.index.year <= 1991,
).fit()
print(res.summary(), end="\n\n")
print(res.granger_test(12, outcome_lags=8).summary())
res.plot().savefig("romer_dates.png", dpi=150)
