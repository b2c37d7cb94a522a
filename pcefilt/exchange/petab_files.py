"""Reads the tables of a PEtab problem, of version 1 or 2, into one form."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import sympy as sp

from pcefilt.algebra.variable import RandomVariable
from pcefilt.exchange.formulas import Formulas, library, petab_formula, refuse
from pcefilt.exchange.petab_priors import prior_of
from pcefilt.exchange.sbml_file import SbmlEquations, read_equations
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import DataError, suggestion

_KINDS = ("observable", "noise")
_ONLY_IN_VERSION_1 = ["parameterScale", "observableTransformation"]  # later, they are notes like any other column


class Period(NamedTuple):
    """A period begins with some `changes`. Its `time` is -inf for a pre-equilibration."""

    time: float
    changes: Formulas


class Observable(NamedTuple):
    """A row of the observable table. Its `noise` is the width of the `law`, on its `scale`."""

    formula: sp.Expr
    noise: sp.Expr
    scale: str
    law: str
    placeholders: dict[str, list[sp.Symbol]]  # for each of the `_KINDS`


class Reading(NamedTuple):
    """A row of the measurement table. `overrides` has the values of its observable's placeholders."""

    experiment: str
    observable: str
    time: float
    value: float
    overrides: Formulas


@dataclass
class PetabFiles:
    """A problem as read. Each estimated parameter has a prior, and each row of the `measurements` a reading."""

    version: int
    equations: SbmlEquations
    nominal: dict[str, float]
    priors: dict[str, RandomVariable]
    observables: dict[str, Observable]
    experiments: dict[str, list[Period]]
    readings: list[Reading]
    measurements: pd.DataFrame


def read_files(path: Path) -> PetabFiles:
    """Read the YAML file of a problem, and the files that it names."""
    yaml = library("yaml")
    try:
        config = yaml.safe_load(path.read_bytes())
        version = int(str(config["format_version"]).partition(".")[0])
        problem, *others = config.get("problems", [{}])
        config = config | problem
        models = [{"location": each} for each in config.get("sbml_files", [])] or [*config["model_files"].values()]
        language = models[0].get("language", "sbml")
        location = models[0]["location"]
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    except (yaml.YAMLError, AttributeError, LookupError, TypeError, ValueError):
        raise DataError(
            f"{path} is not a PEtab problem. Name the YAML file with its format_version, its model and its tables."
        ) from None
    if version not in (1, 2):
        refuse(f"{path.name} has PEtab's version {version}")
    if others or len(models) > 1:
        refuse(f"{path.name} has several models or problems")
    if language != "sbml":
        refuse(f"The model is written in {'PySB' if language == 'pysb' else repr(language)}")
    for name in config.get("extensions") or ():
        refuse(f"{path.name} has the extension {name!r}")
    return _Reader(path.parent, config, version).read(location)


def _float(text: str, where: str, default: float | None = None) -> float:
    """Read a cell that holds a number. It may be empty if there is a `default`."""
    if not text and default is not None:
        return default
    try:
        return float(text)
    except ValueError:
        raise DataError(f"{where} must be a number, got {text!r}.") from None


def _look_up(name: str, table: Mapping[str, Any], kind: str) -> Any:
    if name not in table:
        raise DataError(f"The {kind} {name!r} is used, but its table lacks it. {suggestion(name, table)}")
    return table[name]


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(";")] if text else []


class _Row(dict[str, str]):
    """A row of a table, in which a column that is left out reads as empty."""

    def __missing__(self, column: str) -> str:
        return ""


