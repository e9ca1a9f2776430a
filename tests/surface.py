"""The public names of this checkout, one on each line."""

import dataclasses
import inspect
from pathlib import Path
from typing import get_args

import typer

from spikeloop import api
from spikeloop.cli.fit import described
from spikeloop.cli.main import app
from spikeloop.console import actions
from spikeloop.console.guard import Guard
from spikeloop.console.link import Link
from spikeloop.console.server import Console
from spikeloop.console.shelf import Shelf
from spikeloop.daemon.config import Config
from spikeloop.decoders import api as decoder_api
from spikeloop.decoders.registry import DECODERS
from spikeloop.drivers import api as driver_api
from spikeloop.drivers.registry import DRIVERS, find_driver
from spikeloop.protocol import client

_NAMED_BY_OTHERS = ("task", "counters", "clock_offsets_ns", "behavior.events")


def public_names():
    yield from _flags("spikeloop", typer.main.get_command(app))
    for name in (*DECODERS, "auto"):
        for option in described(name)[1].model_fields:
            yield f"spikeloop fit {name} --{option.replace('_', '-')}"
    yield from _keys("config ", Config)
    for name in DRIVERS:
        yield from _keys(f"config source({name}).", find_driver(name).Settings)
    for kind in (client.Client, client.Command, client.Refused):
        yield from _members(f"client {kind.__name__}", kind)
    for label, module in {
        "api": api,
        "decoders.api": decoder_api,
        "drivers.api": driver_api,
    }.items():
        for name in module.__all__:
            yield from _offered(f"{label} {name}", getattr(module, name))
    yield from _console()


def status_keys(status, prefix="status "):
    for key, value in status.items():
        yield prefix + key
        inner = value[0] if key == "sources" else value
        if isinstance(inner, dict) and not f"{prefix}{key}".endswith(_NAMED_BY_OTHERS):
            yield from status_keys(inner, f"{prefix}{key}.")


def _flags(path, command):
    yield path
    for parameter in command.params:
        if not getattr(parameter, "hidden", False):
            yield from (f"{path} {flag}" for flag in parameter.opts if flag.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        if not inner.hidden:
            yield from _flags(f"{path} {name}", inner)


def _keys(prefix, table):
    for key, field in table.model_fields.items():
        yield prefix + key
        if hasattr(field.annotation, "model_fields"):
            yield from _keys(f"{prefix}{key}.", field.annotation)


def _console():
    console = Console(Link(""), Guard("127.0.0.1", None, ()), Shelf(Path("models")), None)
    for route in console._application().router.routes():
        yield f"console {route.method} {route.resource.canonical}"
    for action in get_args(actions._Any):
        for op in get_args(action.model_fields["op"].annotation):
            yield from (f"console action {op} {key}" for key in action.model_fields)


def _offered(prefix, value):
    if inspect.isclass(value) and value.__module__.startswith("spikeloop"):
        yield from _members(prefix, value)
        if dataclasses.is_dataclass(value):
            yield from (f"{prefix}.{field.name}" for field in dataclasses.fields(value))
        yield from (f"{prefix}.{name}" for name in inspect.get_annotations(value) if name[0] != "_")
    else:
        yield prefix
        yield from _arguments(prefix, getattr(value, "py_func", value), 0)


def _members(prefix, kind):
    yield prefix
    for name, member in vars(kind).items():
        if name == "__init__" or not name.startswith(("_", "model_")):
            yield f"{prefix}.{name}"
            unbound = getattr(member, "__func__", member)
            yield from _arguments(f"{prefix}.{name}", unbound, not isinstance(member, staticmethod))


def _arguments(prefix, function, skipped):
    arguments = inspect.signature(function).parameters if inspect.isfunction(function) else ()
    for place, argument in enumerate(list(arguments)[skipped:], 1):
        yield f"{prefix} argument {place} {argument}"
