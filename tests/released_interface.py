"""The public names with their signatures. ``python tests/released_interface.py`` prints them, to pin a release."""

import dataclasses
import importlib
import inspect
import json
import pkgutil

import pandas as pd
import sympy as sp

import pcefilt as pf
import pcefilt.models
from pcefilt.cli.arguments import build_parser


def signature(function):
    """A ``[name, kind, default]`` for each parameter, or None for what is not called."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in parameters
    ]


def members(value):
    """Those of a class, or of an instance with its attributes, that pcefilt itself defines."""
    owner = value if inspect.isclass(value) else type(value)
    names = {name for each in owner.__mro__ if each.__module__.startswith("pcefilt") for name in vars(each)}
    names |= {each.name for each in dataclasses.fields(owner)} if dataclasses.is_dataclass(owner) else set()
    names |= set() if value is owner else set(getattr(value, "__dict__", ()))
    operators = {name for name in names if name.startswith("__") and inspect.isfunction(getattr(owner, name, None))}
    operators -= {"__init__", "__post_init__", "__setattr__", "__delattr__", "__getstate__", "__setstate__"}
    found = {name: getattr(owner, name, None) for name in sorted(names) if name[0] != "_" or name in operators}
    return {
        name: signature(each) if inspect.isroutine(each) and name[0] != "_" else None for name, each in found.items()
    }


def instances():
    """One of each type that users get without constructing it, or whose attributes are set in its constructor."""
    x = sp.Symbol("x")
    arguments = pf.Model({x: -x}), {x: pf.normal(1, 1)}, pd.DataFrame({"x": [1.0, 0.5, 0.0]}, [0, 1, 2])
    return {
        "Model()": arguments[0],
        "BlackBox()": pf.BlackBox(print, states=["x"]),
        "tune()": pf.tune(*arguments),
        "twin_experiment()": pf.twin_experiment(*arguments[:2], [0, 1], noise_std=1, seeds=2),
        "assimilate_many()": pf.assimilate_many(*arguments[:2], {"a": arguments[2]}, noise_std=1),
        "metropolis_hastings()": pf.metropolis_hastings(lambda x: x, pf.normal(), 0.0, noise_std=1, vectorised=True),
        "invert()": pf.invert(lambda x: x, pf.normal(), 0.0, noise_std=1, full_output=True)[1],
        "normal().basis": pf.normal().basis,
    }


def interface():
    values = {name: getattr(pf, name) for name in pf.__all__ if name != "plotting"}
    values |= {f"plotting.{name}": getattr(pf.plotting, name) for name in pf.plotting.__all__}
    found = {
        name: None if name in ("RandomVariable", "Result", "State") else signature(each)
        for name, each in values.items()
    }
    for name, value in ({name: each for name, each in values.items() if inspect.isclass(each)} | instances()).items():
        found |= {f"{name}.{member}": each for member, each in members(value).items()}
    for each in pkgutil.iter_modules(pcefilt.models.__path__):
        module = importlib.import_module(f"pcefilt.models.{each.name}")
        names = [name for name, value in vars(module).items() if name[0] != "_" and not inspect.ismodule(value)]
        found |= dict.fromkeys(f"models.{each.name}.{name}" for name in names if name != "annotations")
    commands = next(action for action in build_parser()._actions if action.dest == "command").choices
    for command, parser in commands.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                found |= dict.fromkeys(f"pcefilt {command} {flag} {each}".strip() for each in action.choices or [""])
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items()) + "\n}")
