"""Drafting, publishing and switching graph flows."""

from __future__ import annotations

import asyncio
from collections.abc import Collection
from typing import TYPE_CHECKING

from perdure.model.documents import Checked, Draft, GraphInfo, InvalidDocument
from perdure.model.errors import NotFound, Refused, did_you_mean
from perdure.model.files import decode_text
from perdure.model.jsonio import to_jsonb
from perdure.model.text import storable

if TYPE_CHECKING:
    from perdure.client.session import Session


def _text(document: str | bytes, file: str) -> str:
    text = decode_text(document, file) if isinstance(document, bytes) else document
    return text.removeprefix("\ufeff").replace("\r\n", "\n")


async def check(session: Session, document: str | bytes, file: str, steps: Collection[str]) -> Checked:
    from perdure.graph import checking
    from perdure.graph.capabilities import ACTIONS, FORMAT, MESSAGE_ACTIONS, TABLE_ACTIONS

    built_in = {FORMAT, *ACTIONS, *MESSAGE_ACTIONS.values(), *TABLE_ACTIONS}
    known = {*await session.value("known_steps"), *steps} - built_in
    return await asyncio.to_thread(checking.check, _text(document, file), file, known)


async def draft(session: Session, document: str | bytes, file: str, steps: Collection[str]) -> Draft:
    checked, text = await check(session, document, file, steps), storable(_text(document, file))
    if checked.name is None:
        raise InvalidDocument(checked.problems)
    await session.fetch("save_draft", checked.name, text)
    return Draft(checked.name, text, checked.problems)


async def publish(
    session: Session, document: str | bytes, file: str, steps: Collection[str], activate: bool
) -> tuple[str, int]:
    checked = await check(session, document, file, steps)
    if (compiled := checked.compiled) is None:
        raise InvalidDocument(checked.problems)
    source = storable(_text(document, file))
    spec = compiled.spec
    return spec.name, await session.value("publish", to_jsonb(spec), source, compiled.document, compiled.uses, activate)


async def all_graphs(session: Session) -> list[GraphInfo]:
    return [GraphInfo(**row) for row in await session.fetch("list_graphs")]


async def find(session: Session, name: str, version: int | None = None) -> GraphInfo:
    graphs = {graph.name: graph for graph in await all_graphs(session)}
    if name not in graphs:
        raise NotFound(f'There is no graph flow "{name}".{did_you_mean(name, graphs)}')
    if version is not None and version not in graphs[name].versions:
        known = ", ".join(map(str, graphs[name].versions)) or "only a draft"
        raise NotFound(f"Flow {name} has no version {version}; it has {known}.")
    return graphs[name]


async def text_of(session: Session, name: str, version: int | None, draft: bool) -> str:
    graph = await find(session, name, version)
    if not draft and (number := version or graph.active or max(graph.versions, default=None)):
        text: str | None = await session.value("graph_source", name, number)
    else:
        text = await session.value("graph_draft", name)
    if text is None:
        raise Refused(f"Flow {name} has no draft. Save one with: perdure draft FILE")
    return text


async def switch(session: Session, name: str, *, active: int | None = None, enabled: bool | None = None) -> None:
    await find(session, name, active)
    await session.fetch("switch_graph", name, active, enabled)
