"""Flags made from the fields of the option classes, so that the command line and Python cannot drift apart."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, Field, fields
from functools import wraps
from typing import Annotated, Any

import typer

from bcmap.options import GenotypeFormat, TableFormat, flag

Command = Callable[..., None]

_PANELS = dict.fromkeys(fields(TableFormat), "Reading tables") | dict.fromkeys(
    fields(GenotypeFormat), "Reading genotypes"
)


def _parameter(option: Field[Any], panel: str) -> inspect.Parameter:
    """Flags default to None, which stands for "not given"."""
    kind, choices = option.metadata["kind"], option.metadata["choices"]
    shown = str(option.default) if option.default not in (MISSING, None, (), False) else False
    names = {tuple: "A,B,...", list: "TEXT"}
    settings = typer.Option(
        flag(option.name),
        help=option.metadata["help"],
        metavar="|".join(choices) or names.get(kind),
        show_default=shown,
        rich_help_panel=panel,
    )
    annotation = list[str] if kind in (tuple, list) else kind
    if option.default is MISSING:
        return inspect.Parameter(
            option.name, inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[annotation, settings]
        )
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[annotation | None, settings]
    )


def with_repeated_flag(arguments: list[str], name: str) -> list[str]:
    """The flag before each of several values that follow it, as they do when a shell has expanded a pattern."""
    repeated, is_open = list[str](), False
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-"):
            is_open = argument.partition("=")[0] == name
        elif is_open and previous != name:
            repeated.append(name)
        repeated.append(argument)
    return repeated


def with_options(**groups: Any) -> Callable[[Command], Command]:
    """Give a command the flags of each dataclass. It receives, under each keyword, a dict of the values given."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def wrapper(**values: Any) -> None:
            given = {}
            for name, group in groups.items():
                pairs = [(option, values.pop(option.name)) for option in fields(group)]
                given[name] = {
                    option.name: ",".join(value) if option.metadata["kind"] is tuple else value
                    for option, value in pairs
                    if value is not None
                }
            command(**values, **given)

        own = [
            p
            for p in inspect.signature(command).parameters.values()
            if p.name not in groups and p.kind != p.VAR_KEYWORD
        ]
        added = [
            _parameter(option, _PANELS.get(option, name.capitalize()))
            for name, group in groups.items()
            for option in sorted(fields(group), key=lambda option: _PANELS.get(option, ""))
        ]
        parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own] + added
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate
