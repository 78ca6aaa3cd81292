"""Which steps a flow's code names, so that `Run.replay` on another version can detect a renamed step early."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

from perdure.engine.flow import Flow
from perdure.engine.steps.step import Step
from perdure.graph.capabilities import ACTIONS, TABLE_ACTIONS

_NAMERS = frozenset({*ACTIONS, *TABLE_ACTIONS, "options"})


def steps_of(flow: Flow[..., Any], app_modules: Collection[str]) -> list[str]:
    """Follows names through the app's functions, classes, modules and containers. It may find too many."""
    found: set[str] = set()
    seen: dict[int, object] = {}
    todo: list[tuple[object, Collection[str]]] = [(flow.function, ())]
    while todo:
        thing, names = todo.pop()
        if isinstance(thing, Step):
            found.add(thing.name)
        elif isinstance(thing, ModuleType):
            if thing.__name__ in app_modules:
                members = [vars(thing)[name] for name in names if name in vars(thing)]
                todo += [(member, names) for member in members if not isinstance(member, ModuleType)]
        elif id(thing) not in seen and not isinstance(thing, Flow):
            seen[id(thing)] = thing
            if isinstance(thing, FunctionType) and thing.__module__ in app_modules:
                found.update(_given_names(thing.__code__))
            todo += _members(thing, app_modules)
    return sorted(found)


def _members(thing: object, app_modules: Collection[str]) -> Iterator[tuple[object, Collection[str]]]:
    inside: list[object] = []
    names: set[str] = set()
    if isinstance(thing, FunctionType):
        inside = [vars(thing).get("__wrapped__"), thing.__defaults__, thing.__kwdefaults__]
        if thing.__module__ in app_modules:
            names = set(_names(thing.__code__))
            inside += [thing.__globals__.get(name) for name in names]
            for cell in thing.__closure__ or ():
                with suppress(ValueError):
                    inside.append(cell.cell_contents)
    elif isinstance(thing, functools.partial):
        inside = [thing.func, thing.args, thing.keywords]
    elif isinstance(thing, dict | list | tuple | set) and len(thing) <= 1000:
        inside = list(thing.values() if isinstance(thing, dict) else thing)
    elif (cls := thing if isinstance(thing, type) else type(thing)).__module__ in app_modules:
        inside = [*getattr(thing, "__dict__", {}).values(), *cls.__mro__]
    return ((member, names) for member in inside)


def _given_names(code: CodeType) -> set[str]:
    """A built-in action's step has the action's name, or one that is written in the call, as with `options`."""
    namers = _NAMERS.intersection(_names(code))
    return {*namers, *_texts(code)} if namers else set()


def _texts(code: CodeType) -> Iterator[str]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _texts(constant)
        elif isinstance(constant, str) and constant.replace("-", "_").isidentifier():
            yield constant


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
