"""How time and memory grow with the terms, the sensors, the rows, the nodes and the experiments."""

import tracemalloc
from functools import partial

import numpy as np
from cases import L63
from timing import best_time, show, show_target

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE


def update_seconds(terms, sensors):
    rng, basis = np.random.default_rng(0), total_degree_basis((HERMITE,) * (terms - 1), 1)
    x = pf.RandomVariable.from_coefficients(rng.standard_normal((4, terms)), basis)
    y = x.with_coefficients(rng.standard_normal((sensors, terms)))
    return best_time(partial(pf.update, x, y, rng.standard_normal(sensors), noise_std=1.0), repeats=20)


def updates():
    sizes = [(1000, 20), (10_000, 20), (20, 1000), (20, 10_000)]
    show("The square-root update", [{"terms": t, "sensors": s, "ms": 1e3 * update_seconds(t, s)} for t, s in sizes])


def with_peak_memory(run):
    tracemalloc.start()
    try:
        return run(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def records():
    options = {name: L63[name] for name in ("noise_std", "t0", "integrator")}
    data = L63["model"].simulate(L63["prior"], 0.25 * np.arange(1, 100_001), rng=0, **options)
    pf.smooth(L63["model"], L63["prior"], data.iloc[:10], **options)
    rows = []
    for function, store in ((pf.assimilate, True), (pf.assimilate, False), (pf.smooth, True)):
        for length in (10_000, 100_000):
            run = partial(function, L63["model"], L63["prior"], data.iloc[:length], store_expansions=store, **options)
            seconds = best_time(run, repeats=3, budget=30.0)
            peak = with_peak_memory(run)[1]
            rows.append(
                {
                    "function": function.__name__,
                    "expansions": store,
                    "rows": length,
                    "seconds": seconds,
                    "peak MB": peak,
                }
            )
    show("Long records of Lorenz-63", rows)
    show_target("time for ten times the rows", rows[1]["seconds"] / rows[0]["seconds"], at_most=11)
    show_target("memory for them", rows[1]["peak MB"] / rows[0]["peak MB"], at_most=10)


def nodes():
    from published_posteriors import lynx_hare_problem

    (*problem, noise), rows = lynx_hare_problem(), []
    for count in (2000, 20_000):
        run = partial(pf.smooth, *problem, noise_std=noise, method=pf.FullBayes(nodes=count))
        seconds, (result, megabytes) = best_time(run, repeats=3), with_peak_memory(run)
        rows.append(
            {"nodes": count, "effective": result.check.effective_nodes, "seconds": seconds, "peak MB": megabytes}
        )
    show("The posterior of lynx and hare", rows)
    show_target("memory for ten times the nodes", rows[1]["peak MB"] / rows[0]["peak MB"], at_most=10)


def experiments():
    from pcefilt.models import arrhenius

    rows = []
    for unknowns, start in (("shared", 1.0), ("and a start each", arrhenius.prior[arrhenius.concentration])):
        for count in (10, 100):
            temperatures = pf.each(dict(enumerate(np.linspace(300, 340, count))))
            prior = arrhenius.prior | {arrhenius.temperature: temperatures, arrhenius.concentration: start}
            data = arrhenius.model.simulate(prior, np.arange(0, 60, 5), noise_std=arrhenius.noise_std, rng=0)
            run = partial(pf.smooth, arrhenius.model, prior, data)
            result, megabytes = with_peak_memory(run)
            figures = {"seconds": best_time(run, repeats=3), "peak MB": megabytes, "verified": result.check.verified}
            rows.append({"unknowns": unknowns, "experiments": count, **figures})
    show("Several experiments, with an unknown noise", rows)
    show_target("time for ten times the experiments", rows[1]["seconds"] / rows[0]["seconds"], at_most=11)
    show_target("memory for them", rows[3]["peak MB"] / rows[2]["peak MB"], at_most=10)


def main():
    updates()
    records()
    nodes()
    experiments()


if __name__ == "__main__":
    main()
