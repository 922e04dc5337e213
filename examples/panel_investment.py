"""How persistent is investment? Grunfeld's eleven firms over twenty years, from statsmodels."""

import numpy as np
import statsmodels.api as sm

import unifinf as uif

firms = sm.datasets.grunfeld.load_pandas().data.set_index(["firm", "year"])
data = np.log(firms[["invest", "value"]])

linear = uif.panel("invest ~ lag(invest) + value", data, time_effects=True)
fits = [linear.fit(bias_correction=correction) for correction in (None, "analytic", "pooled")]
print(uif.table(fits, tablefmt="text"), end="\n\n")

# Eleven firms cannot support many bins, so the curve is a single cubic.
res = uif.panel("invest ~ s(lag(invest), nbins=1) + value", data, time_effects=True).fit()
print(res.summary(), end="\n\n")
print(res.linearity_test(), end="\n\n")
print(res.effects.sort_values().round(2))
res.plot(trim=0.1).savefig("panel_investment.png", dpi=150)
