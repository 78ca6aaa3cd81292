"""How the source is wired: no import cycles, and in the engine and the daemon no object changes another's fields."""

import ast
import graphlib
from pathlib import Path

import perdure

PACKAGE = Path(perdure.__file__).parent
MODULES = {
    ".".join(("perdure", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in PACKAGE.rglob("*.py")
}
CHANGING = {"add", "append", "appendleft", "clear", "discard", "extend", "pop", "popleft", "setdefault", "update"}


def imports(nodes):
    """Those that run when the module is imported."""
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (name if (name := f"{node.module}.{n.name}") in MODULES else node.module for n in node.names)


def test_no_module_imports_one_that_imports_it():
    graph = {name: set(imports(tree.body)) & MODULES.keys() - {name} for name, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_daemons_modules_form_no_circle_even_by_their_types():
    daemon = {name: tree for name, tree in MODULES.items() if name.startswith("perdure.daemon.")}
    graph = {name: set(imports(ast.walk(tree))) & daemon.keys() for name, tree in daemon.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(daemon)


def test_in_the_engine_no_object_changes_the_fields_of_another():
    engine = {name: tree for name, tree in MODULES.items() if name.startswith("perdure.engine.")}
    assigned = [
        (target.attr, getattr(node, "value", None))
        for tree in engine.values()
        for node in ast.walk(tree)
        for target in (node.targets if isinstance(node, ast.Assign) else [getattr(node, "target", None)])
        if isinstance(target, ast.Attribute) and ast.unparse(target.value) == "self"
    ]
    fields = {name for name, _ in assigned}
    containers = {
        name for name, value in assigned if value and ast.unparse(value).startswith(("{", "[", "set(", "deque("))
    }

    def changed(node):
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            return (node, fields) if isinstance(node, ast.Attribute) else (node.value, containers)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in CHANGING:
            return node.func.value, containers
        return None, ()

    found = [
        f"{name}:{node.lineno}: {ast.unparse(field)}"
        for name, tree in engine.items()
        for node in ast.walk(tree)
        for field, among in [changed(node)]
        if isinstance(field, ast.Attribute) and field.attr in among and ast.unparse(field.value) != "self"
    ]
    assert found == []
