"""Checks of the options of `@flow` that name an argument or another flow, made when the app loads."""

from __future__ import annotations

import msgspec

from perdure.model.errors import AppError, ErrorInfo, InvalidInput, did_you_mean
from perdure.model.inputs import Parameters
from perdure.model.schemas import Schema

_OVERLAPS = ("wait", "skip", "replace")
_A_FAILURE = {
    "run_id": "00000000-0000-4000-8000-000000000000",
    "error": msgspec.to_builtins(ErrorInfo("FAILED", "Why")),
}


def exclusive_path(exclusive: object, overlap: object) -> str | None:
    """The path of the argument whose value a run holds, "" for the whole flow, or None."""
    if overlap not in _OVERLAPS:
        raise InvalidInput(
            f'overlap is "wait", "skip" or "replace", got {overlap!r}.{did_you_mean(str(overlap), _OVERLAPS)}'
        )
    if exclusive is None or exclusive is False:
        if overlap != "wait":
            raise InvalidInput(
                'overlap needs a key to overlap on. Add exclusive=True, or such as exclusive="order_id".'
            )
        return None
    if exclusive is True:
        return ""
    if not isinstance(exclusive, str) or not all(exclusive.split(".")):
        raise InvalidInput(
            f'exclusive is True, or names an argument, such as "order_id" or "order.id"; got {exclusive!r}.'
        )
    return exclusive


def check_exclusive_field(flow: str, path: str, input_schema: Schema) -> None:
    """A field that does not exist would give every run the same value. It looks as far as the annotations tell."""
    name, *rest = path.split(".")
    schema = root = input_schema["properties"].get(name, {})
    for part in (*rest, None):
        if len(given := [member for member in schema.get("anyOf", ()) if member.get("type") != "null"]) == 1:
            schema = given[0]
        if "$ref" in schema:
            schema = root.get("$defs", {}).get(schema["$ref"].rpartition("/")[2], {})
        fields, kind = schema.get("properties"), schema.get("type")
        if part is None:
            if kind in ("object", "array"):
                example = f' such as "{path}.{next(iter(fields))}"' if fields else " of it"
                raise AppError(f'{flow} is exclusive by "{path}", which is not one value. Name a field{example}.')
        elif (fields and part not in fields) or kind not in (None, "object"):
            raise AppError(
                f'{flow} is exclusive by "{path}", but there is no field "{part}".{did_you_mean(part, fields or ())}'
            )
        else:
            schema = (fields or {}).get(part, {})


def check_failure_handler(flow: str, handler: str, parameters: Parameters) -> None:
    try:
        parameters.convert(_A_FAILURE)
    except InvalidInput as misfit:
        raise AppError(
            f"The on_failure of {flow} must be like `async def {handler}(run_id: str, error: perdure.ErrorInfo)`. "
            f"{misfit}"
        ) from None
