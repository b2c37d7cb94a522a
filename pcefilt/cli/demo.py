"""``pcefilt demo``: fits a predator-prey model to the record of lynx and hare pelts."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from pathlib import Path

from pcefilt.api.assimilation import smooth
from pcefilt.cli.outputs import all_or_none, check_outputs, free_path, write_to_free_path
from pcefilt.cli.terminal import compilation_notice, show, show_table
from pcefilt.io.examples import example_data
from pcefilt.results.plots.overview import FORMATS, save_overview
from pcefilt.results.result import Result
from pcefilt.runtime.errors import DataError


def execute(arguments: Namespace) -> None:
    path = _plot_path(arguments)
    data = example_data("lynx_hare")
    first, last = data.index[[0, -1]]
    show(f"Fitting Lotka-Volterra to the Hudson's Bay Company's pelts, in thousands, of {first:g}-{last:g}:")
    show("  d hare/dt = (alpha - beta*lynx)*hare\n  d lynx/dt = (delta*hare - gamma)*lynx")
    with compilation_notice():
        from pcefilt.models.lotka_volterra import model, noise_std, prior

        result = smooth(model, prior, data.rename_axis("year"), noise_std=noise_std)
        summary = result.initial.summary()
        show_table("Parameters", summary.loc[["alpha", "beta", "gamma", "delta"]])
        show_table(f"Populations in {first:g}", summary.loc[list(model.states)])
        stem = str(path.with_suffix("")) if arguments.output else "pcefilt-demo"
        path = write_to_free_path(partial(_write, result, arguments.force), path, stem, path.suffix)
    show(f"\nWrote {path}. To fit your own data, see: pcefilt run --help")


def _write(result: Result, force: bool, path: Path) -> Path:
    with all_or_none([path], force=force) as (draft,):
        save_overview(result, draft, "Lotka-Volterra fitted to lynx and hare pelts (thousands)")
    return path


def _plot_path(arguments: Namespace) -> Path:
    default = Path("pcefilt-demo.png") if arguments.force else free_path("pcefilt-demo", ".png")
    path = Path(arguments.output or default).expanduser()
    if path.suffix[1:].lower() not in FORMATS:
        raise DataError(f"Cannot write a plot to {path}. Give a name that ends in .{', .'.join(FORMATS)}.")
    check_outputs([path], force=arguments.force)
    return path
