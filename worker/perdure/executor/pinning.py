"""Keeping modules' code in memory, so that every executor imports one build whatever has changed on disk since."""

from __future__ import annotations

import importlib.util
import linecache
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType

from perdure.executor.protocol import Module
from perdure.model.errors import AppError

Environment = dict[bytes, bytes]


class ImportRecord:
    """An import finder that only watches: it notes the order of imports, and the environment at each."""

    def __init__(self) -> None:
        self._before = set(sys.modules)
        self._began: dict[str, Environment] = {}
        self._environment = dict(os.environb)

    @contextmanager
    def recording(self) -> Iterator[None]:
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)

    def find_spec(self, name: str, _path: object = None, _target: object = None) -> None:
        if raw_environment() != self._environment:
            self._environment = dict(os.environb)
        self._began.setdefault(name, self._environment)

    def modules(self, own: Mapping[str, bytes]) -> list[Module]:
        """The modules that were imported. `own` has the sources of the app's own."""
        found, previous = [], None
        for name in {**self._began, **own}:
            spec = getattr(sys.modules.get(name), "__dict__", {}).get("__spec__")
            if name in self._before or not isinstance(spec, ModuleSpec) or spec.name != name:
                continue
            environment = self._began.get(name, previous)
            found.append(
                Module(
                    name,
                    spec.origin if type(spec.loader) is SourceFileLoader else None,
                    None if spec.submodule_search_locations is None else list(spec.submodule_search_locations),
                    own.get(name),
                    None if environment is previous else environment,
                )
            )
            previous = environment
        return found


def raw_environment() -> Environment:
    """Comparing this takes a microsecond, where `os.environ` would decode every variable."""
    return os.environb._data  # type: ignore[attr-defined,no-any-return]


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, code: CodeType) -> None:
        super().__init__(name, path)
        self._code = code

    def get_code(self, _name: str) -> CodeType:
        return self._code


class _Pinned:
    """A finder for the modules whose code it holds. Forked executors share that code, too."""

    def __init__(self) -> None:
        self._modules: dict[str, tuple[_Loader, list[str] | None]] = {}
        self._own: dict[str, bytes] = {}

    def pin(self, modules: Sequence[Module]) -> None:
        for module in modules:
            if module.source is not None:
                self._own[module.name] = module.source
            if module.file and module.name not in sys.modules:
                with suppress(OSError, ImportError, SyntaxError):  # its import will say what is wrong
                    loader = _Loader(module.name, module.file, _code_of(module, module.file))
                    self._modules[module.name] = loader, module.folders
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, _path: object = None, _target: object = None) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        loader, folders = self._modules[name]
        return importlib.util.spec_from_file_location(
            name, loader.path, loader=loader, submodule_search_locations=folders and list(folders)
        )

    def check(self) -> None:
        """An import hook of the app's own may have read a file in spite of this."""
        for name, source in self._own.items():
            members = getattr(sys.modules.get(name), "__dict__", {})
            from_disk = "__file__" in members and not isinstance(members.get("__loader__"), _Loader)
            if from_disk and Path(members["__file__"]).read_bytes() != source:
                raise AppError(f"{members['__file__']} has changed since the worker started. Restart the worker.")


def _code_of(module: Module, file: str) -> CodeType:
    if module.source is None:
        code = SourceFileLoader(module.name, file).get_code(module.name)
        assert code
        return code
    # With no time of change, tracebacks keep showing these lines.
    lines = importlib.util.decode_source(module.source).splitlines(keepends=True)
    linecache.cache[file] = len(module.source), None, lines, file
    return compile(module.source, file, "exec", dont_inherit=True)


pinned = _Pinned()
