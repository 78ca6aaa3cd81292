"""All that is public, as lines of text. To write it down anew: python -m tests.support.surface"""

import enum
import inspect
import re
import typing
from pathlib import Path

import msgspec

import perdure
from perdure.client import access, history
from perdure.engine import scope
from perdure.engine.waits import approvals, connections
from perdure.model import connections as vault
from perdure.model import documents, runs, tables, triggers
from perdure.web.api import ROUTES

PINNED = Path(__file__).parents[1] / "public_api.txt"
PACKAGES = (perdure, perdure.actions, perdure.data, perdure.testing, perdure.triggers)

# What public calls return, without being exported.
RETURNED = {
    *(found for found in vars(runs).values() if isinstance(found, type) and found.__module__ == runs.__name__),
    *(access.NewToken, access.Role, access.TokenInfo, history.History, tables.Rows, triggers.TriggerInfo),
    *(scope.Context, connections.PendingConnection, approvals.Pending, vault.ConnectionInfo, vault.SecretInfo),
    *(documents.Draft, documents.GraphInfo, documents.Problem),
}
# The other members of these are the engine's.
ONLY = {"Flow": {"name", "version", "on"}, "FlowCall": set(), "Step": {"name", "options"}}
CONSTRUCTED = {"Client", "Simulator", "Start", "StepError", "SyncClient", "SyncSimulator"}


def _signatures(name, function):
    for variant in (inspect.isfunction(function) and typing.get_overloads(function)) or [function]:
        given = inspect.signature(variant).parameters.values()
        bare = inspect.Signature([one.replace(annotation=one.empty) for one in given if one.name != "self"])
        yield f"{name}{bare}{' async' * inspect.iscoroutinefunction(variant)}"


def _members(cls):
    if cls.__name__ in ONLY:
        return ONLY[cls.__name__]
    ours = [base for base in cls.__mro__ if base.__module__.startswith("perdure.")]
    names = {name for base in ours for name in vars(base)}
    for constructor in (vars(base).get("__init__") for base in ours):
        if inspect.isfunction(constructor) and constructor.__code__.co_filename.endswith(".py"):
            names.update(re.findall(r"self\.(\w+)(?::.*)? = ", inspect.getsource(constructor)))
    names.update(getattr(cls, "__dataclass_fields__", ()))
    return {name for name in names if not name.startswith("_")} - set(getattr(cls, "__members__", ()))


def _class(name, cls, *, exported):
    if issubclass(cls, enum.Enum):
        yield f"{name} is one of: {' '.join(cls)}"
    if issubclass(cls, Exception):
        bases = " ".join(base.__name__ for base in cls.__bases__)
        yield f"{name} is {bases}{f', with the code {cls.code}' if 'code' in vars(cls) else ''}"
    if cls.__name__ in CONSTRUCTED or (exported and issubclass(cls, msgspec.Struct) and cls not in RETURNED):
        yield from _signatures(name, cls)
    methods = {member for member in _members(cls) if inspect.isfunction(getattr(cls, member, None))}
    yield f"{name} has: {' '.join(sorted(_members(cls) - methods))}".removesuffix(" has: ")
    for method in sorted(methods):
        yield from _signatures(f"{name}.{method}", getattr(cls, method))


def _route(route):
    inputs = [name for struct in (route.in_query, route.body) if struct for name in struct.__struct_fields__]
    return " ".join([route.method, route.path, f"[{route.role}, {route.status}]", *inputs])


def definitions():
    """Every public function and class, and each method and property of those classes."""
    exported = [getattr(package, short) for package in PACKAGES for short in package.__all__]
    for found in {*(one if callable(one) else type(one) for one in exported), *RETURNED}:
        yield found
        for name in _members(found) if isinstance(found, type) else ():
            member = getattr(found, name, None)
            if isinstance(member, property):
                yield member.fget
            elif inspect.isfunction(member) or inspect.ismethod(member):
                yield member


def surface():
    lines, exported = [], set()
    for package in PACKAGES:
        for short in package.__all__:
            name, found = f"{package.__name__}.{short}", getattr(package, short)
            if isinstance(found, type):
                exported.add(found)
                lines += _class(name, found, exported=True)
            else:
                lines += _signatures(name, found) if callable(found) else _class(name, type(found), exported=False)
    for cls in sorted(RETURNED - exported, key=lambda cls: cls.__name__):
        lines += _class(f"({cls.__name__})", cls, exported=False)
    return [*lines, *sorted(map(_route, ROUTES))]


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()))
