"""A document as an ordinary code flow. Each step becomes a function of a frame, once, when the flow is built."""

from __future__ import annotations

import asyncio
import functools
import itertools
from collections import ChainMap
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple

import msgspec

from perdure.engine.flow import Flow
from perdure.engine.groups import group, skip
from perdure.engine.parallel import each_with_index, together
from perdure.engine.scope import Scope, current, flow_scope
from perdure.engine.steps.step import Step, step
from perdure.graph import arguments, catalog
from perdure.graph.document import Action, Call, Loop, Node, Router, blocks, decode
from perdure.graph.flows import DocumentFlow
from perdure.graph.sections import Section
from perdure.graph.templates import template
from perdure.graph.values import is_true, kind_of, members
from perdure.model.errors import InvalidInput
from perdure.model.flows import FlowSpec
from perdure.model.permits import limit_from
from perdure.model.tables import Table

Steps = Mapping[str, Step[..., Any]]


class Frame(NamedTuple):
    names: dict[str, Any]  # what expressions can read: a handful, whatever the size of the run
    section: Section

    @property
    def outputs(self) -> MutableMapping[str, Any]:
        outputs: MutableMapping[str, Any] = self.names["steps"]
        return outputs

    def seeing(self, **names: Any) -> Frame:
        return Frame(self.names | names, self.section)


Runner = Callable[[Frame], Awaitable[Any]]


def build_flow(document: bytes, version: int, steps: Steps, spec: FlowSpec | None = None) -> Flow[..., Any]:
    """Raises Damaged. `spec` has the options that Postgres enforces, for the simulator, which stands in for it."""
    decoded = decode(document)
    body = _block(decoded.steps, steps)
    output = None if decoded.output is msgspec.UNSET else template(decoded.output)

    async def run(trigger: dict[str, Any]) -> Any:
        frame = Frame({"trigger": trigger, "steps": {}}, Section())
        try:
            last = await body(frame)
        except Exception as error:
            # Raise the failure that happened first, not the first to arrive here, since `Run.replay` starts from it.
            raise frame.section.error or error  # noqa: B904
        return last if output is None else output(frame.names)

    flow = DocumentFlow(decoded, run, version=version)
    if spec:
        flow.spec = msgspec.structs.replace(spec, version=version)
    return flow


def _block(nodes: list[Node], steps: Steps) -> Runner:
    """Makes the runner of a list of steps. Its output is that of the step that is written last."""
    runners = [_step(node, steps) for node in nodes]

    async def in_turn(frame: Frame) -> Any:
        output = None
        for run in runners:
            output = await run(frame)
        return output

    async def as_needed(frame: Frame) -> Any:
        ended = {node.name: asyncio.Event() for node in nodes}

        async def after_its_needs(node: Node, run: Runner) -> Any:
            try:
                for need in node.needs:
                    await ended[need].wait()
                return await run(frame)
            finally:
                ended[node.name].set()

        pairs = zip(nodes, runners, strict=True)
        return (await together(functools.partial(after_its_needs, *pair) for pair in pairs))[-1]

    is_chain = all(above.name in node.needs for above, node in itertools.pairwise(nodes))
    return in_turn if is_chain else as_needed


def _step(node: Node, steps: Steps) -> Runner:
    perform = _performer(node, steps)

    async def run(frame: Frame) -> Any:
        frame.section.go_on()
        try:
            output = frame.outputs[node.name] = await perform(frame)
        except Exception as raised:
            error = await _logged(raised, node.name)
            frame.section.fail(error)
            raise error  # noqa: B904
        return output

    async def run_whatever_comes(frame: Frame) -> Any:
        frame.section.go_on()
        with frame.section.inner() as section:
            try:
                return await run(Frame(frame.names, section))
            except Exception as error:
                info = flow_scope("A step").execution.main.explain(section.error or error)
        for _, name in _readable([node]):
            frame.outputs.setdefault(name, None)
        told = {key: getattr(info, key) for key in ("code", "message", "provider_status", "retryable", "detail")}
        output = frame.outputs[node.name] = {"error": told}
        return output

    return run_whatever_comes if node.continue_on_failure else run


class _Failure(NamedTuple):
    error: Exception

    @step(pure=True)
    async def raise_it(self) -> None:
        raise self.error


