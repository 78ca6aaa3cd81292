"""The options of a start, as a client, a flow's call and the simulator take them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from perdure.model import units
from perdure.model.errors import InvalidInput, TooLarge
from perdure.model.limits import MAX_TAGS
from perdure.model.secrets import censor
from perdure.model.text import check_name


def start_options(
    earlier: Mapping[str, Any],
    *,
    key: str | None = None,
    priority: int | None = None,
    delay: units.Duration | None = None,
    tags: Sequence[str] = (),
    deadline: units.Duration | None = None,
    debounce: units.Duration | None = None,
) -> dict[str, Any]:
    """Checks the options that are given, and returns them as fields of NewRun, over the `earlier` ones. Tags add up."""
    options = dict(earlier)
    if key is not None:
        options["key"] = check_name(key, "A key")
    if priority is not None:
        options["priority"] = units.count(priority, "priority", least=-(2**31))
    if delay is not None:
        options["delay"] = units.seconds(delay, "delay") or None
    if deadline is not None:
        options["deadline"] = units.positive_seconds(deadline, "deadline")
    if debounce is not None:
        if options.get("delay"):
            raise InvalidInput("debounce is a delay of its own. Give delay or debounce, not both.")
        options["delay"] = options["debounce"] = units.positive_seconds(debounce, "debounce")
    if isinstance(tags, str):
        raise InvalidInput(f"tags must be a list, such as [{tags!r}].")
    if tags:
        added = (censor(check_name(tag, "A tag")) for tag in tags)
        options["tags"] = tuple(dict.fromkeys((*options.get("tags", ()), *added)))
        if len(options["tags"]) > MAX_TAGS:
            raise TooLarge(f"There are {len(options['tags'])} tags, past the limit of {MAX_TAGS} on a run.")
    return options
