"""Tokens: each belongs to one workspace and has a role. Only their hashes are stored."""

from __future__ import annotations

import enum
import hashlib
import secrets
from datetime import datetime
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.model.errors import InvalidInput, NotFound, Refused, did_you_mean
from perdure.model.text import check_name

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.store.database import Row


class Role(enum.StrEnum):
    """What a token may do. Each role may do all that the one before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMIN = "admin"

    def covers(self, other: Role) -> bool:
        """Whether this role may do all that `other` may."""
        return list(Role).index(self) >= list(Role).index(other)


class TokenInfo(msgspec.Struct, kw_only=True):
    """A token's name, role and use. The token itself is not stored."""

    name: str
    role: Role
    created_by: str
    created_at: datetime
    last_used_at: datetime | None  # to within a minute


class NewToken(TokenInfo, kw_only=True):
    """A token that was just made. Keep `token`, since it is never shown again."""

    token: str  # never shown again


def digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def _fields(row: Row) -> dict[str, Any]:
    return {name: row[name] for name in TokenInfo.__struct_fields__} | {"role": Role(row["role"])}


async def create(session: Session, name: str | None, role: str) -> NewToken:
    if role not in tuple(Role):
        raise InvalidInput(f'There is no role "{role}"; there are {", ".join(Role)}.')
    name = f"{role}-{secrets.token_hex(3)}" if name is None else check_name(name, "A token's name")
    token = f"perdure_{secrets.token_hex(32)}"
    rows = await session.fetch("create_token", name, str(role), digest(token), session.actor)
    if not rows:
        raise Refused(f'Workspace {session.workspace} has a token called "{name}". Revoke it, or choose another name.')
    return NewToken(**_fields(rows[0]), token=token)


async def all_tokens(session: Session) -> list[TokenInfo]:
    return [TokenInfo(**_fields(row)) for row in await session.fetch("list_tokens")]


async def revoke(session: Session, name: str) -> None:
    if not await session.fetch("revoke_token", check_name(name, "A token's name"), session.actor):
        names = [token.name for token in await all_tokens(session)]
        raise NotFound(f'Workspace {session.workspace} has no token called "{name}".{did_you_mean(name, names)}')
