"""When does fertility fall fastest? World Bank data on births per woman, 1960-2011."""

import statsmodels.api as sm

import unifinf as uif

wide = sm.datasets.fertility.load_pandas().data.set_index("Country Code").loc[:, "1960":"2011"]
data = wide.rename_axis("country").reset_index().melt("country", var_name="year", value_name="births")
data["year"] = data["year"].astype(int)

model = uif.binscatter("diff(births) ~ s(lag(births))", data, entity="country", time="year")
res = model.fit("cluster", cov_kwds={"groups": "country"})
print(res.turning_point("min", trim=0.01).summary())

figure = res.plot(xlabel="Births per woman, a year before", ylabel="Change over the year", trim=0.01)
figure.savefig("quickstart.png", dpi=150)
print("\nSaved quickstart.png")
