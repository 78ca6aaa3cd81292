"""Moved."""

from perdure.engine.lifespans import Lifespans

__all__ = ["Lifespans"]
