"""The items of an RSS or Atom feed, and how each is known again."""

from __future__ import annotations

import io
import re
from collections import Counter
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urljoin

import feedparser

from perdure.actions import charsets
from perdure.model import files
from perdure.model.errors import InvalidInput
from perdure.triggers.firing import Item, Mark, mark


def read_feed(data: bytes, url: str, content_type: str = "") -> list[Item]:
    """The feed's items, oldest first. Raises InvalidInput if it is no feed."""
    feed = _parse(_text(data, content_type))
    if not feed.get("version") and not feed.entries:
        raise InvalidInput(f"The answer is not an RSS or Atom feed; it begins {data[:40]!r}.")
    items = [_item(entry, url) for entry in feed.entries]
    if feed.bozo and _is_cut_short(feed.bozo_exception):
        items = items[:-1]  # half an item would fire now, and again once it is whole
    items.reverse()
    if all(item["published"] for item in items):
        items.sort(key=lambda item: item["published"])
    sharing = Counter(_name(item) for item in {_exact(item): item for item in items}.values())
    return [_marked(item, shared=sharing[_name(item)] > 1) for item in items]


def _text(data: bytes, content_type: str) -> str:
    """By the first label that fits: a server's default charset is often not the file's. A bad byte is U+FFFD."""
    served = found[1] if (found := re.search(r"charset\s*=\s*([^;]+)", content_type, re.IGNORECASE)) else ""
    marked = files.encoding_of(data)
    labels = [*filter(charsets.codec_of, (marked if marked != "utf-8" else "", served, charsets.xml_label(data)))]
    for label in (*labels, "utf-8"):
        if (text := charsets.decode_exactly(data, label)) is not None:
            return text
    return charsets.decode(data, labels[-1] if labels and charsets.codec_of(labels[-1]) != "utf-8" else "")


def _parse(text: str) -> Any:
    # A stream, since feedparser would open a file that bytes name. It is not told the URL, or it would rewrite guids.
    stream = io.BytesIO(text.lstrip("\ufeff \t\r\n").encode(errors="replace"))
    return feedparser.parse(stream, response_headers={"content-type": "application/xml; charset=utf-8"})


def _absolute(link: str, url: str) -> str:
    try:
        return urljoin(url, link) if link else ""
    except ValueError:
        return link


def _is_cut_short(error: Exception) -> bool:
    return any(sign in str(error) for sign in ("no element found", "unclosed", "partial character"))


def _item(entry: Any, url: str) -> dict[str, Any]:
    moment = entry.get("published_parsed") or dict.get(entry, "updated_parsed")
    return {
        "id": entry.get("id") or None,
        "title": entry.get("title", ""),
        "link": _absolute(entry.get("link", ""), url),
        "summary": entry.get("summary", ""),
        "content": next((content["value"] for content in entry.get("content", ())), None),
        "author": entry.get("author"),
        "published": datetime(*moment[:5], min(moment[5], 59), tzinfo=UTC) if moment and moment[0] > 0 else None,  # type: ignore[misc]
        "tags": [tag["term"] for tag in entry.get("tags", ())],
        "enclosures": [
            {"url": _absolute(one.get("href", ""), url), "type": one.get("type")} for one in entry.get("enclosures", ())
        ],
    }


def _name(item: dict[str, Any]) -> Mark:
    """The guid, or else the link and title. It should be unique, but careless feeds give several items the same."""
    if item["id"]:
        return mark("guid", item["id"])
    return mark("no guid", item["link"], item["title"], "" if item["link"] and item["title"] else item["summary"])


def _exact(item: dict[str, Any]) -> Mark:
    """Tells apart the items that share a name."""
    more = () if item["id"] else (item["summary"], str(item["published"]))
    return mark(_name(item), item["link"], item["title"], *more)


def _marked(item: dict[str, Any], *, shared: bool) -> Item:
    """An item has fired if its name was seen with its link or with its title, since an edit changes one of them.

    If both differ, the guid was used again for another item. Where several items of one feed have the same name
    (`shared`), only an exact match counts.
    """
    alike = [mark(_name(item), "link", item["link"]), mark(_name(item), "title", item["title"])]
    return Item(item, [_exact(item)] if shared else alike, [_exact(item), *alike])
