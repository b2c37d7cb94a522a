"""pcefilt beside DAPPER, filterpy, dynamax and its last release, on the same records with the same integrator."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from cases import L63
from release import run_python, unpack_release
from timing import show, show_target

import pcefilt as pf
from pcefilt.models import lorenz96

CONTENDERS = Path(__file__).resolve().with_name("contenders.py")

L96 = {
    "model": lorenz96.model,
    "prior": lorenz96.prior,
    "times": 0.05 * np.arange(1, 1002),
    "noise_std": 1.0,
    "integrator": pf.RK4(0.05),
    "after": 20.0,
}


class Race:
    """Some simulated records of one `case`, and a row of results for each filter that has been run on them."""

    def __init__(self, case, seeds, folder, peer_python):
        self._folder = folder
        self._peer_python = peer_python
        self._paths = [self._write_record(case, seed) for seed in range(seeds)]
        self.rows = []

    def _write_record(self, case, seed):
        model = case["model"]
        initial = pf.propagate(model, case["prior"], [0.0], degree=1)
        options = {"noise_std": case["noise_std"], "integrator": case["integrator"]}
        data, truth = model.simulate(case["prior"], case["times"], t0=0, rng=seed, return_truth=True, **options)
        path = self._folder / f"{len(model.states)}-{seed}.npz"
        np.savez(
            path,
            data=data,
            truth=truth,
            times=case["times"],
            after=case["after"],
            noise_std=case["noise_std"],
            dt=case["integrator"].dt,
            mean=initial.mean.iloc[0],
            std=initial.std.iloc[0, 0],
        )
        return path

    def run(self, name, release=None):
        """Run one of `contenders.py`, and return its row. Its cache is empty, so the first call shows the compiling."""
        python = sys.executable if name.startswith("pcefilt") else self._peer_python
        cache = tempfile.mkdtemp(dir=self._folder)
        try:
            output = run_python(CONTENDERS, name, *self._paths, cache=cache, release=release, python=python)
        except subprocess.CalledProcessError:
            print(f"  {name} failed, and is left out. The peers come with: pip install '.[bench]'")
            return {"seconds": np.nan, "score": np.nan}
        row = {"filter": name if release is None else f"{name}, last release"} | json.loads(output)
        self.rows.append(row)
        return row


def lorenz63_race(race, release):
    default = race.run("pcefilt default")
    released = race.run("pcefilt default", release)
    one_pass = race.run("pcefilt Filter")
    dynamax = race.run("dynamax UKF")
    by_hand = race.run("pcefilt by hand")
    filterpy = race.run("filterpy UKF")
    dapper = race.run("DAPPER iEnKS")
    show("Lorenz-63, 1001 rows", race.rows)
    show_target("the default, in times of the release's", default["seconds"] / released["seconds"], at_most=1)
    show_target("times as fast as DAPPER's iEnKS", dapper["seconds"] / default["seconds"], at_least=200)
    show_target("score, against the iEnKS's", default["score"], at_most=dapper["score"])
    show_target("times as fast as filterpy's UKF", filterpy["seconds"] / default["seconds"], at_least=15)
    show_target("a filter by hand, in times of filterpy's UKF", by_hand["seconds"] / filterpy["seconds"], at_most=2)
    show_target("one pass, times as fast as dynamax's UKF", dynamax["seconds"] / one_pass["seconds"], at_least=1.5)
    show_target("one-pass score, against that UKF's", one_pass["score"], at_most=dynamax["score"])


def lorenz96_race(race):
    default = race.run("pcefilt default")
    race.run("pcefilt Filter, adaptive inflation")
    ensemble = race.run("DAPPER EnKF")
    race.run("DAPPER ExtKF")
    show("Lorenz-96, 1001 rows", race.rows)
    show_target("score, with no options", default["score"], at_most=0.17)
    show_target("time, in those of DAPPER's EnKF", default["seconds"] / ensemble["seconds"], at_most=1)


def main(seeds=4, peer_python=sys.executable):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        peer_python = Path(shutil.which(peer_python) or peer_python).absolute()  # It will start in another folder.
        lorenz63_race(Race(L63, seeds, folder, peer_python), unpack_release(folder))
        lorenz96_race(Race(L96, seeds, folder, peer_python))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="how many records to score")
    parser.add_argument("--peer-python", default=sys.executable, help="the Python that has the peers, if not this one")
    main(**vars(parser.parse_args()))
