"""The check nodes, their moments and their cells."""

import numpy as np
from scipy import stats

from pcefilt.algebra.checking.power_sums import PowerSums
from pcefilt.algebra.polynomials.families import HERMITE, LEGENDRE, Family
from pcefilt.algebra.polynomials.quadrature import scattered_rule
from pcefilt.algebra.representations.nodes import check_nodes
from pcefilt.algebra.series.cells import Cells, relevance_of_germs
from pcefilt.numerics.weights import weighted_quantiles

FAMILIES = (HERMITE, LEGENDRE, Family("laguerre", (2,)))


def test_later_nodes_continue_the_earlier_ones():
    whole, half = check_nodes(FAMILIES, 0, 512), check_nodes(FAMILIES, 256, 256)
    np.testing.assert_array_equal(whole.points[:, 256:], half.points)


def test_the_uncertainty_is_two_standard_errors():
    nodes, frequencies = check_nodes((HERMITE,) * 6, 0, 4096), np.random.default_rng(0).normal(0, 9, (400, 6))
    moments = PowerSums.of(np.sin(frequencies @ nodes.points), nodes).estimate
    scores = (moments.values - [[0.0], [0.5]]) / (moments.uncertainty / 2)
    np.testing.assert_allclose(scores.std(axis=1), 1.05, atol=0.15)


def test_a_few_hundred_nodes_see_a_rare_event():
    nodes = check_nodes((HERMITE,), 0, 256)
    assert 0.1 < np.average(nodes.points[0] > 3.7, weights=nodes.weights) / stats.norm.sf(3.7) < 10


def test_a_cell_has_the_weight_of_its_node_and_lies_near_it():
    nodes, points = check_nodes(FAMILIES, 0, 4096), scattered_rule(FAMILIES, 2**18)[0]
    found = Cells(FAMILIES, nodes.points[:, :3000], nodes.weights[:3000]).node_at(points)
    shares = np.bincount(found, minlength=3000) / len(found)
    np.testing.assert_allclose(shares, nodes.weights[:3000] / nodes.weights[:3000].sum(), atol=6e-5)
    assert np.diag(np.corrcoef(points, nodes.points[:, found])[:3, 3:]).min() > 0.9


def test_the_germs_that_matter_are_cut_finest():
    families = (HERMITE,) * 12
    nodes, points = check_nodes(families, 0, 4096), scattered_rule(families, 2**12)[0]
    relevance = relevance_of_germs(nodes.points, np.exp(nodes.points[[11]] / 4))
    found = Cells(families, nodes.points, nodes.weights, relevance).node_at(points)
    assert np.corrcoef(points[11], nodes.points[11, found])[0, 1] > 0.97


def test_weighted_quantiles():
    nodes, levels = check_nodes((HERMITE,), 0, 8192), np.array([1e-4, 0.3, 0.975])
    found = weighted_quantiles(nodes.points, nodes.weights, levels)[:, 0]
    np.testing.assert_allclose(found, stats.norm.ppf(levels), atol=0.01)
