"""A binscatter of mathematics scores against poverty in California's school districts, 1998."""

import statsmodels.api as sm

import unifinf as uif

data = sm.datasets.star98.load_pandas().data
data["above"] = 100 * data["NABOVE"] / (data["NABOVE"] + data["NBELOW"])

res = uif.binscatter("above ~ s(LOWINC) + PTRATIO + AVYRSEXP", data).fit()
print(res.summary())
print(res.dots.round(1).to_string())
print(res.shape_test("decreasing"))

figure = res.plot(polynomial=1, trim=0.02)
figure.axes[0].set(xlabel="pupils from low-income families, %", ylabel="pupils above the national median, %")
figure.savefig("binscatter_schools.png", dpi=150)
