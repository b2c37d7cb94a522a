"""Reproduce the papers' experiments. Each prints its tables, and writes them with its figure to a folder."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from pcefilt.runtime.errors import suggestion
from reproductions import EXPERIMENTS


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m reproductions", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the experiments to run; by default all")
    parser.add_argument("--quick", action="store_true", help="fewer runs and cases: a check, not a measurement")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR", help="default: output")
    parser.add_argument("--list", action="store_true", help="describe the experiments, and run none")
    options = parser.parse_args(arguments)
    for name in options.names:
        if name not in EXPERIMENTS:
            parser.error(f"no experiment is named {name!r}. {suggestion(name, EXPERIMENTS)}")
    chosen = {name: EXPERIMENTS[name] for name in options.names or EXPERIMENTS}
    if options.list:
        for name, experiment in chosen.items():
            print(f"{name:{max(map(len, chosen))}}  {str(experiment.__doc__).splitlines()[0]}")
        return
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {str(options.output)!r}: {error.strerror}. Choose another with --output.")
    for name, experiment in chosen.items():
        print(f"== {name}", flush=True)
        experiment(options.quick, options.output)
    print(f"The tables and figures are in {options.output}")


if __name__ == "__main__":
    main()
