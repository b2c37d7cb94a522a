"""Sphinx's settings, for ``make docs``. The source folder is the repository's root, so links hold in both places."""

import os
import shutil
from pathlib import Path

project, root_doc = "pcefilt", "README"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
include_patterns = ["README.md", "docs/*.md", "docs/generated/*", "tutorials/*.py", "models/data/README.md"]
templates_path = [str(Path(__file__).with_name("templates"))]
html_theme, html_title, html_show_copyright, html_copy_source = "furo", "pcefilt", False, False
html_static_path, html_css_files = ["static"], ["layout.css"]

os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"  # with any other, the figures are lost
myst_heading_anchors = 3
nb_output_stderr = "remove"  # the tests make a doubt an error, so what is left is other libraries' news
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error, nb_merge_streams = "cache", 600, True, True

default_role, autodoc_typehints, autodoc_member_order = "py:obj", "none", "bysource"
numpydoc_show_class_members, numpydoc_class_members_toctree, add_module_names = False, False, False

CONTENTS = {
    "Tutorials": "tutorials/?_* tutorials/??_*",
    "Calculate": "random-variables updates",
    "Write a model": "models sensors time doses black-boxes petab",
    "Propagate": "forecasts galerkin results",
    "Fit": "data smoothing best-fits populations command-line",
    "Track": "tracking large-problems experiments",
    "Decide": "decisions",
    "Evidence": "accuracy performance reproductions",
    "Look up": "troubleshooting glossary reference mathematics references saved-files architecture models/data/README",
}
# The layers of the package use these members among themselves, so the reference leaves them out.
INTERNAL_MEMBERS = """
    analyse below coefficients_on converted design design_within distribution dose_inputs expand expressions feels
    for_sensors formulas from_coefficients has_events init input_width is_closed_form is_series link moments
    noise_expressions own_inputs place_of posterior quantiles range read reported resolution scattered series smooth
    times total_period totals triggers update values_at variable weights with_coefficients
"""
UNLISTED = set(INTERNAL_MEMBERS.split())
NOISE_LAWS = {"StudentT", "Laplace", "Autocorrelated", "Poisson", "Binomial", "NegativeBinomial"}
ONLY_RETURNED = {"RandomVariable", "Condition", "Result", "JointResult", "State", "Check", "PetabProblem", "Tuned"}
ONLY_RETURNED |= {"TwinResult", "Results", "Chains", "InversionReport", "SbmlModel", "PopulationResult"}
ONLY_RETURNED |= {"BestFit", "Plan", "Design", "Gain", "LogPosterior"}
autosummary_context = {"without_members": NOISE_LAWS | {"Gain"}}


def add_contents(app, name, source):
    """Append the table of contents. In the README itself, a repository's viewer would show it as code."""
    for caption, pages in CONTENTS.items() if name == root_doc else ():
        paths = "\n".join(page if "/" in page else f"docs/{page}" for page in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{paths}\n```\n"


def is_unlisted(app, what, name, member, skip, options):
    """Return True for a member that the reference leaves out. None leaves the choice to Sphinx."""
    owner = getattr(member, "__qualname__", "").partition(".")[0]
    if what == "module" or owner == "PetabProblem":
        return None
    if name in UNLISTED or (name == "step" and callable(member) and owner != "Tracker"):
        return True
    return None


def without_constructor(app, what, name, member, options, signature, returned):
    return ("", None) if what == "class" and member.__name__ in ONLY_RETURNED else None


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", is_unlisted)
    app.connect("autodoc-process-signature", without_constructor)
    app.connect("build-finished", add_index)
