"""Takes nested tuples, lists, named tuples and dicts apart into their leaves, and joins them."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gmc.errors import ArgumentError
from gmc.execution.foreign import numeric_array
from gmc.runtime.library import DType, Shape
from gmc.tracing.nodes import Element
from gmc.tracing.purity import SCALARS

# None, LEAF, or a container's type with its keys and the forms of its items.
Form = Any
LEAF = "leaf"
PYTHON_NUMBERS = (float, int, complex, bool)


class Kind(NamedTuple):
    """What a leaf is. A Python number is weak: it does not widen the type of an array."""

    shape: Shape
    dtype: DType
    is_weak: bool = False

    @property
    def element(self) -> Element:
        """As the tracer has it."""
        return {"f": 1.0, "c": 1j}.get(self.dtype.kind, 1) if self.is_weak else self.dtype


class _Bare(NamedTuple):
    """It has what every named tuple has."""


_OF_NUMBERS = {each: Kind((), np.dtype(each), True) for each in PYTHON_NUMBERS}


def kind_of(leaf: Any) -> Kind:
    return _OF_NUMBERS.get(type(leaf)) or Kind(leaf.shape, leaf.dtype)


def as_kind(value: Any, kind: Kind) -> Any:
    """A copy of the same numbers. Without a shape it is a scalar."""
    array = np.array(value if kind.dtype.kind == "c" else value.real, kind.dtype)
    return array if kind.shape else array.item() if kind.is_weak else array[()]


def flatten(nest: Any, leaves: list[Any], like: Form = None) -> Form:
    """Appends the leaves, of which None has none. Dicts take the order that they have in `like`."""
    kind = type(nest)
    keys = None
    if kind is dict:
        keys = tuple(nest)
        if type(like) is tuple and like[1] and nest.keys() == set(like[1]):
            keys = like[1]
        nest = [nest[key] for key in keys]
    elif nest is None:
        return None
    elif kind is np.ndarray or not (kind is tuple or kind is list or is_named_tuple(kind)):
        leaves.append(nest)
        return LEAF
    likes = like[2] if type(like) is tuple and len(like[2]) == len(nest) else None
    forms = []
    for position, each in enumerate(nest):
        if type(each) is np.ndarray:
            leaves.append(each)
            forms.append(LEAF)
        else:
            forms.append(flatten(each, leaves, likes and likes[position]))
    return kind, keys, tuple(forms)


def join(form: Form, leaves: Iterator[Any]) -> Any:
    if form is LEAF or form is None:
        return form and next(leaves)
    kind, keys, forms = form
    return container(kind, keys, [next(leaves) if f is LEAF else join(f, leaves) for f in forms])


def container(kind: Any, keys: Iterable[Any] | None, items: list[Any]) -> Any:
    if keys is not None:
        return dict(zip(keys, items, strict=True))
    return kind(items) if kind is tuple or kind is list else kind._make(items)


def is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_make")


def is_plain_container(kind: type) -> bool:
    """A named tuple is not if it has methods or constants of its own, which no guard would see."""
    if not is_named_tuple(kind):
        return kind in (tuple, list, dict)
    own = vars(kind).keys() - vars(_Bare).keys()
    return kind.__bases__ == (tuple,) and own <= {*kind._fields, "__annotations__"}  # type: ignore[attr-defined]


def is_plain_key(key: Any) -> bool:
    return all(map(is_plain_key, key)) if type(key) is tuple else type(key) in SCALARS


def has_plain_containers(form: Form) -> bool:
    if form is LEAF or form is None:
        return True
    kind, keys, forms = form
    is_plain = is_plain_container(kind) and all(map(is_plain_key, keys or ()))
    return is_plain and all(map(has_plain_containers, forms))


def paths(form: Form, root: str) -> list[str]:
    """The name of each leaf, as Python would reach it."""
    if form is LEAF or form is None:
        return [root] if form else []
    kind, keys, forms = form
    steps = steps_into(kind, keys, len(forms))
    return [p for step, each in zip(steps, forms, strict=True) for p in paths(each, root + step)]


def steps_into(kind: Any, keys: Iterable[Any] | None, count: int) -> list[str]:
    if is_named_tuple(kind):
        return [f".{field}" for field in kind._fields]
    return [f"[{key!r}]" for key in (range(count) if keys is None else keys)]


def numbers_in(nest: Any, root: str, like: Form = None) -> tuple[Form, list[Any]]:
    """The form, and the leaves as arrays, NumPy's scalars or Python's numbers."""
    leaves: list[Any] = []
    form = flatten(nest, leaves, like)
    for position, leaf in enumerate(leaves):
        kind = type(leaf)
        if (
            kind is not np.ndarray
            and kind not in PYTHON_NUMBERS
            and not isinstance(leaf, np.generic)
        ):
            name = paths(form, root)[position]
            if not hasattr(leaf, "__array__") and kind is not range:
                raise ArgumentError(f"{name} is a {kind.__name__}, not an array or a number.")
            leaves[position] = numeric_array(leaf, name)
    return form, leaves
