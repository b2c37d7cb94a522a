"""The accuracy and the speed of populations.

    python benchmarks/populations.py [studies] [by-hand] [growth [SUBJECTS ...]] [coverage [COUNT]] [--rscript PATH]

The three studies are read from ``../shared/data/dosing``, and are skipped without it. If the R at PATH, or else the one
that is installed, has nlmixr2est and nlmixr2data, its estimators are timed on theophylline in the same run.
"""

import argparse
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import population_studies as studies
import sympy as sp
from timing import peak_megabytes, show, show_target

import pcefilt as pf
from pcefilt.models import oral_population

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "dosing"
ONE_THREAD = pf.FullBayes(threads=1)

NLMIXR2 = """
suppressMessages({library(nlmixr2est); library(rxode2)}); setRxThreads(1)
model <- function() {
  ini({tka <- 0.45; tcl <- 1; tv <- 3.45; eta.ka ~ 0.6; eta.cl ~ 0.3; eta.v ~ 0.1; add.sd <- 0.7})
  model({ka <- exp(tka + eta.ka); cl <- exp(tcl + eta.cl); v <- exp(tv + eta.v)
    d/dt(depot) <- -ka * depot; d/dt(center) <- ka * depot - cl / v * center
    cp <- center / v; cp ~ add(add.sd)})
}
for (method in c("focei", "saem")) {
  for (turn in 1:2) took <- system.time(nlmixr2(model, nlmixr2data::theo_sd, method, list(print = 0)))
  cat("\\nTIMED", method, took[["user.self"]] + took[["sys.self"]], "\\n")
}
"""


def timed(fit):
    start = time.process_time()
    result = fit()
    return result, time.process_time() - start


def published(chosen, title):
    """Fit each study, after a first fit with few runs that compiles it. Return the seconds by name."""
    rows = []
    for name, study in chosen.items():
        with warnings.catch_warnings(action="ignore"):
            study._replace(data=study.data.loc[[1, 2]]).fit(method=pf.GaussNewton())
        result, seconds = timed(lambda study=study: study.fit(method=ONE_THREAD))
        errors = study.errors(result)
        row = {"study": name, "verified": result.check.verified, "largest error, sd": errors.max()}
        row |= {"of": errors.idxmax(), "log-evidence": f"{result.log_likelihood:.2f}", "doubts": len(result.doubts)}
        rows.append(row | {"CPU s": seconds})
    show(title, rows)
    show_target("largest error of a tabulated point", max(row["largest error, sd"] for row in rows), at_most=0.25)
    return {row["study"]: row["CPU s"] for row in rows}


def beside_nlmixr2(seconds, rscript):
    output = subprocess.run([rscript, "-e", NLMIXR2], capture_output=True, text=True).stdout if rscript else ""
    times = {line.split()[1]: float(line.split()[2]) for line in output.splitlines() if line.startswith("TIMED")}
    if not times:
        print("  nlmixr2 was not run, as no R with nlmixr2est and nlmixr2data was found.")
    for method, limit in times.items():
        show_target(f"theophylline's posterior, against the point estimate of {method}", seconds, at_most=limit)


def grow(subjects):
    """Fit so many simulated subjects, and print a line. Each size has a process of its own, for the peak of memory."""
    module = oral_population
    design = pf.read_dosing(module.design(subjects))
    options = {"noise_std": module.noise_std}
    data = module.model.simulate(module.prior, module.TIMES, inputs=design, rng=0, **options)
    pf.smooth(module.model, module.prior, data.loc[[1, 2]], method=pf.GaussNewton(), **options)
    before = peak_megabytes()
    result, seconds = timed(lambda: pf.smooth(module.model, module.prior, data, method=ONE_THREAD, **options))
    megabytes = peak_megabytes() - before
    print(f"{subjects:6,} subjects: {seconds:.1f} CPU s, {megabytes:.0f} MB more, {len(result.doubts)} doubts")
    print(f"        {result.check}")


def coverage(count):
    """Draw studies from the prior, so that exact 95% intervals hold the truth in 95% of them."""
    t, size, rate, noise = sp.symbols("t size rate noise")
    model = pf.Model({}, time=t, observe={"y": size * sp.exp(-rate * t)})
    spread = pf.lognormal(-1.2, 0.5)
    prior = {
        size: pf.population(pf.lognormal(0, 0.5), spread=spread),
        rate: pf.population(pf.lognormal(-1, 0.5), spread=spread),
        noise: pf.lognormal(-2.5, 0.5),
    }
    designs = {
        "3 subjects, 4 readings each": dict.fromkeys(range(3), (0, 1, 2, 4)),
        "6 subjects, 3 readings each": dict.fromkeys(range(6), (0, 1, 3)),
        "3 subjects, one reading each": {subject: [subject] for subject in range(3)},
        "8 subjects, one reading each": {subject: [subject % 4] for subject in range(8)},
    }
    rows = []
    for number in range(count):
        name, times = list(designs.items())[number % len(designs)]
        options = {"noise_std": noise, "t0": 0}
        data, truth = model.simulate(prior, pf.each(times), rng=number, return_truth=True, **options)
        with warnings.catch_warnings(action="ignore"):
            result = pf.smooth(model, prior, data, method=pf.FullBayes(nodes=500, threads=1), **options)
        first = result.experiments[0].initial.summary()
        true = truth.iloc[0][first.index]
        is_held = (first["2.5%"] <= true) & (true <= first["97.5%"])
        rows.append({"design": name, "verified": result.check.verified, "doubted": bool(result.doubts), **is_held})
    table = pd.DataFrame(rows)
    shares = pd.concat([table.groupby("design").mean(), table.drop(columns="design").mean().to_frame("all").T])
    show(f"The share of {count} studies whose 95% interval holds the truth", shares.reset_index(names="design"))
    pooled = shares.loc["all"].drop(["verified", "doubted"])
    show_target("least coverage", pooled.min(), at_least=0.92)
    show_target("greatest coverage", pooled.max(), at_most=0.98)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["studies", "by-hand", "growth", "coverage"])
    parser.add_argument("--rscript", default=shutil.which("Rscript"))
    arguments = parser.parse_args()
    numbers = [int(part) for part in arguments.parts if part.isdigit()]
    if "studies" in arguments.parts and DATA.exists():
        makers = (studies.theophylline, studies.phenobarbital, studies.warfarin)
        seconds = published({make.__name__: make(DATA) for make in makers}, "With pf.population")
        beside_nlmixr2(seconds["theophylline"], arguments.rscript)
    if "by-hand" in arguments.parts and DATA.exists():
        makers = (studies.theophylline, studies.warfarin)
        published({make.__name__: studies.by_hand(make(DATA)) for make in makers}, "With pf.each, by hand")
    if "growth" in arguments.parts and len(numbers) == 1:
        grow(numbers[0])
    elif "growth" in arguments.parts:
        for subjects in numbers or [100, 1000]:
            subprocess.run([sys.executable, __file__, "growth", str(subjects)], check=True)
    if "coverage" in arguments.parts:
        coverage(numbers[0] if numbers else 200)


if __name__ == "__main__":
    main()
