"""Summaries that are kept for as long as all that they were made from stays in place."""

from collections.abc import Callable, Sequence
from operator import is_
from typing import Any, Generic, TypeVar

from ..covariances.terms import structure_of

T = TypeVar("T")


class Kept(Generic[T]):
    """Out of sight of tf.Module, which would search it for parameters."""

    def __init__(self) -> None:
        self._key: list[Any] = []

    def get(self, model: Any, others: Sequence[Any], make: Callable[[], T]) -> T:
        """`make()`, anew if any part of the model or any of the `others` has been replaced."""
        parts = model.likelihood, model.mean_function, model.scaling, model.detail
        key = [*structure_of(model.kernel), *parts, *others]
        if len(key) != len(self._key) or not all(map(is_, key, self._key)):
            self._value, self._key = make(), key
        return self._value
