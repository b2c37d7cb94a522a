"""``pcefilt models``: the built-in models. Their files are read, not run, so the list appears at once."""

from __future__ import annotations

import ast
import io
import shutil
import sys
import textwrap
from argparse import Namespace
from importlib import resources

from pcefilt.cli.model_files import PACKAGE, built_in_names
from pcefilt.cli.terminal import show
from pcefilt.runtime.errors import ModelError, suggestion


def execute(arguments: Namespace) -> None:
    names = built_in_names()
    if arguments.name is not None:
        if arguments.name not in names:
            raise ModelError(f"There is no built-in model {arguments.name!r}. {suggestion(arguments.name, names)}")
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # in which Python will read the file
        show(_source(arguments.name).rstrip())
        return
    indent = max(map(len, names)) + 2
    width = max(60, shutil.get_terminal_size().columns)
    for name in names:
        summary = (ast.get_docstring(ast.parse(_source(name))) or "").partition("\n")[0].replace("`", "")
        show(textwrap.fill(summary, width, initial_indent=name.ljust(indent), subsequent_indent=" " * indent))
    show("\nTo start your own from one of them: pcefilt models NAME > my_model.py")


def _source(name: str) -> str:
    return (resources.files(PACKAGE) / f"{name}.py").read_text(encoding="utf-8")
