# %% [markdown]
# # Doses and several experiments
#
# Three subjects take a drug, each on a schedule of their own. They share its absorption, and each clears it at their
# own rate. The assay is good to some percent, and reports nothing below 1 mg/l.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf

gut, blood, dose, absorption, clearance, volume = sp.symbols("gut blood dose absorption clearance volume")
model = pf.Model(
    {gut: -absorption * gut, blood: absorption * gut - clearance / volume * blood},
    observe={"level": blood / volume},
    inputs=[dose],
    events=[pf.Event({gut: gut + dose}, at=dose)],
)

# %% [markdown]
# The *event* happens at each row where the column `dose` has a value. Here is the laboratory's file, with values that
# were simulated from an absorption of 1.1, a volume of 32, and clearances of 2.5, 4 and 5.5.

# %%
TABLE = """subject,hours,dose,level
A,0,300,
A,1,,6.12
A,3,,8.03
A,8,,5.52
A,23,,1.48
A,24,300,
A,26,,9.36
A,36,,4.70
A,47,,1.84
B,0,200,
B,0.5,,2.67
B,2,,4.83
B,11,,1.83
B,12,200,
B,14,,5.95
B,24,200,
B,35,,2.37
B,36,200,
B,38,,5.96
B,47,,2.26
C,0,400,
C,1,,7.30
C,4,,7.56
C,10,,2.66
C,23,,<1
C,24,400,
C,25,,7.34
C,32,,3.73
C,47,,<1
"""

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "assay.csv").write_text(TABLE)
    data = pf.read_data(Path(folder, "assay.csv"), experiment="subject", time="hours")
print(data.loc["C"])

# %% [markdown]
# `<1` has become a limit: the fit takes it as "somewhere below 1", and not as 1 or as missing.
#
# ## One fit for all
#
# Everything in the prior is shared, unless `pf.each` marks it. The noise is a formula too, with an unknown share.

# %%
share = sp.Symbol("share")
prior = {
    gut: 0.0,
    blood: 0.0,
    absorption: pf.lognormal(0.0, 0.5),
    volume: pf.lognormal(np.log(35), 0.3),
    clearance: pf.each(pf.lognormal(np.log(3), 0.5)),
    share: pf.lognormal(np.log(0.1), 0.7),
}
result = pf.smooth(model, prior, data, noise_std={"level": 0.05 + share * sp.Abs(blood / volume)})
print(result.summary().loc[["absorption", "volume", "share", *(f"clearance[{name}]" for name in "ABC")]])
print(result.check)

result.plot("level")
plt.show()

# %% [markdown]
# ## Choosing a dose
#
# Each experiment is a result of its own, which has learnt from all three. Subject C's level falls too low between
# doses. Which dose, every eight hours, keeps it above 3 mg/l?

# %%
for amount in (250.0, 300.0):
    plan = pd.DataFrame({"dose": amount}, index=np.arange(48, 96, 8))
    trough = result.experiments["C"].forecast([96], inputs=plan).final
    level = trough[blood] / trough[volume]
    print(f"{amount:.0f} mg: {level:.2f} mg/l, and above {level.quantile(0.05):.2f} with a probability of 95%")
