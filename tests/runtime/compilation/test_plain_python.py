"""Compiled code also runs as plain Python, and needs numba's private API in few files."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pcefilt

RUNS = """
import json, warnings
import sympy as sp, pcefilt as pf
x, y, k, t = sp.symbols("x y k t")
dose = sp.Piecewise((1, sp.Mod(t, 0.5) < 0.01), (0, True))
curved = pf.Model({x: y + dose, y: -k * sp.sin(x)}, time=t, diffusion={y: 0.01}, bounds={x: (0, None)})
plain = pf.Model({x: -k * x * y, y: x})
prior = {x: pf.lognormal(0, 0.02), y: 0.1, k: pf.uniform(0.9, 1.1)}
warnings.simplefilter("error", RuntimeWarning)
results = [
    curved.simulate(prior, [0, 0.6], rng=0).iloc[-1],
    # Not x: rounding picks the direction of the first noise germs, which the quadrature for its bound would feel.
    pf.propagate(curved, prior, [0, 0.6], integrator=pf.RK4(0.2), degree=2).std["y"],
    pf.propagate(plain, prior, [0, 0.6], integrator=pf.Implicit(tolerance=1e-6), degree=2).std.iloc[-1],
    pf.propagate(plain, prior, [0, 0.6], propagator=pf.Quadrature(), degree=2).std.iloc[-1],
    pf.assimilate(plain, prior, ([0, 0.3], [[1, 0.1], [0.9, 0.4]]), noise_std=0.1, method=pf.Filter()).std.iloc[-1],
]
for rate in (sp.sqrt(x - 2), sp.exp(1000 * x), 1 / sp.Heaviside(-x), sp.log(x - 1)):
    try:
        pf.Model({x: rate}).simulate({x: 1}, [0, 1], integrator=pf.RK4(1))
    except pf.DivergenceError as error:
        results.append([len(str(error))])
print(json.dumps([float(value) for result in results for value in result]))
"""

INSIDE = """
import numpy as np
from pcefilt.runtime.compilation import kernel, matrices
from pcefilt.solvers.stepping.explicit import runge_kutta_4
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import Interval, solver_of
import sympy as sp, pcefilt as pf
x = sp.Symbol("x")
print(matrices.row_dot(np.array([[3.0, 4.0]]), 0, 0, 0))
solver = solver_of(Dynamics(pf.Model({x: -x}), {}, pf.RK4(0.01)))
solver.advance(np.ones((1, 1)), np.ones((0, 1)), Interval(0.0, 1.0, np.zeros(0), np.zeros(0)))
workspace = solver._movers[1]
runge_kutta_4(workspace.record, 0.0, 1.0)
print(round(np.log(workspace.states[0, 0]), 8))
"""

WITHOUT_HOOKS = """
from numba.core import caching, ccallback, codegen
del caching.NullCache, codegen.JITCodeLibrary
from pcefilt.runtime.compilation import kernel, internal
double = internal(lambda x: 2 * x)
print(kernel(lambda x: double(x) + 1)(3.0))
"""


def run(code, **environment):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.slow
def test_without_the_compiler_the_numbers_are_the_same():
    plain, compiled = run(RUNS, NUMBA_DISABLE_JIT="1"), run(RUNS, NUMBA_DISABLE_JIT="0")
    assert (plain.stderr, compiled.stderr) == ("", "")
    assert len(json.loads(plain.stdout)) >= 14
    np.testing.assert_allclose(json.loads(plain.stdout), json.loads(compiled.stdout), rtol=1e-8)


def test_python_can_call_internal_and_addressed_functions():
    assert run(INSIDE).stdout.split() == ["25.0", "-2.0"]


def test_a_numba_without_the_hooks_for_speed_gives_the_same_answer():
    done = run(WITHOUT_HOOKS)
    assert done.stdout.strip() == "7.0"
    assert "disk cache" in done.stderr
    assert "quick compiler" in done.stderr


def test_a_numba_without_what_is_essential_is_named_with_the_remedy():
    done = run(
        "import numba.core.imputils as a\ndel a.impl_ret_borrowed\nimport pcefilt.runtime.compilation.references"
    )
    assert re.search(r"PcefiltError: numba \d+\.\d+.* lacks .* pip install 'numba", done.stderr)


def test_few_files_use_the_private_api():
    private = re.compile(
        r"numba\.(core|np|cpython|_)\b|from numba import .*\bcore\b|\.(_cache|overloads|call_conv|fndesc)\b"
        r"|\b(get_python_api|_nrt|no_cpython_wrapper|pipeline_class)\b"
    )
    users = [path.name for path in Path(pcefilt.__file__).parent.rglob("*.py") if private.search(path.read_text())]
    assert sorted(users) == ["linking.py", "lowering.py", "numba_internals.py", "passes.py"]