async def _logged(error: Exception, name: str) -> Exception:
    """Logs a failure that came before the step could begin, such as an expression's, as that step's failure."""
    scope = flow_scope("A step")
    if scope.execution.closed or scope.execution.main.failed_step(error):
        return error
    current.set(Scope(scope.execution, scope.path))  # a fresh scope, since the failed try may have taken the step's key
    try:
        await _Failure(error).raise_it.options(name=name)()
    except Exception as logged:
        error = logged
    current.set(scope)
    return error


def _performer(node: Node, steps: Steps) -> Runner:
    match node:
        case Call():
            return _call(node, steps[node.use])
        case Action():
            return _action(node, steps)
        case Loop():
            return _loop(node, steps)
        case Router():
            return _router(node, steps)


def _call(node: Call, original: Step[..., Any]) -> Runner:
    options: dict[str, Any] = {
        key: limit_from(value) if key == "limit" else value for key, value in node.options.items()
    }
    call, given = original.options(name=node.name, **options), arguments.of_call(node, original)
    return lambda frame: call(**given(frame.names))


def _action(node: Action, steps: Steps) -> Runner:
    action, given = catalog.action(node.use), arguments.of_action(node, steps)
    if node.use in catalog.WAITS:
        return lambda frame: frame.section.wait(action(**given(frame.names)))
    if node.use not in catalog.QUESTIONS:
        return lambda frame: action(**given(frame.names))
    notify = _block(node.notify, steps)

    async def ask(frame: Frame) -> Any:
        question, scope = action(**given(frame.names)), flow_scope("A question")
        try:
            current.set(Scope(scope.execution, f"{scope.path}{node.name}/"))
            if node.notify and (node.use != "connection" or await question.missing()):
                await notify(frame.seeing(link=question.link))
            frame.section.go_on()
            return await frame.section.wait(question)
        finally:
            question.cancel()
            if not scope.execution.closed:
                current.set(scope)

    return ask


def _loop(node: Loop, steps: Steps) -> Runner:
    over, body = template(node.over), _block(node.steps, steps)

    def run(frame: Frame) -> Awaitable[Any]:
        def iteration(item: Any, index: int) -> Awaitable[Any]:
            return body(frame.seeing(item=item, index=index, steps=ChainMap({}, frame.outputs)))

        given = over(frame.names)
        items = _items(given, node.batch)
        shown = {"loop": members(given) if isinstance(given, Table) else given}
        return group(node.name, lambda: each_with_index(items, iteration, node.parallel), input=shown)

    return run


def _items(given: Any, batch: int | None) -> list[Any] | AsyncIterable[Any]:
    if isinstance(given, Table):
        return given.iterate() if batch is None else given.batches(batch)
    inside = members(given)
    if inside is None or isinstance(inside, Mapping):
        advice = " For its pairs, write | items." if inside is not None else ""
        raise InvalidInput(f"A loop goes over a list or a table, and was given {kind_of(given)}.{advice}")
    items = list(inside)
    return items if batch is None else [items[start : start + batch] for start in range(0, len(items), batch)]


def _router(node: Router, steps: Steps) -> Runner:
    conditions = [None if branch.when is None else template(branch.when) for branch in node.branches]
    bodies = [_block(branch.steps, steps) for branch in node.branches]

    def choose(frame: Frame) -> list[int]:
        taken: list[int] = []
        for place, holds in enumerate(conditions):
            if taken and (holds is None or not node.every_match):
                break
            if holds is None or is_true(holds(frame.names)):
                taken.append(place)
        return taken

    async def follow(taken: list[int], frame: Frame) -> Any:
        for place, branch in enumerate(node.branches):
            for key, name in () if place in taken else _readable(branch.steps):
                frame.outputs[name] = None
                skip(key)
        if node.every_match:
            return await together(functools.partial(bodies[place], frame) for place in taken)
        return await bodies[taken[0]](frame) if taken else None

    def run(frame: Frame) -> Awaitable[Any]:
        taken = choose(frame)
        return group(node.name, lambda: follow(taken, frame), input={"taken": taken})

    return run


def _readable(block: list[Node], path: str = "") -> Iterator[tuple[str, str]]:
    """The key and the name of each step that can be read from outside the block: those not inside a loop."""
    for node in block:
        yield path + node.name, node.name
        for inner in () if isinstance(node, Loop) else blocks(node):
            yield from _readable(inner, f"{path}{node.name}/")
