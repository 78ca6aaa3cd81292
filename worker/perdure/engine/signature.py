"""A function's parameters and result, as its annotations describe them."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable
from functools import cached_property
from types import FrameType, SimpleNamespace
from typing import Any

from perdure.model import codec, typed
from perdure.model.encoder import advice_for
from perdure.model.errors import AppError, Unencodable
from perdure.model.limits import MAX_VALUE
from perdure.model.marking import Detail
from perdure.model.roundtrip import RoundTrip, never_storable
from perdure.model.typed import Converter, Misfit

_warned: dict[Any, Any] = {}


def _defining_names(function: Callable[..., Any]) -> dict[str, Any] | None:
    """The locals around a nested function, which its annotations may name."""
    if "<locals>" not in getattr(function, "__qualname__", ""):
        return None
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("perdure."):
        frame = frame.f_back
    return dict(frame.f_locals) if frame else None


class Signature:
    def __init__(self, function: Callable[..., Any], title: str, *, skip: int = 0) -> None:
        self.title = title
        self._code = getattr(inspect.unwrap(function), "__code__", None)
        self._local_names = _defining_names(function)
        self._globals = getattr(inspect.unwrap(function), "__globals__", {})
        whole = inspect.signature(function)
        self._signature = whole.replace(parameters=list(whole.parameters.values())[skip:])
        self.parameters = self._signature.parameters
        self.input_title = f"The input of {title}"
        plain = all(p.kind is p.POSITIONAL_OR_KEYWORD for p in self.parameters.values())
        self._names = tuple(self.parameters) if plain else None

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """The given arguments by name. Defaults are left out, so adding one changes no fingerprint."""
        if not kwargs and self._names is not None and len(args) == len(self._names):
            return dict(zip(self._names, args))  # noqa: B905
        try:
            return self._signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{self.title}: {error}") from None

    def annotation(self, name: str) -> Any:
        """One at a time and late: an annotation may name a class that is defined further down."""
        written = self._signature.return_annotation if name == "return" else self.parameters[name].annotation
        if written is inspect.Signature.empty:
            return Any
        holder: Any = SimpleNamespace(__annotations__={name: written}, __globals__=self._globals)
        try:
            return typed.hints(holder, self._local_names)[name]
        except (NameError, AttributeError, TypeError) as error:
            raise AppError(
                f'The annotation of "{name}" in {self.title} cannot be resolved: {error}. '
                "Perdure needs it at run time, so import it outside TYPE_CHECKING."
            ) from None

    def converter(self, name: str) -> Converter:
        try:
            return typed.converter(self.annotation(name), often=name == "return")
        except (TypeError, NameError) as error:
            raise AppError(f'The annotation of "{name}" in {self.title} cannot be used: {error}.') from None

    @cached_property
    def convert_result(self) -> Converter:
        """The converter for the result. It warns of a type that cannot be stored, since a worker asks at startup."""
        convert = self.converter("return")
        if self._code and (cls := never_storable(self.annotation("return"))):
            message = f"The return annotation of {self.title} names {cls.__name__}, which cannot be stored."
            place = self._code.co_filename, self._code.co_firstlineno
            warnings.warn_explicit(f"{message} {advice_for(cls)}", UserWarning, *place, registry=_warned)
        return convert

    def decode_result(self, data: bytes) -> Any:
        return self.convert_result(codec.decode(data, reveal=True))

    def store_result(self, value: Any, *, must_keep_class: bool) -> tuple[bytes, Any]:
        """The result's bytes, and the value that they decode to: what a replay will get."""
        try:
            data, result, lost = (self._step_results if must_keep_class else self._flow_results).store(value)
        except Misfit as error:
            raise Unencodable(f"The result of {self.title} does not fit its return annotation: {error}.") from None
        if must_keep_class and lost and self._signature.return_annotation is inspect.Signature.empty:
            raise Unencodable(
                f"The result of {self.title} holds a {lost.__name__}, which replay can only rebuild from an "
                "annotation. Give the function a return annotation."
            )
        return data, result

    @cached_property
    def _step_results(self) -> RoundTrip:
        return self._results(Detail.USUAL)

    @cached_property
    def _flow_results(self) -> RoundTrip:
        """The codec for a flow's result.

        Clients of earlier releases cannot read labels, so the result has one only where it would come back changed
        without.
        """
        return self._results(Detail.NO_LABELS)

    def _results(self, least: Detail) -> RoundTrip:
        what = f"The result of {self.title}"
        return RoundTrip(self.annotation("return"), self.convert_result, what, MAX_VALUE, least=least)
