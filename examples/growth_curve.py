"""Do poorer countries grow faster? Lee's (2006) growth regression on the Penn World Table 6.1.

    python examples/growth_curve.py FOLDER

FOLDER holds pwt61.csv, with the columns isocode, year, pop, rgdpl and ki. The script sets the linear
within estimates beside those of the paper's Table D.1, and then lets the effect of income be a curve.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import unifinf as uif

# The 73 countries of the paper's Table D.4.
COUNTRIES = """
    ARG AUS AUT BEL BGD BOL BRA BRB CAN CHE CHL CMR COL CRI DNK DOM DZA ECU ESP FIN FRA GBR GHA GRC GTM
    HKG HND IDN IND IRL IRN ISL ISR ITA JAM JOR JPN KEN KOR LKA LSO MEX MLI MOZ MUS MWI MYS NER NLD NOR
    NPL NZL PAK PAN PER PHL PRT PRY SEN SLV SWE SYR TGO THA TTO TUR UGA URY USA VEN ZAF ZMB ZWE
"""
PRINTED = {"lag(income)": -0.0366, "saving": 0.0172, "dilution": -0.0430}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("folder", type=Path)
pwt = pd.read_csv(parser.parse_args().folder / "pwt61.csv")
pwt = pwt[pwt["isocode"].isin(COUNTRIES.split()) & (pwt["year"] >= 1960)]
pwt = pwt.set_index(["isocode", "year"]).sort_index()

data = pd.DataFrame({"income": np.log(pwt["rgdpl"]), "saving": np.log(pwt["ki"])})
# Population growth, plus 5% for technical progress and depreciation.
data["dilution"] = np.log(np.log(pwt["pop"]).groupby("isocode").diff() + 0.05)

linear = uif.panel("diff(income) ~ lag(income) + saving + dilution", data, time_effects=True)
fits = {"within": None, "analytic (Lee)": "analytic", "jackknife": "pooled"}
comparison = {name: linear.fit(bias_correction=correction).params for name, correction in fits.items()}
default = linear.fit()
comparison |= {"default": default.params, "its std err": default.bse}
print(pd.DataFrame({"Table D.1": PRINTED} | comparison).round(4), end="\n\n")
print(
    "Income is close to a unit root, where the within estimate overstates convergence. Lee's correction\n"
    "barely moves it, and the jackknife overshoots. The default finds slower convergence, with an interval\n"
    "that includes none at all.\n"
)

res = uif.panel("diff(income) ~ s(lag(income)) + saving + dilution", data, time_effects=True).fit()
print(res.summary(), end="\n\n")
print(res.linearity_test(), end="\n\n")
print(res.shape_test("decreasing", trim=0.05))
res.plot(trim=0.05).savefig("growth_curve.png", dpi=150)
