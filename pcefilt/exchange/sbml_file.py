"""Reads the equations that an SBML file states. `read_sbml` and `read_petab` both build their model from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import sympy as sp

from pcefilt.exchange.formulas import (
    TIME,
    Formulas,
    as_condition,
    as_number,
    library,
    number,
    refuse,
    substituted,
    written_out,
)
from pcefilt.exchange.mathml import RATE_SUFFIX, sbml_formula
from pcefilt.exchange.sbml_events import SbmlEvent, Trigger, triggers_of
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import DataError, ModelError


@dataclass
class SbmlEquations:
    """An SBML model in SymPy. A species is a concentration or an amount, as its symbol is in the file.

    Attributes
    ----------
    quantities : list
        The species, parameters and compartments.
    compartments : dict
        The compartment of each species.
    concentrations : list
        The species whose symbol is a concentration.
    initial : dict
        The initial values. What has no entry in `rates` is constant.
    assigned : set
        The symbols whose initial value comes from an initial assignment.
    unset : set
        The symbols for which the file has no number.
    rules : dict
        The assignment rules and the rates of the reactions. They are written out in `rates` and `triggers`, but not in
        `initial`.
    rates : dict
        The right-hand side of each state.
    triggers : list
        The jumps that carry out the events.
    """

    quantities: list[sp.Symbol] = field(default_factory=list)
    compartments: dict[sp.Symbol, sp.Symbol] = field(default_factory=dict)
    concentrations: list[sp.Symbol] = field(default_factory=list)
    initial: Formulas = field(default_factory=dict)
    assigned: set[sp.Symbol] = field(default_factory=set)
    unset: set[sp.Symbol] = field(default_factory=set)
    rules: Formulas = field(default_factory=dict)
    rates: Formulas = field(default_factory=dict)
    triggers: list[Trigger] = field(default_factory=list)


def read_equations(path: Path) -> SbmlEquations:
    """Read an SBML file of any level, and refuse by name what cannot be translated."""
    libsbml = library("libsbml")
    if not path.is_file():
        raise DataError(f"There is no file {path}. Give the path of an SBML file.")
    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and document.getPackageRequired(name) and not _is_idle(model, name):
            refuse(f"{path.name} needs the SBML package {name!r}")
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise ModelError(f"{path} is not valid SBML, at line {error.getLine()}: {error.getMessage().strip()}")
    if model is None:
        raise ModelError(f"{path} is SBML, but has no <model> element. Export the model again.")
    return _Reader(model).read()


def _is_idle(model: Any, package: str) -> bool:
    """Tell whether a required package has no effect. Some tools declare that for composed models in every file."""
    if package == "comp":
        return model is not None and not model.getPlugin("comp").getNumSubmodels()
    return package == "l3v2extendedmath"


def _symbol(element: Any) -> sp.Symbol:
    if element.getId() == TIME.name:
        refuse("The model gives a quantity the id 'time', the name of its clock")
    return real_symbol(element.getId())


def _has_math(element: Any) -> bool:
    """Tell whether an element has a formula. Since Level 3 Version 2 it need not, and then has no effect."""
    return element is not None and element.isSetMath()


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.found = SbmlEquations()
        self.functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self.used: set[sp.Symbol] = set()  # in any formula
        self.variables: set[sp.Symbol] = set()  # those that the file does not declare constant

    def formula(self, element: Any, where: str, local: dict[str, sp.Symbol] | None = None) -> sp.Expr:
        value = as_number(sbml_formula(element.getMath(), self.functions, local or {}, where))
        self.used |= value.free_symbols
        return value

    def read(self) -> SbmlEquations:
        """Read each kind of element, and then put the rules and the reactions into the rates and the events."""
        found = self.found
        if any(map(_has_math, self.model.getListOfConstraints())):
            refuse("The model has a constraint")
        self._read_values()
        flows = self._read_reactions()
        for each in filter(_has_math, self.model.getListOfInitialAssignments()):
            symbol = self._target(each.getSymbol(), "An initial assignment")
            found.initial[symbol] = self.formula(each, f"The initial assignment of {symbol}")
            found.assigned.add(symbol)
        balances = self._read_rules()
        events = list(self._read_events())
        targets = [symbol for event in events for symbol in event.assignments]
        self._solve_algebraic_rules(balances, self.variables - {*flows, *found.rates, *found.rules, *targets})
        found.initial = {symbol: value for symbol, value in found.initial.items() if symbol not in found.rules}
        found.rules = written_out(found.rules)
        self._add_flows(flows)
        self._write_out_rates()
        self._add_events(events)
        # The species come first among the states, in the order of the file.
        species = [symbol for symbol in found.compartments if symbol in found.rates]
        found.rates = {symbol: found.rates[symbol] for symbol in [*species, *found.rates]}
        return found

    def _declare(self, symbol: sp.Symbol, value: sp.Expr | None) -> None:
        if value is None:
            self.found.unset.add(symbol)
        else:
            self.found.initial[symbol] = value

    def _target(self, name: str, where: str) -> sp.Symbol:
        symbol = real_symbol(name)
        if symbol not in self.found.initial and symbol not in self.found.unset:
            raise ModelError(f"{where} sets {name!r}, which the model lacks.")
        return symbol

    def _read_values(self) -> None:
        model = self.model
        for each in model.getListOfCompartments():
            self._declare(_symbol(each), number(each.getSize()) if each.isSetVolume() else None)
        for each in model.getListOfParameters():
            self._declare(_symbol(each), number(each.getValue()) if each.isSetValue() else None)
        for each in model.getListOfSpecies():
            self._read_species(each)
        elements = [*model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments()]
        self.found.quantities = list(map(_symbol, elements))
        self.variables = {_symbol(each) for each in elements if not each.getConstant()}

    def _read_species(self, species: Any) -> None:
        symbol = _symbol(species)
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ModelError(f"The species {symbol} is in {species.getCompartment()!r}, which the model lacks.")
        size = _symbol(compartment)
        self.found.compartments[symbol] = size
        value = None
        if species.isSetInitialAmount():
            value = number(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            value = number(species.getInitialConcentration()) * size
        if not species.getHasOnlySubstanceUnits() and compartment.getSpatialDimensionsAsDouble() != 0:
            self.found.concentrations.append(symbol)
            value = None if value is None else value / size
        self._declare(symbol, value)

    def _read_reactions(self) -> Formulas:
        """Return how fast the reactions change the amount of each species."""
        flows: Formulas = {}
        for reaction in self.model.getListOfReactions():
            where = f"The reaction {reaction.getId()!r}"
            if reaction.isSetFast() and reaction.getFast():
                refuse(f"{where} is a fast reaction")
            rate = _symbol(reaction)
            self.found.rules[rate] = self._kinetic_law(reaction, where)
            for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for reference in references:
                    species = self.model.getSpecies(reference.getSpecies())
                    if species is None:
                        raise ModelError(f"{where} has the species {reference.getSpecies()!r}, which the model lacks.")
                    flow = sign * self._stoichiometry(reference, where) * rate
                    factor = species.getConversionFactor() or self.model.getConversionFactor()
                    if factor:
                        flow *= real_symbol(factor)
                    if not species.getBoundaryCondition() and not species.getConstant():
                        flows[_symbol(species)] = flows.get(_symbol(species), 0) + flow
        return flows

    def _kinetic_law(self, reaction: Any, where: str) -> sp.Expr:
        """Return the rate of a reaction. Its local parameter k becomes the constant ``reaction.k``."""
        law = reaction.getKineticLaw()
        if not _has_math(law):
            raise ModelError(f"{where} has no kinetic law, as in a flux balance (fbc) model. Add one.")
        local = {}
        for each in law.getListOfLocalParameters() if self.model.getLevel() > 2 else law.getListOfParameters():
            local[each.getId()] = real_symbol(f"{reaction.getId()}.{each.getId()}")
            self._declare(local[each.getId()], number(each.getValue()) if each.isSetValue() else None)
        return self.formula(law, where, local)

    def _stoichiometry(self, reference: Any, where: str) -> sp.Expr:
        if reference.isSetStoichiometryMath():
            value = self.formula(reference.getStoichiometryMath(), where)
            if reference.isSetId():
                self.found.rules[_symbol(reference)] = value
            return value
        value = number(reference.getStoichiometry() / reference.getDenominator())
        if value is sp.nan:
            value = sp.S.One
        if not reference.isSetId():
            return value
        symbol = _symbol(reference)
        self._declare(symbol, value)
        if self.model.getLevel() > 2 and not reference.getConstant():
            self.variables.add(symbol)
        return symbol

    def _read_rules(self) -> list[sp.Expr]:
        """Read the rate rules and assignment rules, and return the expressions that algebraic rules hold at zero."""
        balances = []
        for rule in filter(_has_math, self.model.getListOfRules()):
            if rule.isAlgebraic():
                balances.append(self.formula(rule, "An algebraic rule"))
                continue
            symbol = self._target(rule.getVariable(), "A rule")
            formulas = self.found.rates if rule.isRate() else self.found.rules
            formulas[symbol] = self.formula(rule, f"The rule for {symbol}")
        return balances

    def _solve_algebraic_rules(self, balances: list[sp.Expr], undetermined: set[sp.Symbol]) -> None:
        """Turn linear algebraic rules into assignment rules for the variables that nothing else determines."""
        if not balances:
            return
        rules = written_out(self.found.rules)
        balances = [balance.xreplace(rules) for balance in balances]
        unknowns = sorted(undetermined & sp.Tuple(*balances).free_symbols, key=str)
        if len(unknowns) != len(balances):
            refuse(f"The model has {len(balances)} algebraic rules for the undetermined variables {unknowns}")
        try:
            matrix, right_sides = sp.linear_eq_to_matrix(balances, unknowns)
            self.found.rules |= dict(zip(unknowns, matrix.LUsolve(right_sides), strict=True))
        except ValueError:
            refuse(f"The model has an algebraic rule that is nonlinear or singular in {unknowns}")

    def _size_around(self, species: sp.Symbol) -> sp.Expr:
        compartment = self.found.compartments[species]
        return self.found.rules.get(compartment, compartment)

    def _add_flows(self, flows: Formulas) -> None:
        """Add the rates of the species that no rule governs. Where a compartment grows, it dilutes them."""
        found = self.found
        ruled = {*found.rates, *found.rules}
        for symbol, flow in flows.items():
            if symbol in ruled:
                raise ModelError(f"Both a rule and a reaction change {symbol}. Make it a boundary species.")
            found.rates[symbol] = flow
        for symbol in found.concentrations:
            if symbol in ruled:
                continue
            size = self._size_around(symbol)
            growth = self._growth(size, found.compartments[symbol])
            if symbol in flows or growth != 0:
                found.rates[symbol] = flows.get(symbol, 0) / size - symbol * growth / size

    def _growth(self, size: sp.Expr, compartment: sp.Symbol) -> sp.Expr:
        """Return the rate at which the size of a compartment changes between events."""
        moving = [symbol for symbol in size.free_symbols if symbol == TIME or symbol in self.found.rates]
        holds_rates = any(symbol.name.endswith(RATE_SUFFIX) for symbol in size.free_symbols)
        jumps = size.has(sp.Piecewise, sp.floor, sp.ceiling, sp.Mod, sp.sign)
        if holds_rates or (moving and (jumps or size.has(*self.found.concentrations))):
            refuse(f"The size of the compartment {compartment} has a rule that jumps, or holds a concentration or rate")
        return sp.Add(*(size.diff(symbol) * self.found.rates.get(symbol, 1) for symbol in moving))

    def _write_out_rates(self) -> None:
        """Define each ``rateOf`` that a formula uses, and put all rules into the rates."""
        found = self.found
        for rate in sorted(self.used, key=str):
            if rate.name.endswith(RATE_SUFFIX):
                symbol = real_symbol(rate.name.removesuffix(RATE_SUFFIX))
                if symbol not in found.initial and symbol not in found.unset - found.rules.keys():
                    refuse(f"The model takes rateOf({symbol}), of something that is undefined or given by a rule")
                found.rules[rate] = found.rates.get(symbol, sp.S.Zero)
        found.rules = written_out(found.rules)
        found.rates = {
            symbol: substituted(rate, found.rules, f"The rate of {symbol}") for symbol, rate in found.rates.items()
        }

    def _read_events(self) -> Iterator[SbmlEvent]:
        """Yield the events that can have an effect."""
        for place, event in enumerate(self.model.getListOfEvents(), 1):
            name = event.getId() or f"event:{place}"
            where = f"The event {name!r}"
            trigger = event.getTrigger()
            assignments = {
                self._target(each.getVariable(), where): self.formula(each, where)
                for each in filter(_has_math, event.getListOfEventAssignments())
            }
            if assignments and _has_math(trigger):
                yield SbmlEvent(
                    name=name,
                    condition=as_condition(self.formula(trigger, where)),
                    fires_at_start=not trigger.getInitialValue(),
                    is_persistent=trigger.getPersistent(),
                    uses_trigger_values=event.getUseValuesFromTriggerTime(),
                    delay=self.formula(event.getDelay(), where) if _has_math(event.getDelay()) else sp.S.Zero,
                    priority=self.formula(event.getPriority(), where) if _has_math(event.getPriority()) else None,
                    assignments=assignments,
                    resized=self._resized,
                )

    def _add_events(self, events: list[SbmlEvent]) -> None:
        """Add the triggers, and make a state of all that they change."""
        found = self.found
        moving = [symbol for symbol, rate in found.rates.items() if rate != 0]
        found.triggers = triggers_of([event.with_rules(found.rules) for event in events], moving)
        for trigger in found.triggers:
            for symbol in trigger.jump:
                if symbol in found.rules:
                    raise ModelError(f"Both an assignment rule and an event set {symbol}. Remove one of them.")
                found.rates.setdefault(symbol, sp.S.Zero)
                if symbol not in found.unset:
                    found.initial.setdefault(symbol, sp.S.Zero)  # the queue starts empty

    def _resized(self, jump: Formulas) -> Formulas:
        """Complete a jump so that the amounts stay where it changes the size of a compartment."""
        resized = dict(jump)
        for symbol in self.found.concentrations:
            size = self._size_around(symbol)
            if symbol in self.found.rules or size.free_symbols.isdisjoint(jump):
                continue
            if size.has(*self.found.concentrations):
                refuse(f"The size of the compartment {self.found.compartments[symbol]} depends on a concentration")
            resized[symbol] = jump.get(symbol, symbol) * size / size.xreplace(jump)
        return resized
