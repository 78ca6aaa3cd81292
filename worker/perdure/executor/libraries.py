"""Importing those of an app's libraries that survive a fork, so that executors which import the app share them.

No list could say which are safe, so each is tried. A throwaway child imports them in the app's order, and stops at the
first that fails, leaves a hazard, or reaches for the app's own code, as Django's models do for its settings. This
process imports those before it, passes over that one with its submodules, and has another child go on from there.
"""

from __future__ import annotations

import gc
import importlib
import os
import signal
import sys
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NoReturn

from perdure.executor.fork_safety import Survey, fork
from perdure.executor.pinning import Environment
from perdure.executor.protocol import Plan

Library = tuple[str, Environment]


def import_safe_libraries(plan: Plan) -> None:
    unsafe = {module.name for module in plan.modules if module.source is not None}
    remaining, environment = [], dict(os.environb)
    for module in plan.modules:
        environment = environment if module.environment is None else module.environment
        remaining.append((module.name, environment))
    path, sys.path[:] = sys.path[:], plan.path
    while remaining := [library for library in remaining if not _is_within(library[0], unsafe)]:
        safe = _count_safe(remaining, unsafe)
        for library in remaining[:safe]:
            _import(*library)
        unsafe.update(name for name, _ in remaining[safe : safe + 1])
        remaining = remaining[safe + 1 :]
    sys.path[:] = path


def _is_within(name: str, packages: Collection[str]) -> bool:
    return name in packages or ("." in name and _is_within(name.rpartition(".")[0], packages))


def _count_safe(libraries: Sequence[Library], unsafe: Collection[str]) -> int:
    """How many libraries, counted from the first, are safe. A child imports them and writes a byte for each."""
    reader, writer = os.pipe()
    if (child := fork()) == 0:
        _try(libraries, unsafe, writer)
    os.close(writer)
    with open(reader, "rb") as answers:
        count = len(answers.read())
    os.waitpid(child, 0)
    return count


def _try(libraries: Sequence[Library], unsafe: Collection[str], answers: int) -> NoReturn:
    class Tripwire:
        @staticmethod
        def find_spec(name: str, _path: object = None, _target: object = None) -> None:
            if name in unsafe:
                _give_up()  # a library might catch an exception, and carry on without what it wanted

    with suppress(BaseException):
        os.setpgid(0, 0)
        for descriptor in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        sys.meta_path.insert(0, Tripwire)
        survey = Survey()
        for name, environment in libraries:
            if name not in sys.modules:
                _import(name, environment)
                if survey.hazards():
                    break
                gc.freeze()
            os.write(answers, b".")
    _give_up()


def _give_up() -> NoReturn:
    """Takes along any subprocess that an import started."""
    with suppress(OSError):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


def _import(name: str, environment: Environment) -> None:
    """Imports a library with the variables that the app had set by then, such as OMP_NUM_THREADS.

    Afterwards, only the variables that the library set itself are kept.
    """
    if name in sys.modules:
        return
    before = dict(os.environb)
    _set_environment(environment)
    importlib.import_module(name)
    _set_environment(before | {key: value for key, value in os.environb.items() if environment.get(key) != value})


def _set_environment(wanted: Environment) -> None:
    for key in os.environb.keys() - wanted.keys():
        del os.environb[key]
    os.environb.update({key: value for key, value in wanted.items() if os.environb.get(key) != value})
