"""The first three records of each model of benchmarks/everyday.py, held to the figures in docs/accuracy.md."""

import json

import pytest
from everyday import distance, fitter
from everyday_problems import REFERENCES

MODELS = json.loads(REFERENCES.read_text(encoding="utf-8"))
LARGEST_DISTANCE = 0.065  # the documented 0.06, before rounding


@pytest.mark.parametrize("title", MODELS)
@pytest.mark.slow
def test_the_default_fit_matches_the_exact_posterior(title):
    stated = MODELS[title]
    fit = fitter(stated)
    for record in stated["records"][:3]:
        result, warned = fit(record["readings"])
        assert distance(result, stated, record["exact"]) < LARGEST_DISTANCE
        assert result.check.verified
        assert not warned
