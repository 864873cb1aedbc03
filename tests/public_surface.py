"""The names that users' programs may rely on. After adding to them, record them:

python -m tests.public_surface > tests/fixtures/public-surface.txt
"""

import dataclasses
import inspect

import typer.main

import bcmap
import bcmap.simulation
from bcmap.cli.commands import app


def _parameters(function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "" if parameter.kind == parameter.KEYWORD_ONLY else f" at {place}"
        yield f"{parameter.name}{position} {'required' if parameter.default is parameter.empty else 'optional'}"


def _python(module):
    for name in module.__all__:
        item, full = getattr(module, name), f"{module.__name__}.{name}"
        yield full
        if name == "Study":  # Users receive it, and never make it.
            members = {*vars(item), *(field.name for field in dataclasses.fields(item))}
            yield from (f"{full}.{member}" for member in members if not member.startswith("_"))
        elif inspect.isfunction(item) or dataclasses.is_dataclass(item):
            yield from (f"{full}: {parameter}" for parameter in _parameters(item))


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"bcmap {name}"
        for parameter in command.params:
            yield f"bcmap {name}: {parameter.opts[0]} {'required' if parameter.required else 'optional'}"


def surface():
    return {*_python(bcmap), *_python(bcmap.simulation), *_commands()}


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
