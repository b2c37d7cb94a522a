"""The equations that an SBML file states."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import sympy as sp

from pcefilt.exchange.formulas import TIME, as_number, library, number, refuse, sbml_formula, written_out
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError

Formulas = dict[sp.Symbol, sp.Expr]


class Trigger(NamedTuple):
    condition: sp.Basic
    fires_at_start: bool
    jump: Formulas


@dataclass
class Equations:
    """A species is a concentration or an amount, as its symbol is in SBML. All else in `initial` is constant.

    Attributes
    ----------
    rules : dict
        Of assignment rules and reactions. They are written out in `rates` and `events`, but not in `initial`.
    """

    initial: Formulas = field(default_factory=dict)
    rules: Formulas = field(default_factory=dict)
    rates: Formulas = field(default_factory=dict)
    events: list[Trigger] = field(default_factory=list)
    unset: set[sp.Symbol] = field(default_factory=set)


def read_sbml(path: Path) -> Equations:
    libsbml = library("libsbml")
    document = libsbml.readSBMLFromFile(str(path))
    errors = (document.getError(place) for place in range(document.getNumErrors()))
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and document.getPackageRequired(name) and not _is_idle(document.getModel(), name):
            refuse(f"{path.name} needs the SBML package {name!r}")
    for error in errors:
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise ModelError(f"{path} is not valid SBML, at line {error.getLine()}: {error.getMessage().strip()}")
    if document.getModel() is None:
        raise ModelError(f"{path} holds no model.")
    return _Reader(document.getModel()).read()


def _is_idle(model: Any, package: str) -> bool:
    """Some tools declare the package for composed models in every file."""
    if package == "comp":
        return model is not None and not model.getPlugin("comp").getNumSubmodels()
    return package == "l3v2extendedmath"


def _symbol(element: Any) -> sp.Symbol:
    if element.getId() == TIME.name:
        refuse("The model names a quantity 'time', as PEtab does the time")
    return real_symbol(element.getId())


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model, self.found = model, Equations()
        self.functions = {each.getId(): each.getMath() for each in model.getListOfFunctionDefinitions()}
        self.volumes: dict[sp.Symbol, sp.Symbol] = {}  # of the species that are concentrations

    def formula(self, element: Any, where: str) -> sp.Expr:
        return as_number(sbml_formula(element.getMath(), self.functions, where))

    def read(self) -> Equations:
        found = self.found
        if self.model.getNumConstraints():
            refuse("The model has a constraint")
        self._read_values()
        flows = self._read_reactions()
        for each in self.model.getListOfInitialAssignments():
            symbol = real_symbol(each.getSymbol())
            found.initial[symbol] = self.formula(each, f"The initial assignment of {symbol}")
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                refuse("The model has an algebraic rule")
            symbol = real_symbol(rule.getVariable())
            (found.rates if rule.isRate() else found.rules)[symbol] = self.formula(rule, f"The rule for {symbol}")
        found.initial = {symbol: value for symbol, value in found.initial.items() if symbol not in found.rules}
        found.rules, ruled = written_out(found.rules), {*found.rates, *found.rules}
        for symbol in flows.keys() & ruled:
            raise ModelError(f"Both a rule and a reaction change {symbol}. Make it a boundary species.")
        found.rates |= {symbol: flow / self.volumes.get(symbol, 1) for symbol, flow in flows.items()}
        found.rates = {symbol: rate.xreplace(found.rules) for symbol, rate in found.rates.items()}
        found.events = list(self._read_events())
        found.rates |= {symbol: sp.S.Zero for each in found.events for symbol in each.jump if symbol not in found.rates}
        self._dilute(ruled)
        order = {symbol: place for place, symbol in enumerate(dict.fromkeys([*map(_symbol, self.model.species)]))}
        found.rates = dict(sorted(found.rates.items(), key=lambda pair: order.get(pair[0], len(order))))
        return found

    def _read_values(self) -> None:
        model, values = self.model, {}
        for each in model.getListOfCompartments():
            values[_symbol(each)] = number(each.getSize()) if each.isSetSize() else None
        for each in model.getListOfParameters():
            values[_symbol(each)] = number(each.getValue()) if each.isSetValue() else None
        for each in model.getListOfSpecies():
            symbol, volume, amount = _symbol(each), real_symbol(each.getCompartment()), None
            if model.getCompartment(volume.name) is None:
                raise ModelError(f"The species {symbol} is in the compartment {volume}, which the model lacks.")
            if not each.getHasOnlySubstanceUnits() and model.getCompartment(volume.name).getSpatialDimensionsAsDouble():
                self.volumes[symbol] = volume
            if each.isSetInitialAmount():
                amount = number(each.getInitialAmount())
            elif each.isSetInitialConcentration():
                amount = number(each.getInitialConcentration()) * volume
            values[symbol] = None if amount is None else amount / self.volumes.get(symbol, 1)
        self.found.initial = {symbol: value for symbol, value in values.items() if value is not None}
        self.found.unset = values.keys() - self.found.initial.keys()

    def _read_reactions(self) -> Formulas:
        """How fast they change the amount of each species."""
        model, flows = self.model, Formulas()
        for reaction in model.getListOfReactions():
            where, law = f"The reaction {reaction.getId()!r}", reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                refuse(f"{where} is a fast reaction")
            if law is None:
                raise ModelError(f"{where} has no kinetic law. Add one.")
            own = law.getListOfLocalParameters() if model.getLevel() > 2 else law.getListOfParameters()
            local = {real_symbol(each.getId()): number(each.getValue()) for each in own}
            self.found.rules[rate := _symbol(reaction)] = self.formula(law, where).xreplace(local)
            for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for reference in references:
                    if (species := model.getSpecies(reference.getSpecies())) is None:
                        raise ModelError(f"{where} has the species {reference.getSpecies()!r}, which the model lacks.")
                    flow = sign * self._stoichiometry(reference, where) * rate
                    if factor := species.getConversionFactor() or model.getConversionFactor():
                        flow *= real_symbol(factor)
                    if not species.getBoundaryCondition() and not species.getConstant():
                        flows[_symbol(species)] = flows.get(_symbol(species), 0) + flow
        return flows

    def _stoichiometry(self, reference: Any, where: str) -> sp.Expr:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath(), where)
        value = number(reference.getStoichiometry())
        value = sp.S.One if value is sp.nan else value
        if not reference.isSetId():
            return value
        self.found.initial[_symbol(reference)] = value
        return _symbol(reference)

    def _read_events(self) -> Iterator[Trigger]:
        """Those with the same trigger, whose values are all taken before any is assigned, become one."""
        rules, merged = self.found.rules, dict[tuple[sp.Basic, bool, object], Formulas]()
        for event in self.model.getListOfEvents():
            where, trigger = f"The event {event.getId()!r}", event.getTrigger()
            if event.isSetDelay() and self.formula(event.getDelay(), where) != 0:
                refuse(f"{where} has a delay")
            if event.isSetPriority() and self.model.getNumEvents() > 1:
                refuse(f"{where} has a priority")
            condition = sbml_formula(trigger and trigger.getMath(), self.functions, f"The trigger of {where[4:]}")
            if isinstance(condition, sp.Expr):
                refuse(f"{where} has a number as its trigger")
            key = condition.xreplace(rules), not trigger.getInitialValue(), event.getUseValuesFromTriggerTime() or where
            for each in event.getListOfEventAssignments():
                merged.setdefault(key, {})[real_symbol(each.getVariable())] = self.formula(each, where).xreplace(rules)
        return (Trigger(condition, at_start, jump) for (condition, at_start, _), jump in merged.items())

    def _dilute(self, ruled: Collection[sp.Symbol]) -> None:
        """Where a compartment changes its size, the amounts in it stay."""
        found = self.found
        for symbol, compartment in self.volumes.items():
            volume = found.rules.get(compartment, compartment)
            moving = [each for each in (TIME, *found.rates) if volume.has(each)]
            if symbol in found.rules or not moving:
                continue
            if volume.has(sp.Piecewise, sp.floor, sp.ceiling, sp.Mod) or volume.has(*self.volumes):
                refuse(f"The size of the compartment {compartment} has a rule that jumps or holds a concentration")
            if symbol not in ruled:
                growth = sp.Add(*(volume.diff(each) * found.rates.get(each, 1) for each in moving))
                found.rates[symbol] = found.rates.get(symbol, 0) - symbol * growth / volume
            for event in found.events:
                if (after := volume.xreplace(event.jump)) != volume:
                    event.jump[symbol] = event.jump.get(symbol, symbol) * volume / after
