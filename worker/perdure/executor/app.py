"""Importing the user's code."""

from __future__ import annotations

import hashlib
import importlib
import importlib.util
import os
import site
import sys
import sysconfig
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import msgspec

from perdure import integrations
from perdure.engine.flow import Flow, defined_flows
from perdure.engine.steps.step import Step, defined_steps
from perdure.executor.pinning import pinned
from perdure.executor.protocol import Target
from perdure.executor.step_discovery import steps_of
from perdure.graph.capabilities import capabilities
from perdure.model.errors import AppError
from perdure.model.flows import Manifest
from perdure.model.permits import check_agreement
from perdure.model.text import readable

_OURS = str(Path(__file__).parents[1])
_LIBRARIES = (_OURS, "<", sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


@dataclass(frozen=True)
class App:
    flows: dict[tuple[str, int], Flow[..., Any]]
    steps: dict[str, Step[..., Any]]  # those that a document can name
    targets: dict[str, ModuleType]  # by the name that the worker was given
    imported: frozenset[str]  # the modules that came with it

    def graph_flow(self, document: bytes, version: int) -> Flow[..., Any]:
        from perdure.graph.interpreter import build_flow

        return build_flow(document, version, self.steps)

    @cached_property
    def files(self) -> dict[str, str]:
        """The source files of its own modules, by name. An installed package is its own if it has a flow or a step."""
        defining = {flow.function.__module__ for flow in defined_flows} | {s.function.__module__ for s in _own_steps()}
        packages = {name.partition(".")[0] for name in defining} - {"perdure"}
        return {
            name: file
            for name, module in sorted(sys.modules.items())
            if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str) and Path(file).is_file()
            if name.partition(".")[0] in packages or (name in self.imported and not is_library(file))
        }

    @cached_property
    def sources(self) -> dict[str, bytes]:
        return {name: Path(file).read_bytes() for name, file in self.files.items()}

    @cached_property
    def manifest(self) -> Manifest:
        return Manifest(
            flows=[
                msgspec.structs.replace(flow.spec, steps=steps_of(flow, self.files)) for flow in self.flows.values()
            ],
            build=hashlib.sha256(b"".join(self.sources.values())).hexdigest()[:12],
            files=list(self.files.values()),
            variables={
                f"{target}:{name}": (value.name, value.version)
                for target, module in self.targets.items()
                for name, value in vars(module).items()
                if isinstance(value, Flow)
            },
            capabilities=capabilities(self.steps),
        )


def is_library(file: str) -> bool:
    return file.startswith(_LIBRARIES)


def load_app(given: Sequence[str]) -> App:
    """Imports files and modules, and takes every flow that this defines. Raises AppError."""
    return import_app([locate(target) for target in given])


def locate(given: str) -> Target:
    if not (given.endswith(".py") or "/" in given):
        return Target(given, given, [os.getcwd()])
    path = Path(given).absolute()
    if not path.is_file():
        raise AppError(f"There is no file {given}." if not path.exists() else f"{given} is not a Python file.")
    root, name = path.parent, path.stem
    while (root / "__init__.py").is_file():
        root, name = root.parent, f"{root.name}.{name}"
    file = str(path) if root == path.parent else None
    return Target(given, name.removesuffix(".__init__"), [os.getcwd(), str(root)], file)


def import_app(targets: Sequence[Target]) -> App:
    before = set(sys.modules)
    for target in targets:
        for folder in target.folders:
            if sys.path[:1] != [folder]:
                sys.path.insert(0, folder)
    # Cached bytecode is told from its source by whole seconds, which a quick edit or rollback slips through.
    was, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        with _explained("Cannot set Django up"), integrations.importing_app() if targets else nullcontext():
            modules = {target.given: _import(target) for target in targets}
    finally:
        sys.dont_write_bytecode = was
    flows, own = _checked_flows(), _own_steps()
    if targets and not flows and not own:
        raise AppError(f"{', '.join(modules)} defines no flow and no step. Put @perdure.flow on an async function.")
    # A name that two steps share stands for neither.
    names = Counter(step.name for step in own)
    steps = {step.name: step for step in own if names[step.name] == 1}
    return App(flows, steps, modules, frozenset(sys.modules) - before)


def _own_steps() -> list[Step[..., Any]]:
    return [step for step in defined_steps if not step.function.__module__.startswith("perdure.")]


def _checked_flows() -> dict[tuple[str, int], Flow[..., Any]]:
    flows: dict[tuple[str, int], Flow[..., Any]] = {}
    for flow in defined_flows:
        if (other := flows.setdefault((flow.name, flow.version), flow)) is not flow:
            raise AppError(
                f"Flow {flow.name} version {flow.version} is defined twice, at {_where(other)} and {_where(flow)}. "
                "Give one another name= or version=."
            )
        flow.check()
    for step in defined_steps:
        _ = step.signature.convert_result
    check_agreement(step.limit for step in defined_steps if step.limit)
    return flows


def _where(flow: Flow[..., Any]) -> str:
    code = flow.function.__code__
    return f"{code.co_filename}:{code.co_firstlineno}"


def _import(target: Target) -> ModuleType:
    with _explained(f"Cannot import {target.given}"):
        return _import_file(target, target.file) if target.file else importlib.import_module(target.module)


def _import_file(target: Target, file: str) -> ModuleType:
    name = target.module
    if name in sys.modules:
        if Path(getattr(sys.modules[name], "__file__", None) or "").resolve() == Path(file).resolve():
            return sys.modules[name]
        raise AppError(f"{target.given} has the name of the module {name}, which is imported already. Rename the file.")
    spec = pinned.find_spec(name) or importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        raise AppError(f"{target.given} is not a Python file.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@contextmanager
def _explained(failure: str) -> Iterator[None]:
    try:
        yield
    except AppError:
        raise
    except (Exception, SystemExit) as error:
        raise AppError(readable(f"{failure}: {explain(error)}")) from None


def explain(error: BaseException) -> str:
    """The error and the last line of the user's own code that led to it."""
    if isinstance(error, SyntaxError):
        return (
            f"{type(error).__name__}: {error.msg}\n  at {error.filename}:{error.lineno}: {(error.text or '').strip()}"
        )
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if not is_library(frame.filename)]
    place = f"\n  at {own[-1].filename}:{own[-1].lineno}: {own[-1].line}" if own else ""
    return f"{type(error).__name__}: {error}{place}"
