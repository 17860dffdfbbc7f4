"""Lists every public name, member, signature and flag of the package.

After a deliberate addition, `python tests/public_api.py` rewrites `public_api.txt`. Released
programs rely on each line there, so a line may gain optional arguments, and may never go.
"""

import ast
import importlib
import inspect
import re
import textwrap
from pathlib import Path

from torchalqc import cli

LISTED = Path(__file__).with_suffix(".txt")
MODULES = (
    "torchalqc.controllers",
    "torchalqc.controllers.adaptive",
    "torchalqc.costs",
    "torchalqc.experiments",
    "torchalqc.experiments.gym",
    "torchalqc.nn",
    "torchalqc.plants",
    "torchalqc.theory",
    "torchalqc",
)
OPERATORS = ("__call__", "__add__", "__radd__", "__mul__", "__rmul__", "__enter__", "__exit__")


def signature(function):
    """The names, kinds and defaults of the arguments. Annotations may change freely."""
    arguments = [
        argument.replace(annotation=inspect.Parameter.empty)
        for argument in inspect.signature(function).parameters.values()
        if argument.name != "self"
    ]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(arguments)))


def attributes(kind):
    """Those that a class declares, assigns to `self`, or registers as buffers."""
    source = textwrap.dedent(inspect.getsource(kind))
    assigned = {
        node.attr
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    }
    buffers = re.findall(r'self\.(?:register_buffer|keep)\(\s*"(\w+)"', source)
    return {*vars(kind), *inspect.get_annotations(kind), *assigned, *buffers}


def members(kind):
    """Those that the package defines, also in a private base class. Torch's own are left out."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchalqc")]
    for name in sorted(set().union(*map(attributes, ours))):
        if not name.startswith("_") or name in OPERATORS:
            value = getattr(kind, name, None)
            yield name + (signature(value) if inspect.isroutine(value) else "")


def describe(name, value):
    if inspect.isclass(value):
        arguments = "" if issubclass(value, Warning) else signature(value)
        bases = [base.__name__ for base in value.__mro__[1:] if is_public(base)]
        yield f"{name}{arguments}" + (f" is a {', '.join(bases)}" if bases else "")
        yield from (f"{name}.{member}" for member in members(value))
    elif isinstance(value, dict):
        yield from (f"{name}[{key!r}]" for key in value)
    else:
        yield name + signature(value)


def is_public(kind):
    exported = (importlib.import_module(module).__all__ for module in MODULES)
    return kind.__name__ == "Module" or any(kind.__name__ in names for names in exported)


def names():
    first_home = {}
    for home in MODULES:
        module = importlib.import_module(home)
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{home}.{name}".removeprefix("torchalqc.")
            if first_home.setdefault(id(value), path) == path:
                yield from describe(path, value)
            else:
                yield f"{path} is {first_home[id(value)]}"


def flags(parser):
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for command in action.choices.values():
                yield from flags(command)
        elif action.dest != "help":
            words = [parser.prog, *(action.option_strings or [action.dest.upper()])]
            if action.choices:
                words.append("|".join(action.choices))
            if action.nargs != 0 and action.default is not None:
                words.append(f"(default {action.default})")
            yield "$ " + " ".join(words)


def listing():
    return [*names(), *flags(cli._parser())]


if __name__ == "__main__":
    LISTED.write_text("\n".join(listing()) + "\n", "utf-8")
