import libsbml
import pandas as pd
import pytest
import yaml

math = libsbml.parseL3Formula


def filled(element, **attributes):
    for name, value in attributes.items():
        assert getattr(element, f"set{name}")(value) == 0, name
    return element


def add_event(model, when, jump, *, delay=None, priority=None, persistent=True, initial=True, trigger_values=True):
    event = filled(model.createEvent(), Id=f"e{model.getNumEvents()}", UseValuesFromTriggerTime=trigger_values)
    filled(event.createTrigger(), Math=math(when), InitialValue=initial, Persistent=persistent)
    if delay:
        filled(event.createDelay(), Math=math(delay))
    if priority:
        filled(event.createPriority(), Math=math(priority))
    for name, formula in jump.items():
        filled(event.createEventAssignment(), Variable=name, Math=math(formula))


def sbml_of(
    *,
    species=(),
    sizes=None,
    parameters=None,
    reactions=(),
    rules=(),
    functions=None,
    events=(),
    change=None,
    version=1,
):
    """Species are (name, attributes), reactions (from, to, law) and rules (kind, name, formula).

    Events are (when, jump), or (when, jump, the options of `add_event`).
    """
    document = libsbml.SBMLDocument(3, version)
    model = document.createModel()
    for name, formula in (functions or {}).items():
        filled(model.createFunctionDefinition(), Id=name, Math=math(formula))
    for name, size in (sizes or {"cell": 1.0}).items():
        filled(model.createCompartment(), Id=name, Size=size, Constant=False, SpatialDimensions=3)
    plain = {"Compartment": "cell", "HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
    for name, attributes in species:
        filled(model.createSpecies(), Id=name, **plain | attributes)
    for name, value in (parameters or {}).items():
        filled(model.createParameter(), Id=name, Value=value, Constant=False)
    for number, (sources, products, law) in enumerate(reactions):
        reaction = filled(model.createReaction(), Id=f"r{number}", Reversible=False, Fast=False)
        for create, names in ((reaction.createReactant, sources), (reaction.createProduct, products)):
            for name, count in names.items():
                filled(create(), Species=name, Stoichiometry=count, Constant=True)
        filled(reaction.createKineticLaw(), Math=math(law))
    for kind, name, formula in rules:
        target = {"InitialAssignment": {"Symbol": name}, "AlgebraicRule": {}}.get(kind, {"Variable": name})
        filled(getattr(model, f"create{kind}")(), Math=math(formula), **target)
    for when, jump, *options in events:
        add_event(model, when, jump, **dict(*options))
    if change:
        change(model)
    return libsbml.writeSBMLToString(document)


@pytest.fixture
def sbml_file(tmp_path):
    """Writes the model that `sbml_of` makes."""

    def write(**model):
        (tmp_path / "model.xml").write_text(sbml_of(**model))
        return tmp_path / "model.xml"

    return write


@pytest.fixture
def problem_file(tmp_path):
    """Writes a problem of version 1: by default a decay of A at the estimated rate k, read at three times."""

    def write(model=None, config=None, **tables):
        decay = {
            "species": [("A", {"InitialConcentration": 2.0})],
            "parameters": {"k": 0.5},
            "reactions": [({"A": 1}, {}, "cell * k * A")],
        }
        bounds = {"parameterScale": "log10", "lowerBound": 1e-3, "upperBound": 1e3, "estimate": 1}
        defaults = {
            "parameter": {"parameterId": ["k"], "nominalValue": 0.5, **bounds},
            "condition": {"conditionId": ["c"]},
            "observable": {"observableId": ["y"], "observableFormula": "A", "noiseFormula": 0.1},
            "measurement": {"observableId": "y", "simulationConditionId": "c", "time": [1, 2, 4], "measurement": 1.0},
        }
        for name, columns in defaults.items():
            pd.DataFrame(columns | tables.get(name, {})).to_csv(tmp_path / f"{name}.tsv", sep="\t", index=False)
        (tmp_path / "model.xml").write_text(sbml_of(**decay | (model or {})))
        files = {f"{name}_files": [f"{name}.tsv"] for name in ("condition", "observable", "measurement")}
        problems = [{"sbml_files": ["model.xml"], **files}]
        stated = {"format_version": 1, "parameter_file": "parameter.tsv", "problems": problems}
        (tmp_path / "problem.yaml").write_text(yaml.safe_dump(stated | (config or {})))
        return tmp_path / "problem.yaml"

    return write
