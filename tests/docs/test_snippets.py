"""Everything that the manual shows runs, without an unexpected warning."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shutil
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


def text_of(path):
    return path.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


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
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    assert namespace["pf"] is pf


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.name)
def test_tutorial(path):
    assert {cell.cell_type for cell in jupytext.read(path).cells} == {"markdown", "code"}
    assert not re.search(r"from pcefilt\.(?!models)|\._[a-z]", text_of(path)), "it must use the public interface"
    shutil.copytree(path.with_name("petab"), "petab")
    runpy.run_path(str(path))
    assert plt.get_fignums()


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