class _Reader:
    def __init__(self, folder: Path, config: dict[str, Any], version: int) -> None:
        self.folder = folder
        self.config = config
        self.version = version
        pairs = ((row["petabEntityId"], row["modelEntityId"]) for row in self.rows("mapping", "petabEntityId"))
        self.aliases = {real_symbol(alias): real_symbol(name) for alias, name in pairs if name}

    def file(self, name: object) -> Path:
        path = self.folder / str(name)
        if not path.is_file():
            raise DataError(f"The problem names {name!r}, but there is no file {path}. Nothing is downloaded.")
        return path

    def table(self, kind: str, *needed: str) -> pd.DataFrame:
        """Return all tables of a kind as one table of text, which must have the `needed` columns."""
        names = self.config.get(f"{kind}_files") or self.config.get(f"{kind}_file") or []
        tables = []
        for path in map(self.file, names if isinstance(names, list) else [names]):
            try:
                table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False, index_col=False)
            except ValueError as error:
                raise DataError(f"{path} is not a table of tab-separated UTF-8 text: {error}") from None
            table = table.rename(columns=str.strip)
            for column in needed:
                if column not in table:
                    raise DataError(f"{path} has no column {column!r}. {suggestion(column, table.columns)}")
            tables.append(table)
        table = pd.concat(tables or [pd.DataFrame(columns=list(needed))], ignore_index=True).fillna("")
        if self.version > 1:
            table = table.drop(columns=_ONLY_IN_VERSION_1, errors="ignore")
        table = table.map(lambda text: "" if text.strip().lower() == "nan" else text.strip())
        return table[(table != "").any(axis=1)].reset_index(drop=True)

    def rows(self, kind: str, *needed: str) -> list[_Row]:
        return list(map(_Row, self.table(kind, *needed).to_dict("records")))

    def by_id(self, kind: str, *needed: str) -> dict[str, _Row]:
        rows: dict[str, _Row] = {}
        for row in self.rows(kind, f"{kind}Id", *needed):
            name = row[f"{kind}Id"]
            if rows.setdefault(name, row) != row:
                raise DataError(f"The {kind} table has {name!r} twice. Keep one.")
        return rows

    def symbol(self, name: str) -> sp.Symbol:
        return self.aliases.get(real_symbol(name), real_symbol(name))

    def formula(self, text: str, where: str) -> sp.Expr:
        return petab_formula(text, where).xreplace(self.aliases)

    def read(self, model: str) -> PetabFiles:
        equations = read_equations(self.file(model))
        nominal, priors = self._parameters()
        for alias, symbol in self.aliases.items():
            if alias.name in nominal and alias != symbol:  # the result has the table's name
                equations.initial[symbol] = alias
        observables = {name: self._observable(name, row) for name, row in self.by_id("observable").items()}
        table = self.table("measurement", "observableId", "time", "measurement")
        if not len(table):
            raise DataError("The problem has no measurements. Name their table under measurement_files.")
        rows = list(map(_Row, table.to_dict("records")))
        labels, experiments = self._experiments_v1(rows) if self.version == 1 else self._experiments_v2(rows)
        readings = [self._reading(place + 1, labels[place], row, observables) for place, row in enumerate(rows)]
        table = table.mask(table == "")
        table["time"] = [each.time for each in readings]
        table["measurement"] = [each.value for each in readings]
        return PetabFiles(self.version, equations, nominal, priors, observables, experiments, readings, table)

    def _parameters(self) -> tuple[dict[str, float], dict[str, RandomVariable]]:
        nominal = {}
        priors = {}
        for name, row in self.by_id("parameter", "estimate").items():
            estimate = row["estimate"].lower().removesuffix(".0")
            if estimate not in ("0", "1", "false", "true"):
                raise DataError(f"The estimate of {name!r} must be 0, 1, false or true, got {row['estimate']!r}.")
            is_fixed = estimate in ("0", "false")
            nominal[name] = _float(row["nominalValue"], f"The nominalValue of {name!r}", None if is_fixed else math.nan)
            if not is_fixed:
                priors[name] = self._prior(name, row)
        return nominal, priors

    def _prior(self, name: str, row: _Row) -> RandomVariable:
        lower = _float(row["lowerBound"], f"The lowerBound of {name!r}", -math.inf)
        upper = _float(row["upperBound"], f"The upperBound of {name!r}", math.inf)
        kind = row["objectivePriorType" if self.version == 1 else "priorDistribution"]
        settings = row["objectivePriorParameters" if self.version == 1 else "priorParameters"]
        numbers = [_float(each, f"A prior parameter of {name!r}") for each in _split(settings)]
        return prior_of(name, kind, numbers, row["parameterScale"] or "lin", (lower, upper))

    def _observable(self, name: str, row: _Row) -> Observable:
        formula = self.formula(row["observableFormula"], f"The observableFormula of {name!r}")
        noise = self.formula(row["noiseFormula"], f"The noiseFormula of {name!r}")
        scale, _, law = (row["noiseDistribution"] or "normal").rpartition("-")
        scale = scale or row["observableTransformation"] or "lin"
        if scale not in ("lin", "log", "log10") or law not in ("normal", "laplace"):
            refuse(f"The observable {name!r} has the noise {law!r} on the scale {scale!r}")

        def placeholders(kind: str) -> list[sp.Symbol]:
            if f"{kind}Placeholders" in row:
                return list(map(real_symbol, _split(row[f"{kind}Placeholders"])))
            text = f"{row['observableFormula']} {row['noiseFormula']}"
            count = max(map(int, re.findall(rf"\b{kind}Parameter(\d{{1,3}})_{re.escape(name)}\b", text)), default=0)
            return [real_symbol(f"{kind}Parameter{place + 1}_{name}") for place in range(count)]

        return Observable(formula, noise, scale, law, {kind: placeholders(kind) for kind in _KINDS})

    def _reading(self, place: int, label: str, row: _Row, observables: Mapping[str, Observable]) -> Reading:
        observable = _look_up(row["observableId"], observables, "observable")
        overrides: Formulas = {}
        for kind, placeholders in observable.placeholders.items():
            given = _split(row[f"{kind}Parameters"])
            if len(given) != len(placeholders):
                raise DataError(
                    f"Measurement {place} has the {kind}Parameters {given}, but {row['observableId']!r} has the "
                    f"placeholders {placeholders}. Give one value for each."
                )
            values = (self.formula(text, f"One of the {kind}Parameters") for text in given)
            overrides |= dict(zip(placeholders, values, strict=True))
        time = _float(row["time"], f"The time of measurement {place}")
        value = _float(row["measurement"], f"Measurement {place}", math.nan)
        return Reading(label, row["observableId"], time, value, overrides)

    def _changes(self, condition: str, pairs: Iterable[tuple[str, str]]) -> Formulas:
        where = f"A value in the condition {condition!r}"
        return {self.symbol(target): self.formula(text, where) for target, text in pairs if text}

    def _experiments_v1(self, measurements: list[_Row]) -> tuple[list[str], dict[str, list[Period]]]:
        """Return the name of each measurement's experiment, and the periods of each experiment."""
        conditions = {}
        for name, row in self.by_id("condition").items():
            cells = [(target, text) for target, text in row.items() if target not in ("conditionId", "conditionName")]
            conditions[name] = self._changes(name, cells)
        pairs = [(row["preequilibrationConditionId"], row["simulationConditionId"]) for row in measurements]
        distinct = dict.fromkeys(pairs)
        labels = {}
        experiments = {}
        for before, name in distinct:
            is_ambiguous = before and sum(other == name for _, other in distinct) > 1
            label = f"{name} after {before}" if is_ambiguous else name
            labels[before, name] = label
            experiments[label] = [Period(-math.inf, _look_up(before, conditions, "condition"))] if before else []
            experiments[label].append(Period(0.0, _look_up(name, conditions, "condition")))
        return [labels[pair] for pair in pairs], experiments

    def _experiments_v2(self, measurements: list[_Row]) -> tuple[list[str], dict[str, list[Period]]]:
        """Return what `_experiments_v1` does. An empty id names an experiment or a condition without changes."""
        conditions: dict[str, list[tuple[str, str]]] = {"": []}
        for row in self.rows("condition", "conditionId", "targetId", "targetValue"):
            conditions.setdefault(row["conditionId"], []).append((row["targetId"], row["targetValue"]))
        stated: dict[str, dict[float, Formulas]] = {"": {0.0: {}}}
        for row in self.rows("experiment", "experimentId", "time"):
            name = row["experimentId"]
            pairs = _look_up(row["conditionId"], conditions, "condition")
            changes = stated.setdefault(name, {}).setdefault(_float(row["time"], f"A time of {name!r}"), {})
            count = len(changes) + len(pairs)
            changes |= self._changes(row["conditionId"], pairs)
            if len(changes) < count:
                raise DataError(
                    f"At time {row['time']} of the experiment {name!r}, the condition {row['conditionId']!r} has an "
                    "empty targetValue, or sets a target that already has a value there. Give each target one value."
                )
        labels = [row["experimentId"] for row in measurements]
        experiments = {}
        for label in dict.fromkeys(labels):
            changes_at = _look_up(label, stated, "experiment")
            periods = [Period(time, changes_at[time]) for time in sorted(changes_at)]
            if periods[-1].time == -math.inf:
                periods.append(Period(0.0, {}))
            experiments[label or "(none)"] = periods
        return [label or "(none)" for label in labels], experiments
