import itertools
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, LEGENDRE, Family
from pcefilt.algebra.polynomials.quadrature import quadrature_rule, tensor_rule
from pcefilt.algebra.polynomials.triples import symmetric_triples
from pcefilt.runtime.errors import ModelError

LAWS = {
    HERMITE: stats.norm(),
    LEGENDRE: stats.uniform(),
    Family("laguerre", (2.5,)): stats.gamma(2.5),
    Family("jacobi", (2, 5)): stats.beta(2, 5),
    Family("jacobi", (0.5, 0.5)): stats.beta(0.5, 0.5),
    Family("jacobi", (0.3, 0.7)): stats.beta(0.3, 0.7),
    Family("jacobi", (0.5, 1.5)): stats.beta(0.5, 1.5),
}
MIXED = tuple(LAWS)[:4]


@pytest.mark.parametrize(("family", "law"), LAWS.items())
def test_family_matches_its_distribution(family, law):
    nodes, weights = family.gauss(5)
    natural = law.mean() + law.std() * nodes
    assert [weights @ natural**n for n in range(10)] == pytest.approx([law.moment(n) for n in range(10)], 1e-7)
    u = np.linspace(-3, 3, 7)
    assert law.mean() + law.std() * family.from_normal(u) == pytest.approx(law.ppf(stats.norm.cdf(u)), abs=1e-10)
    assert law.mean() + law.std() * np.array(family.support) == pytest.approx(law.support())


@pytest.mark.parametrize("family", LAWS)
def test_order_twenty_is_orthonormal(family):
    nodes, weights = family.gauss(30)
    values = family.evaluate(nodes, 20)
    np.testing.assert_allclose(values * weights @ values.T, np.eye(21), atol=1e-12)


@pytest.mark.parametrize(
    ("germs", "degree", "q"), [(0, 3, 1), (1, 5, 1), (4, 3, 1), (4, 5, 0.6), (3, 4, 0.5), (3, 0, 1)]
)
def test_basis_holds_exactly_the_terms_within_the_norm(germs, degree, q):
    basis = total_degree_basis((HERMITE,) * germs, degree, q)
    grid = itertools.product(range(degree + 1), repeat=germs)
    expected = {index for index in grid if sum(n**q for n in index) <= degree**q + 1e-9}
    assert set(map(tuple, basis.indices)) == expected
    assert basis.size == len(expected) == basis_size(germs, degree, q)
    assert not basis.indices[0].any()
    if degree:
        np.testing.assert_array_equal(basis.indices[1 : germs + 1], np.eye(germs))


def test_bases_compare_by_content():
    basis = total_degree_basis(MIXED, 2)
    assert len({basis, pickle.loads(pickle.dumps(basis)), Basis(MIXED, basis.indices)}) == 1
    assert basis != total_degree_basis(MIXED[::-1], 2)


def test_absurd_sizes_and_bad_indices_are_refused():
    with pytest.raises(ModelError, match=f"{math.comb(106, 6):,} terms.*Lower the degree"):
        total_degree_basis((HERMITE,) * 100, 6)
    with pytest.raises(ModelError, match="nodes"):
        quadrature_rule((HERMITE,) * 400, 4)
    with pytest.raises(ModelError, match="constant"):
        Basis((HERMITE,), [[1], [0]])


@pytest.mark.parametrize(("families", "degree", "q"), [(MIXED, 3, 1), (MIXED[:3], 4, 0.7), ((), 2, 1)])
def test_triples_equal_dense_quadrature(families, degree, q):
    basis = total_degree_basis(families, degree, q)
    nodes, weights = tensor_rule(families, [2 * degree] * len(families))
    values = basis.evaluate(nodes)
    dense = (values[:, None] * values * weights) @ values.T
    i, j, k = np.indices(dense.shape)
    expected = np.argwhere((np.abs(dense) > 1e-9) & (i <= j) & (j <= k))
    indices, found = symmetric_triples(basis)
    np.testing.assert_array_equal(indices, expected)
    np.testing.assert_allclose(found, dense[tuple(expected.T)], rtol=1e-10)


def test_hermite_triples_of_order_twenty_match_the_closed_form():
    indices, values = symmetric_triples(total_degree_basis((HERMITE,), 20))
    exact = [
        math.sqrt(math.prod(map(math.factorial, row))) / math.prod(math.factorial(sum(row) // 2 - n) for n in row)
        for row in indices.tolist()
    ]
    np.testing.assert_allclose(values, exact, rtol=1e-12)


@pytest.mark.parametrize(("families", "level"), [((), 2), (MIXED, 1), (MIXED, 3), (MIXED * 2, 2), (MIXED * 2, 3)])
def test_rule_is_exact_to_its_degree(families, level):
    nodes, weights = quadrature_rule(families, level)
    basis = total_degree_basis(families, 2 * level + 1)
    np.testing.assert_allclose(basis.evaluate(nodes) @ weights, np.eye(1, basis.size)[0], atol=1e-11)
    assert np.argmin((nodes**2).sum(axis=0)) == 0


def test_sparse_rules_merge_their_nodes():
    assert quadrature_rule((HERMITE,) * 400, 1)[0].shape == (400, 801)
    assert len(quadrature_rule((HERMITE,) * 40, 2)[1]) == 2 * 40**2 + 1


def test_taking_a_recurrence_from_chaospy_leaves_logging_to_the_user():
    code = (
        "import logging, sys, pcefilt as pf; (pf.uniform(0, 1)**3).std(); assert 'chaospy' in sys.modules;"
        "logging.basicConfig(stream=sys.stdout, format='%(message)s'); logging.debug('hidden'); logging.warning('seen')"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "seen\n"


@pytest.mark.parametrize(
    "build",
    [
        lambda: total_degree_basis((HERMITE,) * 1000, 10**6, 0.5),
        lambda: total_degree_basis((HERMITE,) * 3, 10**9),
        lambda: quadrature_rule((HERMITE,) * 5000, 150),
        lambda: tensor_rule([HERMITE] * 30, [5] * 30),
        lambda: HERMITE.gauss(10**5),
        lambda: HERMITE.evaluate(np.zeros(10**6), 10**5),
        lambda: symmetric_triples(total_degree_basis((HERMITE,), 1000)),
        lambda: symmetric_triples(total_degree_basis((HERMITE,) * 3, 40)),
    ],
)
def test_what_is_past_a_limit_is_refused_before_it_is_built(build):
    with pytest.raises(ModelError, match=r"past the limit.*Lower the degree"):
        build()


@pytest.mark.parametrize(("families", "degree", "q"), [(MIXED, 4, 1), (MIXED * 3, 4, 0.6), (MIXED[:1], 7, 1)])
def test_a_factored_sum_equals_the_plain_one(families, degree, q):
    rng = np.random.default_rng(0)
    basis = total_degree_basis(families, degree, q)
    coefficients = rng.normal(size=basis.size)
    points = rng.uniform(-1, 1, (len(families), 3000))
    np.testing.assert_allclose(
        basis.sum_series(coefficients, points), coefficients @ basis.evaluate(points), atol=1e-12
    )
