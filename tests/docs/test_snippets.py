"""Everything that the manual shows runs without an unexpected warning, and prints what the manual says.

A comment after a ``print`` quotes its output. Its numbers must be printed in that order, to the digits shown, and so
must any text in double quotes. Comment lines directly below a ``print`` must be printed exactly. In a tutorial's prose,
a bold number quotes the cell above it, and any other decimal number must occur in the tutorial's code.
"""

import ast
import contextlib
import doctest
import importlib
import io
import pkgutil
import re
import runpy
import shutil
from decimal import Decimal
from itertools import takewhile
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [each.name for each in pkgutil.walk_packages(pf.__path__, "pcefilt.") if each.name != "pcefilt.__main__"]
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def text_of(path):
    return path.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def rounds_to(printed, quoted):
    last_digit = Decimal(10) ** Decimal(quoted).as_tuple().exponent
    return abs(Decimal(printed) - Decimal(quoted)) <= last_digit / 2


def is_true_of(quote, output):
    """Return whether the `output` has the texts and the numbers of a `quote`."""
    if not all(text in output for text in re.findall(r'"(.*?)"', quote)):
        return False
    remaining = iter(re.findall(NUMBER, output))
    numbers = re.findall(NUMBER, re.sub(r'".*?"', "", quote))
    return all(any(rounds_to(printed, quoted) for printed in remaining) for quoted in numbers)


def run(code, name, namespace):
    """Run some code, check the comments on its prints, and return all that it printed."""
    lines = code.splitlines()
    outputs = []
    for statement in ast.parse(code).body:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(ast.Module([statement], []), name, "exec"), namespace)
        output = printed.getvalue()
        source = "\n".join(lines[statement.lineno - 1 : statement.end_lineno])
        for quote in re.findall(r"print\(.*  # (.*)", source):
            assert is_true_of(quote, output), f"{name} says {quote!r}, but prints:\n{output}"
        if source.startswith("print("):
            for comment in takewhile(lambda line: line.startswith("# "), lines[statement.end_lineno :]):
                assert comment.removeprefix("# ") in output, f"{name} says {comment!r}, but prints:\n{output}"
        outputs.append(output)
    return "".join(outputs)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.gcf().canvas.draw())
    yield
    plt.close("all")


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_page(page):
    namespace = {"__name__": "page"}
    for number, block in enumerate(blocks(page), 1):
        run(block, f"{page.name}, block {number}", namespace)
    assert namespace["pf"] is pf


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.name)
def test_tutorial(path):
    cells = jupytext.read(path).cells
    assert {cell.cell_type for cell in cells} == {"markdown", "code"}
    assert not re.search(r"from pcefilt\.(?!models)|\._[a-z]", text_of(path)), "it must use the public interface"
    shutil.copytree(path.with_name("petab"), "petab")
    literals = re.findall(NUMBER, "\n".join(cell.source for cell in cells if cell.cell_type == "code"))
    namespace = {"__name__": "tutorial"}
    output = ""
    for number, cell in enumerate(cells, 1):
        name = f"{path.name}, cell {number}"
        if cell.cell_type == "code":
            output = run(cell.source, name, namespace)
            continue
        quote = " ".join(re.findall(rf"\*\*({NUMBER})\*\*", cell.source))
        assert is_true_of(quote, output), f"{name} says {quote}, but the cell above prints:\n{output}"
        others = re.findall(r"\d+\.\d+", re.sub(r"\*\*.*?\*\*", "", cell.source))
        assert set(others) <= set(literals), f"{name} has a number that is neither bold nor in the code"
    assert plt.get_fignums()


@pytest.mark.parametrize("quote", ["0.41", "2.5 and 0.4", "-0.4", '"verified"', "0.4, 0.4", "\n# Verified: 1"])
def test_a_wrong_quote_is_noticed(quote):
    code = "print('Verified:', 0.404, 2.5)  # "
    run(code + '"Verified" 0.40 and 2.5', "right", {})
    with pytest.raises(AssertionError, match="but prints"):
        run(code + quote, "wrong", {})


def test_there_are_pages_and_tutorials_to_run():
    assert ROOT / "README.md" in filter(blocks, PAGES)
    assert len(list(filter(blocks, PAGES))) > 5
    assert len(list(ROOT.glob("tutorials/*.py"))) > 5


def test_docstrings():
    names = {"np": np, "pd": pd, "pf": pf, "sp": sp}
    outcomes = {
        name: doctest.testmod(importlib.import_module(name), globs=names, optionflags=doctest.NORMALIZE_WHITESPACE)
        for name in MODULES
    }
    assert not [name for name, outcome in outcomes.items() if outcome.failed]
    assert sum(outcome.attempted for outcome in outcomes.values()) > 50


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", text_of(ROOT / "docs" / "reference.md"), re.MULTILINE)
    public = {*pf.__all__, *(f"plotting.{name}" for name in pf.plotting.__all__)} - {"plotting"}
    assert sorted(listed) == sorted(public)


def test_every_page_can_be_reached():
    contents = " ".join(runpy.run_path(str(ROOT / "docs" / "conf.py"))["CONTENTS"].values()).split()
    assert sorted(name for name in contents if "/" not in name) == sorted(page.stem for page in PAGES[1:])
    for path in [*PAGES[1:], *ROOT.glob("tutorials/*.py")]:
        assert f"({path.relative_to(ROOT).as_posix()})" in text_of(PAGES[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], anchor


def test_the_source_files_that_the_manual_names_exist():
    folders = ["pcefilt", "benchmarks", "docs", "examples", "tests"]
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.py")]
    names = {name for page in PAGES for name in re.findall(r"`(?:python )?([\w/]+\.py)\b", text_of(page))}
    assert [name for name in names if not any(file.endswith(f"/{name}") for file in files)] == []
