"""What a Table can do. The codec makes Tables, so their class is in the model, but their work needs `perdure.data`.

`perdure.table_wiring` joins the two.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from perdure.model.tables import Row, Table


class TableOperations(Protocol):
    def from_rows(self, rows: Iterable[Mapping[str, Any]], name: str, /) -> Awaitable[Table]: ...
    def from_arrow(self, data: Any, /) -> Awaitable[Table]: ...
    def page(self, table: Table, start: int, count: int, name: str, /) -> Awaitable[list[Row]]: ...
    def to_arrow(self, table: Table, /) -> Awaitable[Any]: ...
    def batches(self, table: Table, size: int, /) -> AsyncIterator[list[Row]]: ...


load: Callable[[], TableOperations]
