"""Writes api.md from the docstrings: ``python docs/make_api.py``."""

import importlib
import inspect
import re
import textwrap
from functools import cached_property
from itertools import groupby
from pathlib import Path

import pcefilt as pf

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "simulation": "Models",
    "modelling": "Models",
    "integration": "Integrators",
    "propagation": "Propagators",
    "forecasting": "Long forecasts",
    "estimation": "Estimation",
    "results": "Results",
    "checking": "Checks",
    "timeline": "States",
    "tuning": "Tuning",
    "io": "Data",
    "exchange": "PEtab",
    "algebra": "Random variables",
    "updates": "One measurement",
    "surrogates": "Surrogates",
    "baselines": "Baselines",
    "experiments": "Experiments",
    "plotting": "Plots",
    "errors": "Errors",
}
RETURNED_TYPES = {
    "tune": "pcefilt.tuning.outcome.Tuned",
    "twin_experiment": "pcefilt.experiments.twin_result.TwinResult",
    "assimilate_many": "pcefilt.experiments.records.Results",
    "metropolis_hastings": "pcefilt.baselines.metropolis.Chains",
    "invert": "pcefilt.estimation.inversion.entry.InversionReport",
}
# Members that the package's layers use among themselves.
UNLISTED = {"analyse", "for_sensors", "latent", "link", "read", "smooth", "update", "weights"}
UNLISTED |= {"expressions", "feels", "input_width", "noise_expressions", "range", "times", "totals", "triggers"}
UNLISTED |= {"coefficients_on", "evaluate", "from_coefficients", "with_coefficients"}
NOT_CONSTRUCTED = {"RandomVariable", "Result", "State"}
LISTS = ("Parameters", "Attributes", "Returns", "Raises", "Warns")


def signature(value):
    """Without annotations, which the docstring explains better."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:
        return ""
    shown = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(shown))


def section(title, text):
    if title == "Examples":
        return f"```pycon\n{text}\n```"
    if title not in LISTS:
        return f"**{title}.** {text}"
    entries = (entry.partition("\n") for entry in re.split(r"\n(?=\S)", text))
    lines = (f"- `{head}`{': ' * bool(body.strip())}{' '.join(body.split())}" for head, _, body in entries)
    return f"**{title}**\n\n" + "\n".join(lines)


def markdown(docstring):
    opening, *parts = re.split(r"\n\n(\w[\w ]+)\n-{4,}\n", inspect.cleandoc(docstring))
    sections = (section(title, text.strip()) for title, text in zip(parts[::2], parts[1::2], strict=True))
    return "\n\n".join([opening, *sections])


def members(owner):
    """The documented public ones, with those that it inherits from pcefilt's own classes."""
    found = {}
    for ancestor in owner.__mro__:
        if ancestor.__module__.startswith("pcefilt"):
            found = vars(ancestor) | found
    for name, member in found.items():
        is_value = isinstance(member, property | cached_property)
        is_public = not name.startswith("_") and name not in UNLISTED
        if is_public and (is_value or inspect.isroutine(member)) and member.__doc__:
            call = "" if is_value else signature(getattr(owner, name))
            yield f"- `{name}{call}`\n\n{textwrap.indent(markdown(member.__doc__), '  ')}"


def entry(name, value):
    parts = [f"### {name}", f"`{name}{'' if name in NOT_CONSTRUCTED else signature(value)}`", markdown(value.__doc__)]
    if inspect.isclass(value):
        parts += members(value)
    if path := RETURNED_TYPES.get(name):
        module, _, type_name = path.rpartition(".")
        returned = getattr(importlib.import_module(module), type_name)
        parts += [f"#### What {name} returns", markdown(returned.__doc__), *members(returned)]
    return "\n\n".join(parts)


def page():
    values = {name: getattr(pf, name) for name in pf.__all__ if name != "plotting"}
    values |= {f"plotting.{name}": getattr(pf.plotting, name) for name in pf.plotting.__all__}

    def title(name):
        return SECTIONS[values[name].__module__.split(".")[1]]

    parts = [
        "# API reference",
        "Every name is in `pcefilt`, imported as `pf`. What the manual does not show is private, and may change. "
        "`python docs/make_api.py` writes this page from the docstrings.",
    ]
    for heading, names in groupby(sorted(values, key=lambda name: list(SECTIONS.values()).index(title(name))), title):
        parts += [f"## {heading}", *(entry(name, values[name]) for name in names)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
