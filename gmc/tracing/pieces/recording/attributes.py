"""Finds what reading or setting an attribute would do, without running any of the user's code."""

from collections import namedtuple
from types import (
    GetSetDescriptorType,
    MemberDescriptorType,
    ModuleType,
    SimpleNamespace,
    WrapperDescriptorType,
)
from typing import Any

MISSING: Any = object()
_FIELDS = (MemberDescriptorType, type(namedtuple("Pair", "first").first))  # type: ignore[attr-defined]
_ORDINARY = (object, tuple, list, dict, str, float, int, ModuleType, SimpleNamespace)


def on_class(kind: type, name: str) -> Any:
    for each in kind.__mro__:
        if name in each.__dict__:
            return each.__dict__[name]
    return MISSING


def is_ordinary(method: object) -> bool:
    """Whether it is that of `object`, or of a built-in type that does as `object` does."""
    return type(method) is WrapperDescriptorType and method.__objclass__ in _ORDINARY


def own_dictionary(owner: object) -> dict[str, Any] | None:
    kind = type(owner)
    if type(on_class(kind, "__dict__")) not in (GetSetDescriptorType, MemberDescriptorType):
        return None
    dictionary = object.__getattribute__(owner, "__dict__")
    return dictionary if type(dictionary) is dict else None


def is_field(found: object) -> bool:
    return type(found) in _FIELDS


def takes_precedence(found: object) -> bool:
    """Whether what a class has comes before its instance's dictionary."""
    return any(on_class(type(found), name) is not MISSING for name in ("__set__", "__delete__"))


def is_value(found: object) -> bool:
    return found is not MISSING and on_class(type(found), "__get__") is MISSING
