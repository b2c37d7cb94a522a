"""A program that follows the manual of a release keeps working.

Each JSON file here lists what one release's README, docs and tutorials show. A name maps to its parameters, with ``=``
after those that are passed by keyword, or to null if it is not called. ``tune().values`` is a member of what `tune`
returns. An entry is removed only together with an upgrade step in the changelog.
"""

import importlib
import inspect
import json
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.cli import main

PINNED = {
    name: parameters
    for path in sorted(Path(__file__).parent.glob("*.json"))
    for name, parameters in json.loads(path.read_text(encoding="utf-8")).items()
}
x = sp.Symbol("x")
PROBLEM = pf.Model({x: -x}), {x: pf.normal(1, 1)}
DATA = pd.DataFrame({"x": [1.0, 0.5, 0.0]}, [0, 1, 2])
INSTANCES = {
    "Model()": lambda: PROBLEM[0],
    "BlackBox()": lambda: pf.BlackBox(print, states=["x"]),
    "Result()": lambda: pf.smooth(*PROBLEM, DATA, noise_std=1),
    "JointResult()": lambda: pf.smooth(*PROBLEM, {"a": DATA, "b": DATA}, noise_std=1),
    "State()": lambda: instance("Result()").final,
    "Check()": lambda: instance("Result()").check,
    "normal()": pf.normal,
    "tune()": lambda: pf.tune(*PROBLEM, DATA),
    "twin_experiment()": lambda: pf.twin_experiment(*PROBLEM, [0, 1], noise_std=1, seeds=2),
    "assimilate_many()": lambda: pf.assimilate_many(*PROBLEM, {"a": DATA}, noise_std=1),
    "metropolis_hastings()": lambda: pf.metropolis_hastings(
        lambda x: x, pf.normal(), 0.0, noise_std=1, vectorised=True
    ),
    "invert()": lambda: pf.invert(lambda x: x, pf.normal(), 0.0, noise_std=1, full_output=True)[1],
}


@cache
def instance(name):
    return INSTANCES[name]()


def find(name):
    first, *members = name.split(".")
    if first == "models":
        found = importlib.import_module(f"pcefilt.models.{members.pop(0)}")
    else:
        found = instance(first) if first in INSTANCES else getattr(pf, first)
    for member in members:
        found = getattr(found, member)
    return found


def accepts(function, parameters):
    """Whether the positional parameters have kept their names and order, the keywords exist, and no more are needed."""
    signature = inspect.signature(function)
    positional = [name for name in parameters if not name.endswith("=")]
    if "self" in signature.parameters:
        positional.insert(0, "self")
    keywords = {name.removesuffix("="): None for name in parameters if name.endswith("=")}
    try:
        bound = signature.bind(*positional, **keywords)
    except TypeError:
        return False
    return all(bound.arguments.get(name) == name for name in positional)


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
def test_every_documented_name_takes_its_documented_arguments():
    found = {name: find(name) for name in PINNED if not name.startswith("pcefilt ")}
    assert found
    assert not [name for name in found if PINNED[name] is not None and not accepts(found[name], PINNED[name])]


@pytest.mark.parametrize("command", ["demo", "run", "simulate", "models"])
def test_every_documented_command_has_its_flags(command, capsys):
    assert main([command, "--help"]) == 0
    offered = capsys.readouterr().out.translate(str.maketrans("[]{},|", "      ")).split()
    pinned = {word for name in PINNED if name.startswith(f"pcefilt {command} ") for word in name.split()}
    assert pinned <= set(offered)


@pytest.mark.parametrize(
    "changed", [lambda a: 0, lambda *, a, b: 0, lambda c, b: 0, lambda c=0, a=0, b=0: 0, lambda a, *, b, c: 0]
)
def test_each_kind_of_break_is_noticed(changed):
    assert not accepts(changed, ["a", "b="])
    assert accepts(lambda a, *, b=1, c=0: 0, ["a", "b="])
