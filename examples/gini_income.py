"""Figure IV.1 and the shape tests of Table IV.1 in Feng (2019): inequality and income by US zip code.

    python examples/gini_income.py FOLDER

FOLDER holds acs_gini.csv, the extract of the American Community Survey 2013-17 (US Census Bureau) made by
Cattaneo, Crump, Farrell and Feng.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import unifinf as uif

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("folder", type=Path)
data = pd.read_csv(parser.parse_args().folder / "acs_gini.csv")
data["income"] = data["medianHouseholdIncome"] / 1000
controls = " + percentHsEdu + percentBachelorsEdu + ueRate + uninsuredRate + medianAge"

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, terms, title in zip(axes, ("", controls), ("(a) Without controls", "(b) With controls")):
    # The dissertation chose its bins by binsreg's rule, which holds the controls at zero.
    res = uif.binscatter(f"giniIndex ~ s(income, nbins='binsreg'){terms}", data).fit()
    res.plot(ax=ax, trim=0.002)
    ax.set(title=title, xlabel="median household income, $1,000", ylabel="Gini index")
    print(f"{title}: {res.nbins} bins")
figure.savefig("gini_income.png", dpi=150)

for shape, nbins, printed in (("decreasing", 9, -0.634), ("convex", 5, 1.678)):
    model = uif.series(f"giniIndex ~ s(income, nbins={nbins}){controls}", data)
    test = model.fit(bias_correction=None, small_sample=False).shape_test(shape)
    print(
        f"{shape}, {nbins} bins: statistic {test.statistic:.3f} (printed: {printed}), p = {test.pvalue:.3f}"
    )
