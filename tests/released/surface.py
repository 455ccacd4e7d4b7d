"""List the public names of oedcone with their signatures.

`python -m tests.released.surface` prints the list. A release adds its output to this folder as
`api_<commit>.json`, and no such file is ever edited afterwards.
"""

import dataclasses
import inspect
import json

import numpy as np

import oedcone as oed


def returned_objects():
    """An instance of each kind of object that users receive but do not construct themselves."""
    problem = oed.Problem.from_regressors(np.eye(2), oed.c([1, 1]))
    result = problem.solve()
    return {
        "<plan>": problem.plan(),
        "<cross check>": problem.cross_check(),
        "<cvxpy model>": problem.to_cvxpy(),
        "<certificate>": result.certificate,
        "<possible support>": result.possible_support(),
        "<expression>": oed.weights,
        "<comparison>": oed.weights <= 1,
        "<efficiency constraint>": oed.efficiency(oed.D()) >= 0.5,
    }


def signature(function):
    """Each parameter as [name, kind, the repr of its default or None]."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(owner):
    """The attributes without an underscore: a signature for each method, None for the others."""
    names = set(dir(owner))
    if dataclasses.is_dataclass(owner):
        names |= {field.name for field in dataclasses.fields(owner)}
    found = {name: getattr(owner, name, None) for name in sorted(names) if name[0] != "_"}
    return {
        name: signature(value) if inspect.isfunction(value) or inspect.ismethod(value) else None
        for name, value in found.items()
    }


def describe(thing):
    """The signature and the members of one exported name, under "" and ".member"."""
    if inspect.isfunction(thing):
        return {"": signature(thing)}
    if not inspect.isclass(thing) or issubclass(thing, Exception):
        return {"": None}
    if thing.__name__ in oed.solvers.__all__:  # A solver's options are public; its methods not.
        return {"": signature(thing), **{f".{f.name}": None for f in dataclasses.fields(thing)}}
    # Only `solve` and `evaluate` can make a Result, so its constructor is not public.
    constructor = None if thing is oed.Result else signature(thing)
    return {"": constructor, **{f".{name}": found for name, found in members(thing).items()}}


def surface():
    """Every public name, with its signature if it can be called."""
    found = {}
    for module in (oed, oed.solvers, oed.plots):
        for name in module.__all__:
            for suffix, parameters in describe(getattr(module, name)).items():
                found[f"{module.__name__}.{name}{suffix}"] = parameters
    for label, instance in returned_objects().items():
        found |= {f"{label}.{name}": value for name, value in members(instance).items()}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
