"""pcefilt beside DAPPER, filterpy and dynamax, on the same records with the same integrator and step."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from cases import L63
from timing import show, show_target

import pcefilt as pf
from pcefilt.models import lorenz96

L96 = {
    "model": lorenz96.model,
    "prior": lorenz96.prior,
    "times": 0.05 * np.arange(1, 1002),
    "noise_std": 1.0,
    "integrator": pf.RK4(0.05),
    "after": 20.0,
}


def write_records(case, seeds, folder):
    model, paths = case["model"], []
    start = pf.propagate(model, case["prior"], [0.0], degree=1)
    for seed in range(seeds):
        options = {name: case[name] for name in ("noise_std", "integrator")}
        data, truth = model.simulate(case["prior"], case["times"], t0=0, rng=seed, return_truth=True, **options)
        settings = {name: case[name] for name in ("times", "noise_std", "after")}
        paths.append(folder / f"{len(model.states)}-{seed}.npz")
        prior = {"mean": start.mean.iloc[0], "std": start.std.iloc[0, 0]}
        np.savez(paths[-1], data=data, truth=truth, dt=case["integrator"].dt, **prior, **settings)
    return paths


def race(title, names, paths, peer_python, folder):
    rows = []
    for name in names:
        python = sys.executable if name.startswith("pcefilt") else peer_python
        # An empty cache makes the first call show the compile time.
        environment = os.environ | {"PCEFILT_CACHE_DIR": tempfile.mkdtemp(dir=folder), "MPLBACKEND": "Agg"}
        command = [python, Path(__file__).with_name("contenders.py"), name, *paths]
        finished = subprocess.run(command, capture_output=True, text=True, env=environment, stdin=subprocess.DEVNULL)
        if finished.returncode:
            sys.exit(f"{finished.stderr}\n{name} failed. The peers come with: pip install '.[bench]'")
        rows.append({"filter": name, **json.loads(finished.stdout.splitlines()[-1])})
    show(title, rows)
    return pd.DataFrame(rows).set_index("filter")


def main(seeds=4, peer_python=sys.executable):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        names = [
            "pcefilt default",
            "pcefilt Filter",
            "pcefilt by hand",
            "DAPPER iEnKS",
            "filterpy UKF",
            "dynamax UKF",
        ]
        table = race(
            f"Lorenz-63, 1001 rows, {seeds} seeds", names, write_records(L63, seeds, folder), peer_python, folder
        )
        default, one_pass, by_hand, dapper, filterpy, dynamax = (table.loc[name] for name in names)
        show_target("times as fast as DAPPER's iEnKS", dapper.seconds / default.seconds, at_least=200)
        show_target("score, against the iEnKS's", default.score, at_most=dapper.score)
        show_target("times as fast as filterpy's UKF", filterpy.seconds / default.seconds, at_least=15)
        show_target("a filter by hand, in times of filterpy's UKF", by_hand.seconds / filterpy.seconds, at_most=2)
        show_target("one pass, in times of dynamax's UKF", one_pass.seconds / dynamax.seconds, at_most=1)
        show_target("one-pass score, against that UKF's", one_pass.score, at_most=dynamax.score)
        names = ["pcefilt default", "pcefilt Filter, adaptive inflation", "DAPPER EnKF", "DAPPER ExtKF"]
        table = race(
            f"Lorenz-96, 1001 rows, {seeds} seeds", names, write_records(L96, seeds, folder), peer_python, folder
        )
        show_target("score, with no options", table.score[names[0]], at_most=0.17)
        show_target("time, in those of DAPPER's EnKF", table.seconds[names[0]] / table.seconds[names[2]], at_most=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--peer-python", default=sys.executable, help="the Python that has the peers, if not this one")
    main(**vars(parser.parse_args()))
