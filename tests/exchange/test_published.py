"""PEtab's own conformance suite, and published problems. Their files are kept beside the checkout."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import pcefilt as pf

FOLDER = Path(__file__).parents[3] / "shared" / "data" / "petab"
CASES = [f"v1/{n:04}" for n in range(1, 21)] + [f"v2/{n:04}" for n in range(1, 33) if n != 19]
PROBLEMS = ["Armistead", "Boehm", "Brannmark", "Bruno", "Crauste", "Rahman", "Sneyd", "Weber"]
pytestmark = pytest.mark.skipif(not FOLDER.exists(), reason="../shared/data/petab is not there")


@pytest.mark.parametrize("case", CASES)
def test_the_conformance_suite(case):
    folder = FOLDER / "test-suite" / case
    problem = pf.read_petab(folder / f"_{folder.name}.yaml")
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    expected = pd.concat(pd.read_csv(folder / name, sep="\t") for name in solution["simulation_files"])
    np.testing.assert_allclose(problem.simulate()["simulation"], expected["simulation"], atol=1e-5, rtol=1e-6)
    assert problem.log_likelihood() == pytest.approx(solution["llh"], abs=solution["tol_llh"])


def published(name):
    (path,) = FOLDER.glob(f"benchmarks/{name}_*/*.yaml")
    return pf.read_petab(path), path.parent


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_simulations_at_the_nominal_values(name):
    problem, folder = published(name)
    found = problem.simulate()
    expected = pd.read_csv(next(folder.glob("simulatedData*")), sep="\t")
    keys = ["observableId", "time", "simulation"]
    found, expected = (table.sort_values(keys, kind="stable") for table in (found, expected))
    sizes = found.groupby("observableId")["simulation"].transform(lambda column: column.abs().max()).to_numpy()
    np.testing.assert_array_less(abs(found["simulation"].to_numpy() - expected["simulation"].to_numpy()) / sizes, 1e-4)


@pytest.mark.parametrize(("name", "row", "value"), [("Fujita", 122, 0.2608340355), ("Perelson", 5, 1728263.036)])
def test_where_the_published_simulation_is_off_it_matches_libroadrunner(name, row, value):
    assert published(name)[0].simulate()["simulation"][row] == pytest.approx(value, rel=1e-7)


def test_boehms_log_likelihood():
    assert published("Boehm")[0].log_likelihood() == pytest.approx(-138.222, abs=1e-3)
