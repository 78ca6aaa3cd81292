"""What users' programs, scripts and dashboards can name, as lines of text, and whether a released line still holds.

At a release, `python -m tests.releases.surface` writes its list. That file is never written again.
"""

import ast
import asyncio
import importlib
import pkgutil
import re
import tempfile
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path

import aiohttp
import click
from prometheus_client.parser import text_string_to_metric_families

import perdure
from perdure.cli import cli
from perdure.store.embedded import EmbeddedPostgres
from tests.support.cluster import Cluster
from tests.support.effects import Effects
from tests.support.postgres import Postgres
from tests.support.surface import surface

HERE = Path(__file__).parent
# The routes beside the API's.
PAGES = ["GET /", "GET /wait/token", "POST /wait/token", "GET /oauth/callback", "POST /hooks/workspace/flow"]
PROBES = ["/healthz", "/readyz", "/metrics"]
SQL_API = """
    SELECT array_agg(format('SELECT perdure.%s(%s)', proname, pg_get_function_arguments(oid)) ORDER BY proname)
    FROM pg_proc WHERE pronamespace = 'perdure'::regnamespace AND proname IN ('start', 'signal', 'demand')
"""


def commands(command=cli, name="perdure"):
    words = [f"argument-{n + 1}" for n in range(sum(isinstance(one, click.Argument) for one in command.params))]
    for one in command.params:
        if isinstance(one, click.Option):
            words += [*one.opts, *one.secondary_opts]
            words += [f"{one.opts[0]}={choice}" for choice in getattr(one.type, "choices", ())]
        if one.envvar:
            words += [f"${variable}" for variable in ([one.envvar] if isinstance(one.envvar, str) else one.envvar)]
    yield f"$ {name} takes: {' '.join(words)}".rstrip()
    for word, below in sorted(getattr(command, "commands", {}).items()):
        yield from commands(below, f"{name} {word}")


def exceptions():
    """A stored failure names its exception by module and class. Those of no other base never leave their module."""
    for module in pkgutil.walk_packages(perdure.__path__, "perdure."):
        if not module.name.endswith("__main__"):
            for found in vars(importlib.import_module(module.name)).values():
                ours = isinstance(found, type) and issubclass(found, Exception) and found.__module__ == module.name
                if ours and (found is perdure.PerdureError or found.__bases__ != (Exception,)):
                    yield _exception(module.name, found.__name__)


def _exception(module, name):
    bases = getattr(importlib.import_module(module), name).__mro__[1:-3]
    return f"raise {module}.{name} is: {' '.join(base.__name__ for base in bases)}".rstrip()


async def served(cluster):
    """What a real worker answers to, and the functions that it installs."""
    worker = await cluster.worker(HERE / "app.py", "--http", "127.0.0.1:0")
    lines = [f"probe {path}" for path in PROBES if (await worker.get(path))[0] != 404]

    for family in text_string_to_metric_families((await worker.get("/metrics"))[1]):
        labels = defaultdict(dict)
        for sample in family.samples:
            labels[sample.name].update({f"{name}={value}": None for name, value in sample.labels.items()})
        if family.name.startswith("perdure_"):
            lines += [f"metric {name} is: {' '.join([family.type, *found])}" for name, found in labels.items()]

    async with aiohttp.ClientSession(f"http://{(await worker.logged('serving http'))['address']}") as http:

        async def answer(method, path):
            async with http.request(method, path, allow_redirects=False) as response:
                return response.status, (await response.text()).replace(path, "")

        for page in PAGES:
            method, path = page.split()
            if await answer(method, path) != await answer(method, "/no/such/page"):
                lines.append(f"page {page}")

    for function in await cluster.sql(SQL_API):
        name, _, arguments = function[:-1].partition("(")
        # As Python would write it, so that one rule compares both.
        bare = [f"{one.split()[0]}{'=...' * ('DEFAULT' in one)}" for one in arguments.split(", ") if one]
        lines.append(f"{name}({', '.join(bare)})")
    return lines


async def present(cluster):
    return [*surface(), *commands(), *exceptions(), *await served(cluster)]


def broken(released, lines):
    """The released lines that none of today's `lines` honours. Whatever was added since breaks nothing."""
    by_subject = defaultdict(list)
    for line in [*lines, *_moved_exceptions(released)]:
        subject, details = _split(line)
        by_subject[subject].append(details)
    return [line for line in released if not _holds(line, by_subject)]


def _moved_exceptions(released):
    for line in released:
        if match := re.match(r"raise (\S+)\.(\w+) ", line):
            try:
                yield _exception(*match.groups())
            except (ImportError, AttributeError):
                continue


def _holds(line, by_subject):
    subject, then = _split(line)
    # A class that was only returned may be exported since.
    exported = re.sub(r"^\((\w+)\)", r"perdure.\1", subject)
    for now in by_subject[subject] or by_subject[exported]:
        if _takes_the_same_calls(then, now) if subject.endswith("()") else set(then.split()) <= set(now.split()):
            return True
    return False


def _split(line):
    """What a line is about, and what it says of that."""
    if match := re.fullmatch(r"((?:SELECT )?\(?[\w.]+\)?[\w.]*)(\(.*\))( async)?", line):
        return f"{match[1]}{match[3] or ''}()", match[2]
    if match := re.fullmatch(r"(.*?(?:\]|takes:| is one of:| is:| is ))(.*)", line):
        return match[1], match[2].replace(",", "")
    subject, _, members = line.partition(" has:")
    return subject, members


def _takes_the_same_calls(released, signature):
    (places, names, defaults, required), now = _parameters(released), _parameters(signature)
    same_places = all(old in (new, None) for old, new in zip(places, now[0], strict=False))
    kept = len(places) <= len(now[0]) and names <= now[1] and defaults.items() <= now[2].items()
    return same_places and kept and len(now[3]) <= len(required) and now[3] & now[1] <= required


def _parameters(signature):
    """What can be given by place (None if only so), what by name, the defaults, and what must be given."""
    given = ast.parse(f"def f{re.sub('<[^>]*>', '...', signature)}: pass").body[0].args
    by_place = [*given.posonlyargs, *given.args]
    defaults = dict(zip(reversed(by_place), reversed(given.defaults), strict=False))
    defaults |= {one: default for one, default in zip(given.kwonlyargs, given.kw_defaults, strict=True) if default}
    names = {one.arg for one in (*given.args, *given.kwonlyargs)}
    names |= {stars for stars, one in (("*", given.vararg), ("**", given.kwarg)) if one}
    return (
        [None] * len(given.posonlyargs) + [one.arg for one in given.args],
        names,
        {one.arg: ast.unparse(default) for one, default in defaults.items()},
        {one.arg for one in (*by_place, *given.kwonlyargs) if one not in defaults},
    )


async def _describe(url, folder):
    cluster = Cluster(url, folder, Effects(folder / "effects"))
    try:
        return await present(cluster)
    finally:
        await cluster.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, EmbeddedPostgres(Path(folder) / "postgres") as server:
        lines = asyncio.run(_describe(Postgres(server.url).create_database(), Path(folder)))
    with (HERE / f"{version('perdure')}.txt").open("x") as file:
        file.writelines(f"{line}\n" for line in dict.fromkeys(lines))
