"""The options of every command, and their help."""

from __future__ import annotations

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

from pcefilt import __version__
from pcefilt.cli import values
from pcefilt.cli.values import named

_OVERVIEW = """\
examples:
  pcefilt demo
  pcefilt simulate lorenz63 && pcefilt run lorenz63 lorenz63.csv
  pcefilt models sir > my_model.py
  pcefilt run my_model.py lab.csv

exit codes:
  0 done, with or without warnings; 2 a mistake in the command, model or data;
  3 diverged; 130 interrupted"""

_RUN_EXAMPLES = """\
examples:
  pcefilt run my_model.py lab.csv --noise 0.1 --prior 'k=lognormal(0,1)'
  pcefilt run my_model.py log.xlsx --columns 'Temp (C)=T' --time-unit h --tune
  pcefilt run my_model.py runs.csv --experiment run
  pcefilt run problem.yaml

The run gives the posterior from all the data, unless --method asks for a filter.
If the noise is not stated, or is a distribution, it is inferred too. Several
experiments are fitted together. So is a PEtab problem, whose YAML file takes
the place of both MODEL and DATA.

The output folder gets summary.csv, estimates.csv, diagnostics.csv, plot.png,
report.txt (with the warnings and the check), result.pcefilt (for pcefilt.load), and
with --tune also tuning.csv."""


def build_parser() -> ArgumentParser:
    style: dict[str, Any] = {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}
    description = "Estimate the states and parameters of an ODE model from noisy measurements."
    parser = ArgumentParser("pcefilt", description=description, epilog=_OVERVIEW, **style)
    parser.add_argument("--version", action="version", version=f"pcefilt {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str, **more: Any) -> ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", **style, **more
        )

    demo = command("demo", "fit a predator-prey model to the lynx and hare record of 1900-1920")
    _add_output(demo, "FILE", "the plot: .png, .svg or .pdf (default: a free name such as pcefilt-demo.png)")
    usage = "%(prog)s MODEL [DATA ...] [options]"
    _add_run(command("run", "fit a model to a file of measurements", epilog=_RUN_EXAMPLES, usage=usage))
    _add_simulate(command("simulate", "draw a trajectory from a model's prior and write noisy measurements of it"))
    models = command("models", "list the built-in models, or print one to start your own from")
    models.add_argument("name", nargs="?", metavar="NAME", help="print this model's file")
    return parser


def _add_output(parser: ArgumentParser, metavar: str, summary: str) -> None:
    parser.add_argument("-o", "--output", metavar=metavar, help=summary)
    parser.add_argument("-f", "--force", action="store_true", help="overwrite existing output")


def _repeated(group: Any, option: str, read: Any, metavar: str, summary: str) -> None:
    """Add an option that may be given several times. `read` converts each value."""
    group.add_argument(option, type=read, action="append", default=[], metavar=metavar, help=f"{summary} (repeatable)")


def _add_model(parser: ArgumentParser) -> None:
    summary = "a name from `pcefilt models`, or a Python file that defines model, prior and optionally noise_std"
    parser.add_argument("model", metavar="MODEL", help=summary)
    group = parser.add_argument_group("changes to the model's file")
    _repeated(group, "--noise", named(values.number, optional=True), "[SENSOR=]STD", "noise of all sensors, or of one")
    forms = "a known number, 'normal(MEAN,STD)', 'lognormal(MU,SIGMA)' of the logarithm, or 'uniform(LOW,HIGH)'"
    _repeated(group, "--prior", named(values.prior_value), "NAME=VALUE", forms)


def _add_simulate(parser: ArgumentParser) -> None:
    _add_model(parser)
    _add_output(parser, "FILE", "the measurements (default: MODEL.csv)")
    add = parser.add_argument
    add("--truth", metavar="FILE", help="also write the true states and parameters")
    add("--times", type=values.time_grid, metavar="START:STOP:STEP", help="when to measure; STOP is included")
    add("--t0", type=values.number, metavar="TIME", help="when the prior holds, if not at the first time")
    add("--seed", type=values.whole_number, default=0, metavar="N", help="seed of the random draws (default: 0)")
    inputs = parser.add_mutually_exclusive_group()
    inputs.add_argument("--inputs", metavar="FILE", help="a table of inputs, or of doses; its times are the default")
    _repeated(inputs, "--input", named(values.number), "NAME=VALUE", "a constant input")
    _add_reading(parser.add_argument_group("reading the file of --inputs"))


