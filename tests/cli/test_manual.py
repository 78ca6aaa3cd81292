"""The manual names what the product has and nothing else, and its links lead somewhere."""

import ast
import dataclasses
import re
import shlex

import click
import pytest

import perdure
from perdure.cli import cli
from perdure.daemon.settings import Settings
from tests.support.cluster import ROOT

PAGES = [
    *ROOT.glob("*.md"),
    *(p for f in ("docs", "deploy", "examples", "benchmarks") for p in (ROOT / f).rglob("*.md")),
]
REFERENCE = (ROOT / "docs/cli.md").read_text()
WORKER = cli.commands["worker"]


def test_every_command_and_every_flag_of_a_worker_is_in_the_reference():
    flags = [f"`{option.opts[0]}`" for option in WORKER.params if option.opts[0].startswith("--")]
    assert [name for name in (*flags, *(f"`perdure {name}" for name in cli.commands)) if name not in REFERENCE] == []


def test_a_workers_defaults_are_the_same_in_its_flags_its_settings_and_the_reference():
    parsed = WORKER.make_context("worker", ["--database-url", "postgresql:///unused"]).params
    defaults = {field.name: field.default for field in dataclasses.fields(Settings)}
    shared = (parsed.keys() & defaults.keys()) - {"database_url", "apps"}
    assert {name: parsed[name] for name in shared} == {name: defaults[name] for name in shared}

    given = {option.opts[0]: str(option.default) for option in WORKER.params}
    rows = re.findall(r"^\| (`--.*?) \| (\d.*?) \|", REFERENCE, re.MULTILINE)
    stated = {
        flag: value for flags, values in rows for flag, value in zip(flags.split(", "), values.split(", "), strict=True)
    }
    assert stated and stated == {flag: given[flag.strip("`")] for flag in stated}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_command_that_a_page_shows_exists_and_has_those_flags(page):
    text = page.read_text()
    scripts = "".join(re.findall(r"^```(?:sh|console)\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    lines = re.findall(r"`perdure ([a-z][^`]*)`", text) + re.findall(r"(?<![\w/.-])perdure ([a-z][^#\n]*)", scripts)
    for line in lines:
        command, words = cli, shlex.split(line)
        while isinstance(command, click.Group) and words:
            command = command.commands.get(words.pop(0))
            assert command, line
        flags = {found[1] for word in words if (found := re.match(r"\[?(--[a-z-]+)", word))}
        assert flags <= {flag for option in command.params for flag in option.opts}, line


def test_the_manual_has_every_public_function_and_every_method_of_a_client_and_a_run():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    names = {name for name in (*perdure.__all__, *vars(perdure.Client), *vars(perdure.Run)) if name[0].islower()}
    assert [name for name in sorted(names - {"close"}) if not re.search(rf"\b{name}[(`.]", manual)] == []


def test_the_page_of_errors_has_every_code_in_the_source_and_no_other():
    listed = re.findall(r"^\*\*`([A-Z_]+)`\*\*", (ROOT / "docs/errors.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(error_codes())


def error_codes():
    """Text in capitals that the package gives to a variable, a parameter or a key that is called `code`."""
    files = (ROOT / "worker/perdure").rglob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    functions = [node for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
    signatures = [(node.name, [one.arg for one in node.args.args if one.arg != "self"]) for node in functions]
    parameters = {"ErrorInfo": ["code"]} | {name: names for name, names in signatures if "code" in names}
    return {
        part.value
        for node in nodes
        for name, value in bindings(node, parameters)
        if value and name in ("code", "error_code")
        for part in ast.walk(value)
        if isinstance(part, ast.Constant) and re.fullmatch("[A-Z][A-Z_]+", str(part.value))
    }


def bindings(node, parameters):
    """The names to which a node gives values, each with its value."""
    match node:
        case ast.keyword(name, value) | ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
            return [(name, value)]
        case ast.Assign([ast.Tuple(names)], ast.Tuple(values)):
            return zip(map(ast.unparse, names), values, strict=False)
        case ast.Dict(keys, values):
            return zip((getattr(key, "value", None) for key in keys), values, strict=True)
        case ast.Call(ast.Name(function) | ast.Attribute(_, function), values):
            return zip(parameters.get(function, ()), values, strict=False)
        case ast.arguments():
            names = [argument.arg for argument in (*node.args, *node.kwonlyargs)]
            return zip(reversed(names), reversed([*node.defaults, *node.kw_defaults]), strict=False)
    return []


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_files_that_contributors_are_sent_to_exist(page):
    paths = re.findall(r"`([\w.]+/[\w./]*)`", (ROOT / page).read_text())
    missing = [path for path in paths if not (ROOT / path).exists() and not (ROOT / "worker/perdure" / path).exists()]
    assert paths and missing == []


def test_the_guide_for_contributors_has_every_target_of_make():
    targets = re.search(r"^\.PHONY: help (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1].split()
    assert set(re.findall(r"`make ([\w-]+)", (ROOT / "CONTRIBUTING.md").read_text())) == set(targets)


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_every_link_between_pages_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", prose):
            target = page.parent / path if path else page
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.exists() else []
            if not target.exists() or (anchor and anchor not in map(slug, headings)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def slug(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
