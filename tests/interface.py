"""The public interface of the installed magma, as plain values.

To pin a release: python tests/interface.py > tests/releases/COMMIT/interface.json
"""

import argparse
import inspect
import json
from unittest import mock

import magma
import magma.distributed
from magma._cli.parser import parse

# Results, which the library builds and programs only read.
NOT_CONSTRUCTED = ("Forecast", "Truth")


def signature(function):
    """Each parameter's name, kind and default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe_class(name, kind):
    found = {name: None}
    if issubclass(kind, BaseException):
        return found | {f"{name}({base.__name__})": None for base in kind.__mro__[1:]}
    if kind.__name__ not in NOT_CONSTRUCTED:
        found[name] = signature(kind)
    for member in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}:
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            found[f"{name}.{member}"] = signature(value) if inspect.isfunction(value) else None
    return found


def names():
    """Every public name, with its signature if it can be called."""
    simulation = magma.simulate(2, 2)
    found = describe_class("Simulation", type(simulation))
    found |= describe_class("Truth", type(simulation.truth))
    for module in (magma, magma.kernels, magma.baselines, magma.plot, magma.distributed):
        for member in module.__all__:
            name, value = f"{module.__name__}.{member}", getattr(module, member)
            if inspect.isclass(value):
                found |= describe_class(name, value)
            else:
                found[name] = signature(value) if callable(value) else None
    return found


def flags():
    """Every argument of every command: how many values it takes, which, and whether it must."""
    parsers = []

    def capture(parser, *_):
        parsers.append(parser)
        return argparse.Namespace(command="fit")

    with mock.patch.object(argparse.ArgumentParser, "parse_args", capture):
        parse([])
    found = {}
    for parser in parsers:
        positions = 0
        for action in parser._actions:
            if isinstance(action.choices, dict):
                parsers += action.choices.values()
            positions += not action.option_strings
            for flag in action.option_strings or [f"#{positions}"]:
                choices = action.choices and sorted(action.choices)
                found[f"{parser.prog} {flag}"] = [action.nargs, choices, action.required]
    return found


if __name__ == "__main__":
    entries = sorted((names() | flags()).items())
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")
