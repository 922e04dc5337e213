"""Has the Nile's flow changed? The trend in its annual volume at Aswan, 1871 to 1970."""

import statsmodels.api as sm

import unifinf as uif

nile = sm.datasets.nile.load_pandas().data.astype({"year": int})

res = uif.trend("volume ~ 1", nile, time="year").fit()
print(res.summary(), end="\n\n")
print(res.spec_test("constant").summary(), end="\n\n")
print(res.shape_test("decreasing").summary())
res.plot().savefig("trend_band.png", dpi=150)
