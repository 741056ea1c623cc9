"""Prints, as JSON, what the splitwire on the path offers to programs. It runs against every release."""

import dataclasses
import importlib
import inspect
import json

import click

import splitwire.base
from splitwire.cli.main import main
from splitwire.protos import edge_pb2

PACKAGES = ("base", "device", "edge", "lab.simulation", "link", "models", "policy", "policy.strategies")


def arguments(function):
    """Each argument's kind, position and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (ValueError, TypeError):  # built in, or a cached property
        return {}
    described = {}
    for position, one in enumerate(parameters):
        default = one.default if isinstance(one.default, str | int | float | tuple | None) else "an object"
        described[one.name] = {
            "position": position if one.kind == one.POSITIONAL_OR_KEYWORD else one.kind.name,
            "default": "required" if one.default is one.empty else repr(default),
        }
    return described


def described(value):
    if not inspect.isclass(value):
        return {"arguments": arguments(value)} if inspect.isfunction(value) else {}
    members = {name: member for name, member in inspect.getmembers(value) if not name.startswith("_")}
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {
        "arguments": arguments(value),
        "members": {field.name: {} for field in fields}
        | {name: {"arguments": arguments(one)} if inspect.isroutine(one) else {} for name, one in members.items()},
        "abstract": sorted(getattr(value, "__abstractmethods__", ())),
        "bases": {base.__name__: {} for base in value.__mro__[1:]} if issubclass(value, Exception) else {},
    }


def names():
    modules = {name: importlib.import_module(f"splitwire.{name}") for name in PACKAGES}
    return {name: {one: described(getattr(module, one)) for one in module.__all__} for name, module in modules.items()}


def flags():
    context, commands = click.Context(main), {}
    for name in main.list_commands(context):
        commands[name] = {}
        for one in main.get_command(context, name).params:
            default = repr(one.default) if isinstance(one.default, str | int | float) else None
            choices = {str(choice): {} for choice in getattr(one.type, "choices", ())}
            for flag in (*one.opts, *one.secondary_opts):
                commands[name][flag] = {"default": default, "choices": choices, "values": one.nargs}
    return commands


def protocol():
    file = edge_pb2.DESCRIPTOR
    messages = {
        name: {field.name: [field.number, field.type] for field in message.fields}
        for name, message in file.message_types_by_name.items()
    }
    calls = {
        method.full_name: [method.input_type.name, method.output_type.name, method.client_streaming]
        for method in file.services_by_name["Edge"].methods
    }
    return messages | calls


if __name__ == "__main__":
    folder = splitwire.base.__file__
    print(json.dumps({"folder": folder, "names": names(), "flags": flags(), "protocol": protocol()}))
