"""Every public name has help that lists its parameters, and types that say something."""

import inspect
import re

import pytest

import oedcone as oed
from tests.released.surface import returned_objects


def public_callables():
    """Each public class, function, method and property, by name."""
    found = {
        name: getattr(module, name)
        for module in (oed, oed.solvers, oed.plots)
        for name in module.__all__
    }
    classes = [thing for name, thing in found.items() if name not in oed.solvers.__all__]
    classes += [type(instance) for instance in returned_objects().values()]
    for cls in filter(inspect.isclass, classes):
        for name in dir(cls):
            member = getattr(cls, name)
            ours = not hasattr(str, name) or name in vars(cls)
            described = inspect.isroutine(member) or hasattr(member, "__get__")
            if not name.startswith("_") and ours and described and not issubclass(cls, Exception):
                found[f"{cls.__name__}.{name}"] = member
    return found


PUBLIC = public_callables()


def parameters(thing):
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if is_error or thing is oed.Result or not (inspect.isclass(thing) or inspect.isroutine(thing)):
        return []
    if not callable(thing):  # A cached property.
        return []
    listed = inspect.signature(thing).parameters.values()
    return [p for p in listed if p.name != "self" and not p.name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_help_lists_each_parameter_and_has_an_example(name):
    text, listed = inspect.getdoc(PUBLIC[name]), parameters(PUBLIC[name])
    assert text
    if listed:
        section = text.partition("Parameters\n----------\n")[2]
        heads = [line.partition(":")[0] for line in section.splitlines() if line[:1].strip()]
        documented = re.findall(r"\w+", " ".join(heads))
        assert [p.name for p in listed if p.name not in documented] == []
        assert ">>>" in text


@pytest.mark.parametrize("name", PUBLIC)
def test_no_public_argument_is_typed_any(name):
    annotations = [str(p.annotation) for p in parameters(PUBLIC[name])]
    assert [text for text in annotations if text in ("typing.Any", "Any")] == []
