"""`each` marks what differs from one experiment to the next, and `pick` takes the value of one experiment."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pcefilt.algebra.distributions.copies import independent_copy
from pcefilt.algebra.variable import RandomVariable
from pcefilt.io.experiments import find_label, labelled
from pcefilt.io.names import listing
from pcefilt.runtime.errors import ModelError, PcefiltError, warn_accuracy
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.runtime.wording import worded

_MOST_MESSAGES = 4


@dataclass(frozen=True)
class Each:
    """What `each` returns: one `value` of which every experiment gets a copy, or else the `values` by experiment."""

    value: Any = None
    values: Mapping[Hashable, Any] | None = None

    def __repr__(self) -> str:
        return f"each({self.value if self.values is None else self.values!r})"


def each(value: Any) -> Each:
    """Mark a value as each experiment's own. Whatever is not marked so is shared by all experiments.

    It can be an entry of a prior, or be given for `noise_std`, `noise_cov`, `t0`, `times` or `inputs`. A result names
    an experiment's own unknown as ``"gain[cold]"``. For values that are drawn from a common distribution, use
    `population`.

    Parameters
    ----------
    value : distribution, or mapping by experiment
        Given a distribution, each experiment gets an independent copy of it. A mapping or Series needs an entry for
        every experiment, which may be anything that is valid for one experiment alone. If the same random variable is
        given for two experiments, they share that unknown.

    Examples
    --------
    >>> x, k = sp.symbols("x k")
    >>> data = {"slow": pd.DataFrame({"x": [1.0, 2.0, 3.0]}), "fast": pd.DataFrame({"x": [1.0, 4.0, 7.0]})}
    >>> prior = {x: pf.normal(0, 10), k: pf.each(pf.normal(0, 10))}
    >>> pf.smooth(pf.Model({x: k}), prior, data, noise_std=0.1).summary()["mean"].round(2).to_dict()
    {'k[slow]': 1.0, 'k[fast]': 3.0, 'x[slow]': 3.0, 'x[fast]': 7.0}
    """
    if isinstance(value, Mapping | pd.Series):
        values = labelled(value.items())
        if values and not any(map(is_each, values.values())):
            return Each(values=values)
    elif not is_each(value):
        return Each(value)
    raise ModelError(f"pf.each takes one distribution, or a value for each experiment by name, got {value!r:.80}.")


def is_each(value: Any) -> bool:
    return isinstance(value, Each)


def own_name(name: str, label: Hashable) -> str:
    """Return the name of one experiment's copy of a variable, such as ``gain[cold]``."""
    return f"{name}[{label}]"


def pick(value: Any, label: Hashable | None, option: str) -> Any:
    """Return `value` as it is in the experiment `label`, also where a dict or a list holds an `each`.

    A single record has the label None. `option` names the value in an error.
    """
    if isinstance(value, dict) and any(map(is_each, value.values())):
        return {key: pick(part, label, f"{option} of {str(key)!r}") for key, part in value.items()}
    if isinstance(value, list | tuple) and any(map(is_each, value)):
        return [pick(part, label, option) for part in value]
    if not isinstance(value, Each):
        return value
    if value.values is None:
        return independent_copy(value.value) if isinstance(value.value, RandomVariable) else value.value
    names = listing(value.values)
    if label is None:
        by_experiment = worded(
            python="pass pf.smooth the data by experiment, as {name: table} or by read_data's experiment=",
            command="give --experiment COLUMN, or a file for each",
        )
        raise ModelError(
            f"{option} has a value for each of the experiments {names}, but this is one record, without a name. Give "
            f"one value, or {by_experiment}."
        )
    key = find_label(label, value.values)
    if key is None:
        raise ModelError(
            f"{option} has no value for the experiment {label!r}, only for {names}. Add one to its pf.each."
        )
    return value.values[key]


def stated_labels(*arguments: Any) -> list[Hashable]:
    """Return the experiments that any `each` among the arguments names. A call without data has no others."""
    labels: list[Hashable] = []
    for argument in arguments:
        parts = argument.values() if isinstance(argument, dict) else [argument]
        for part in filter(is_each, parts):
            labels += [label for label in part.values or () if find_label(label, labels) is None]
    return labels


@contextmanager
def naming(label: Hashable) -> Iterator[None]:
    """Add the name of the experiment to the message of an error that is raised in the block."""
    try:
        yield
    except PcefiltError as error:
        if f"experiment {label!r}" not in str(error):
            error.args = (f"In the experiment {label!r}: {error}", *error.args[1:])
        raise


def for_experiments(labels: Collection[Hashable], work: Callable[[Hashable], Any]) -> dict[Hashable, Any]:
    """Call `work` for each experiment, and return the outcomes. An error or a warning names its experiment."""
    outcomes = {}
    warnings = {}
    for label in labels:
        with naming(label), recorded_warnings() as recorded:
            outcomes[label] = work(label)
        warnings[label] = recorded
    for message in merge_messages(warnings):
        warn_accuracy(message)
    return outcomes


def merge_messages(messages: Mapping[Hashable, list[str]]) -> list[str]:
    """Merge the warnings of several experiments. A warning that only some of them have names those."""
    owners: dict[str, list[Hashable]] = {}
    for label, own in messages.items():
        for message in dict.fromkeys(own):
            owners.setdefault(message, []).append(label)
    common = [message for message, labels in owners.items() if len(labels) == len(messages)]
    particular = [message for message in owners if message not in common]
    merged = common + [f"In {listing(owners[message])}: {message}" for message in particular[:_MOST_MESSAGES]]
    remaining = dict.fromkeys(label for message in particular[_MOST_MESSAGES:] for label in owners[message])
    if remaining:
        merged.append(f"Further warnings are left out, for {listing(remaining)}.")
    return merged
