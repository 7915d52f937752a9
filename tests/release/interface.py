"""The public interface of whichever cpm_dask is imported, as JSON values."""

import inspect

import click

import cpm_dask as cpm
from cpm_dask.cli.main import main

_MEMBERS = {
    "Result": [name for name in vars(cpm.Result) if not name.startswith("_")],
    "Run": ["status", "cancel", "result"],
}


def _parameters(function):
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    """The parameters of each public function, constructor and method; None for other names."""
    found = {name: getattr(cpm, name) for name in cpm.__all__}
    found |= {f"models.{name}": getattr(cpm.models, name) for name in cpm.models.__all__}
    for owner, names in _MEMBERS.items():
        found |= {f"{owner}.{name}": getattr(getattr(cpm, owner), name) for name in names}
    never_constructed = {"Pair", "Result", "Run", "Spec", *exceptions()}
    return {
        name: _parameters(value) if callable(value) and name not in never_constructed else None
        for name, value in found.items()
    }


def exceptions():
    """The base classes of each public error and warning."""
    return {
        name: [base.__name__ for base in value.__mro__[1:]]
        for name in cpm.__all__
        if isinstance(value := getattr(cpm, name), type) and issubclass(value, Exception)
    }


def command(words):
    """The command that a list of words begins with, and the words that are left."""
    found, words = main, list(words)
    while isinstance(found, click.Group):
        found = found.get_command(click.Context(found), words.pop(0))
    return found, words


def flags(name):
    """For each of a command's flags and environment variables, how many values it takes."""
    return {
        spelling: 0 if option.is_flag else option.nargs
        for option in command(name.split())[0].params
        if isinstance(option, click.Option)
        for spelling in (*option.opts, *option.secondary_opts, option.envvar)
        if spelling
    }