def _add_run(parser: ArgumentParser) -> None:
    _add_model(parser)
    summary = "a CSV, TSV, text, xlsx or .mat file, or one for each experiment (default: MODEL.csv)"
    parser.add_argument("data", nargs="*", metavar="DATA", help=summary)
    _add_output(parser, "FOLDER", "where to write (default: a free name such as DATA-fit)")
    parser.add_argument("--no-plot", action="store_true", help="draw no plot")
    add = parser.add_argument_group("estimation").add_argument
    add("--smooth", action="store_true", help="estimate every row from all the data (default without --method, --lag)")
    methods = ("gauss-newton", "filter", "enkf", "ensrf")
    add("--method", choices=methods, help="use a filter, which estimates each row from the data up to it")
    add("--lag", type=values.whole_number, metavar="N", help="filter by gauss-newton, iterating on so many rows")
    add("--members", type=values.whole_number, default=100, metavar="N", help="size of an ensemble (default: 100)")
    add("--degree", type=values.whole_number, metavar="N", help="degree of the expansions (default: 2)")
    add("--t0", type=values.number_or_date, metavar="TIME", help="when the prior holds, if not at the first time")
    add("--gate", type=values.number, metavar="P", help="leave out rows beyond this probability, such as 0.999")
    add("--gate-by", choices=("row", "sensor"), default="row", help="what the gate leaves out (default: row)")
    add("--dt", type=values.number, metavar="STEP", help="integrate by RK4 with this step (default: adaptively)")
    add("--no-expansions", action="store_true", help="keep only the last row's expansion, to save memory")
    _add_tuning(parser.add_argument_group("tuning by maximum likelihood"))
    reading = parser.add_argument_group("reading DATA (each is found from the file, where that is unambiguous)")
    _repeated(reading, "--experiment", values.name_or_position, "COLUMN", "names the experiment of each line")
    _add_reading(reading)


def _add_tuning(group: Any) -> None:
    group.add_argument("--tune", action="store_true", help="first fit the sensor noise and the process noise")
    _repeated(group, "--tune-parameter", str, "NAME", "tune this constant too")
    _repeated(group, "--search", named(values.interval), "NAME=LOW:HIGH", "tune this one anywhere in a range")
    _repeated(group, "--fixed", str, "NAME", "do not tune noise_std, diffusion, or one such as 'noise_std[x]'")


def _add_reading(group: Any) -> None:
    add = group.add_argument
    _repeated(group, "--columns", str, "COLUMN[=NAME]", "use a column as a sensor or input; COLUMN= drops it")
    _repeated(
        group,
        "--time",
        values.name_or_position,
        "COLUMN",
        "the time column, by name or position from 0; give it twice for a date and a clock time",
    )
    columns = {"type": values.name_or_position, "nargs": 2, "metavar": ("SENSOR", "VALUE")}
    add("--long", help="the two columns of a table with one reading per line", **columns)
    add("--time-unit", metavar="UNIT", help="the model's unit of time: ns, us, ms, s, min, h, day, week, month or year")
    add(
        "--date-format",
        metavar="FORMAT",
        help="how dates are written, such as %%d.%%m.%%Y; or excel, matlab, unix or unix_ms",
    )
    add("--origin", metavar="TIME", help="the date or clock time that is time 0; 0 if 0:30:00 means half an hour")
    switch = {"type": values.boolean, "nargs": "?", "const": True, "metavar": "true|false"}
    add("--dayfirst", help="whether 01/02/2024 is in February", **switch)
    add("--overnight", help="whether clock times run past midnight", **switch)
    add("--decimal", metavar="MARK", help="the decimal mark: '.' or ','")
    _repeated(group, "--missing", str, "TEXT", "marks a gap, as in --missing=-999; '' for none but the usual")
    add("--delimiter", type=values.character, metavar="CHARACTER", help="between cells: a character, tab or space")
    add("--encoding", metavar="NAME", help="the text encoding, such as utf-8 or cp1252")
    add(
        "--sheet",
        type=values.name_or_position,
        metavar="SHEET",
        help="a workbook's sheet, by name or position from 0; or a variable of a .mat file",
    )
    add("--table", type=values.whole_number, metavar="N", help="one of several tables below each other, from 0")
    add("--transpose", action="store_const", const=True, help="the time runs across the columns")
    add("--header-row", type=values.whole_number, metavar="LINE", help="the line of the names, from 1; 0 for none")
    add(
        "--skip-rows",
        type=values.line_numbers,
        action="extend",
        default=[],
        metavar="LINES",
        help="lines to leave out, such as 1,7-9",
    )
