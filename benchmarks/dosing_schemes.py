"""Compare the 26 dosing schemes of Kyle Baron with NONMEM's own predictions.

    python benchmarks/dosing_schemes.py [FILE]

FILE holds the data set nmtest of the R package nlmixr2data, as CSV. Each error is a share of that scheme's peak.
"""

from __future__ import annotations

import sys
from pathlib import Path

import sympy as sp

import pcefilt as pf

DEFAULT_FILE = Path(__file__).resolve().parents[2] / "shared" / "data" / "dosing" / "nonmem_cases.csv"
TARGET = 0.005


def main(path: Path) -> int:
    gut, central, ka, cl, v, lagt, bioav, rat2, dur2 = sp.symbols("gut central ka cl v lagt bioav rat2 dur2")
    model = pf.Model(
        {gut: -ka * gut, central: ka * gut - cl / v * central},
        observe={"DV": 1000 * central / v},
        inputs=[lagt, bioav, rat2, dur2],
        doses={1: gut, 2: pf.Dose(central, lag=lagt, fraction=bioav, rate=rat2, duration=dur2)},
    )
    data = pf.read_dosing(path, columns={"cp": "DV"})
    errors = []
    print("scheme      peak     error")
    for scheme in data.index.unique("experiment"):
        record = data.loc[scheme]
        expected = record["DV"].dropna()
        found = model.simulate({ka: 1.5, cl: 1.1, v: 20}, expected.index, inputs=record)["DV"].dropna()
        errors.append(abs(found.to_numpy() - expected.to_numpy()).max() / expected.max())
        print(f"{scheme:6} {expected.max():9.1f} {errors[-1]:9.1e}")
    within = sum(error <= TARGET for error in errors)
    print(f"{within} of {len(errors)} are within {TARGET:.1%} of their peak.")
    return 0 if within == len(errors) else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_FILE))
