"""Counts the time-course cases of the SBML semantic test suite that `pf.read_sbml` gets right, refuses or gets wrong.

    python benchmarks/sbml_suite.py [folder] [case ...]

The folder is ``../shared/data/sbml-test-suite`` by default. The files of a case may also be in a folder of their own,
as in github.com/sbmlteam/sbml-test-suite.
"""

import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import pcefilt as pf

SUITE = Path(__file__).resolve().parents[2] / "shared" / "data" / "sbml-test-suite"
FEATURES = {
    "uses a delay": "the delay function",
    "fast reaction": "a fast reaction",
    "algebraic rule": "a nonlinear or ambiguous algebraic rule",
    "id 'time'": "the id 'time'",
    "random order": "events in a random order",
    "triggered again": "an event that is triggered while it is pending",
}


def read_settings(path):
    lines = (line.partition(":") for line in path.read_text().splitlines())
    return {key: re.findall(r"[^\s,]+", value) for key, _, value in lines}


def run(settings_path):
    """Return the outcome of a case, and what there is to say about it."""
    case = settings_path.name.removesuffix("-settings.txt")
    settings = read_settings(settings_path)
    expected = pd.read_csv(settings_path.with_name(f"{case}-results.csv")).to_numpy(float)
    try:
        sbml = pf.read_sbml(max(settings_path.parent.glob(f"{case}-sbml-l?v?.xml")))
        found = sbml.simulate(expected[:, 0], amounts=settings["amount"], concentrations=settings["concentration"])
        found = found[settings["variables"]].to_numpy()
    except Exception as error:
        if not isinstance(error, pf.ModelError) or "does not support" not in str(error):
            return "failed", repr(error)
        return "refused", next((name for text, name in FEATURES.items() if text in str(error)), str(error))
    tolerances = {"rtol": float(*settings["relative"]), "atol": float(*settings["absolute"])}
    agrees = np.isclose(found, expected[:, 1:], equal_nan=True, **tolerances)
    if agrees.all():
        return "right", ""
    row, column = np.argwhere(~agrees)[0]
    name = settings["variables"][column]
    return "wrong", f"{name}({expected[row, 0]:g}) is {found[row, column]:g}, and not {expected[row, column + 1]:g}"


def main(folder=SUITE, *cases):
    outcomes = Counter(right=0, refused=0, wrong=0, failed=0)
    refusals = Counter()
    for path in sorted(Path(folder).rglob("*-settings.txt")):
        if cases and not path.name.startswith(cases):
            continue
        outcome, remark = run(path)
        outcomes[outcome] += 1
        if outcome == "refused":
            refusals[remark] += 1
        if outcome != "right":
            print(f"{path.name[:5]} {outcome}: {remark:.300}", flush=True)
    print(f"\nOf {outcomes.total()} cases:", ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))
    for feature, count in refusals.most_common():
        print(f"{count:4} refused for {feature}")
    return outcomes["wrong"] + outcomes["failed"] > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
