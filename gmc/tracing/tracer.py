"""Stand-ins for arrays that record what a NumPy function does with them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from gmc import limits
from gmc.algebra.expressions import (
    Expression,
    Identity,
    Inverse,
    Literal,
    Matrix,
    Output,
    Scalar,
    Scale,
    Zero,
    abridged,
)
from gmc.calling import promotion_type
from gmc.errors import ArgumentError, DimensionError, ShapeError, TraceError
from gmc.runtime.arguments import numeric_array
from gmc.runtime.library import Array, DType

_KEPT = "{} cannot be kept past a call of gmc.jit. Return it, and store the result."


class Trace:
    """One run of a function. `tape` identifies it, and `captured` has the arrays it closed over."""

    def __init__(self) -> None:
        self.tape: list[object] = []
        self.captured: dict[str, Array] = {}
        # Operands made by np.diag, and the argument that each takes its entries from.
        self.aliases: dict[str, str] = {}
        # A loop doubles its formula with each pass, unless results on the way get a name.
        self.stages: list[Output] = []
        self.is_over = False

    def operand(self, name: str, value: object, properties: tuple[str, ...] = ()) -> Tracer:
        array = numeric_array(value, name)
        if array.ndim > 2:
            raise TraceError(
                f"{name} has the shape {array.shape}: stacks of matrices cannot be traced."
            )
        expression: Expression
        if array.ndim == 0:
            expression = Scalar(name, *properties)
        elif array.size == 0:
            expression = Zero(array.shape)
        else:
            expression = Matrix(name, array.shape, *properties)
        element = promotion_type(value, array)
        tracer = self.record(expression, array.ndim, element, name, array.shape)
        tracer.imitated = type(value)
        return tracer

    def record(
        self, expression: Expression, ndim: int, element: DType | complex, *entry: object
    ) -> Tracer:
        if self.is_over:
            raise TraceError(_KEPT.format("A traced array"))
        if expression.is_large:
            expression = Output(f"stage{len(self.stages) + 1}", expression)
            self.stages.append(expression)
        parts = (each.index if isinstance(each, Tracer) else each for each in entry)
        self.tape.append((repr(element), *parts))
        return Tracer(self, expression, ndim, element, len(self.tape))

    def lift(self, value: object) -> Tracer:
        """Make a tracer of anything that the function combines with one."""
        if isinstance(value, Tracer):
            if value.trace is not self:
                raise TraceError(_KEPT.format("A traced array from another call"))
            return value
        array = numeric_array(value, "A value inside the function")
        element = promotion_type(value, array)
        if array.ndim == 0 and np.isfinite(array):
            return self.record(Literal(array.item()), 0, element, "number", array.item())
        if _is_multiple_of_identity(array):
            scaled = Scale(Literal(array[0, 0].item()), Identity(len(array)))
            return self.record(scaled, 2, element, "identity", array[0, 0].item(), array.shape)
        name = f"captured array {len(self.captured) + 1}"
        self.captured[name] = array.copy("K")
        return self.operand(name, value)

    @contextmanager
    def guarding(self, objects: Iterable[object]) -> Iterator[None]:
        """Puts back and reports each attribute of `objects` that was set to a tracer."""
        before = [(vars(each), dict(vars(each))) for each in objects if hasattr(each, "__dict__")]
        kept = []
        try:
            yield
        finally:
            for now, earlier in before:
                for name in [name for name, value in now.items() if type(value) is Tracer]:
                    kept.append(name)
                    del now[name]
                    now.update({name: earlier[name]} if name in earlier else {})
        if kept:
            raise TraceError(_KEPT.format(f"The attribute {kept[0]}"))


def _is_multiple_of_identity(array: Array) -> bool:
    if array.ndim != 2 or not 0 < len(array) == array.shape[1] or not np.isfinite(array[0, 0]):
        return False
    is_uniform = bool((array.diagonal() == array[0, 0]).all())
    return is_uniform and np.count_nonzero(array) == np.count_nonzero(array.diagonal())


def _operator(function: Callable[..., Tracer], reflected: bool = False) -> Callable[..., Tracer]:
    def method(self: Tracer, *others: object, **options: object) -> Tracer:
        if options or len(others) + 1 != function.__code__.co_argcount:
            name = function.__name__.strip("_")
            raise TraceError(f"gmc.jit cannot trace {name} with these arguments, used on {self}.")
        operands = [self, *map(self.trace.lift, others)]
        return function(*(reversed(operands) if reflected else operands))

    return method


def _refusal(operation: str, advice: str = "") -> Callable[..., NoReturn]:
    def method(self: Tracer, *arguments: object, **options: object) -> NoReturn:
        raise TraceError(f"gmc.jit cannot trace {operation} on {self}.{advice}")

    return method


def _result(expression: Expression, ndim: int, name: str, *operands: Tracer) -> Tracer:
    elements = [operand.element for operand in operands]
    is_weak = not any(isinstance(element, np.dtype) for element in elements)
    element = (
        max(elements, key=lambda each: isinstance(each, complex))
        if is_weak
        else np.result_type(*elements)
    )
    if name in ("add", "matmul", "negative") and element == np.dtype(bool):
        raise TraceError(f"gmc.jit cannot trace logic on the Boolean {operands[0]}.")
    if name in ("inv", "divide") and isinstance(element, np.dtype) and element.kind in "biu":
        element = np.dtype(float)
    return operands[0].trace.record(expression, ndim, element, name, *operands)


def _matmul(a: Tracer, b: Tracer) -> Tracer:
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[0]:
        raise ShapeError(f"Cannot form the matrix product of {a} and {b}.")
    if a.ndim == 1:
        return _result(b.expression.T @ a.expression, b.ndim - 1, "matmul", a, b)
    return _result(a.expression @ b.expression, b.ndim, "matmul", a, b)


def _scales(a: Tracer, b: Tracer) -> bool:
    """Whether NumPy broadcasts `a` to the shape of `b` as one number."""
    return a.size == 1 and a.ndim <= b.ndim


def _multiply(a: Tracer, b: Tracer) -> Tracer:
    if not _scales(a, b) and not _scales(b, a):
        raise TraceError(
            f"gmc.jit cannot trace the elementwise product (*) of {a} and {b}. "
            "For a matrix product, use @."
        )
    scalar, other = (a, b) if _scales(a, b) else (b, a)
    return _result(Scale(scalar.expression, other.expression), other.ndim, "multiply", a, b)


def _divide(a: Tracer, b: Tracer) -> Tracer:
    if not _scales(b, a):
        raise TraceError(f"gmc.jit cannot trace elementwise division (/) by {b}.")
    return _result(a.expression / b.expression, a.ndim, "divide", a, b)


def _add(a: Tracer, b: Tracer) -> Tracer:
    # Python's sum() starts from 0.
    for zero, other in ((a, b), (b, a)):
        if isinstance(zero.expression, Literal) and not zero.expression.value:
            return _result(other.expression, other.ndim, "add", a, b)
    if a.shape != b.shape:
        raise TraceError(f"gmc.jit cannot trace a sum (+ or -) that broadcasts {a} and {b}.")
    return _result(a.expression + b.expression, a.ndim, "add", a, b)


def _subtract(a: Tracer, b: Tracer) -> Tracer:
    return _add(a, _negative(b))


def _copy(a: Tracer) -> Tracer:
    return a


def _negative(a: Tracer) -> Tracer:
    value = a.expression
    return _result(
        Literal(-value.value) if isinstance(value, Literal) else -value, a.ndim, "negative", a
    )


def _conjugate(a: Tracer) -> Tracer:
    return _result(a.expression.conj(), a.ndim, "conjugate", a)


def _transpose(a: Tracer) -> Tracer:
    return _result(a.expression.T, 2, "transpose", a) if a.ndim == 2 else a


def _dot(a: Tracer, b: Tracer) -> Tracer:
    return _matmul(a, b) if a.ndim and b.ndim else _multiply(a, b)


def _outer(a: Tracer, b: Tracer) -> Tracer:
    if (a.ndim, b.ndim) != (1, 1):
        raise TraceError(f"gmc.jit traces np.outer of 1-D arrays only, not of {a} and {b}.")
    return _result(a.expression @ b.expression.T, 2, "outer", a, b)


def _inv(a: Tracer) -> Tracer:
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise DimensionError(f"Cannot invert {a}: it is not a square matrix.")
    return _result(Inverse(a.expression), 2, "inv", a)


def _diag(a: Tracer) -> Tracer:
    operand = a.expression
    if a.ndim != 1 or not isinstance(operand, Matrix):
        raise TraceError(f"gmc.jit traces np.diag of a 1-D argument only, not of {a}.")
    name = f"diag({operand.name})"
    a.trace.aliases[name] = operand.name
    return _result(
        Matrix(name, a.shape * 2, "Diagonal", *operand.declared & {"Positive"}), 2, "diag", a
    )


def _power(base: Tracer, exponent: Tracer) -> Tracer:
    count = exponent.expression.value if isinstance(exponent.expression, Literal) else 0.5
    if base.ndim or count not in range(-limits.CHAIN_FACTORS, limits.CHAIN_FACTORS):
        raise TraceError(f"gmc.jit traces ** for a scalar and a whole number only, not for {base}.")
    one = _result(Literal(1), 0, "one", base, exponent)
    return reduce(_multiply if count.real > 0 else _divide, [base] * int(abs(count)), one)


def _matrix_power(a: Tracer, exponent: Tracer) -> Tracer:
    count = exponent.expression.value if isinstance(exponent.expression, Literal) else 0.5
    if a.ndim != 2 or a.shape[0] != a.shape[1] or count.imag or count.real % 1:
        raise TraceError(f"np.matrix_power needs a square matrix and a whole number, not {a}.")
    base, times = _inv(a) if count.real < 0 else a, int(abs(count))
    power = base.expression**times if times else Identity(len(a))
    return _result(power, 2, f"power {times}", base)


def _in_place(self: Tracer, other: object) -> Any:
    """It would also change every alias and view, and perhaps the caller's array."""
    if self.imitated is np.ndarray or self.ndim:
        _refusal("an update in place", " Write a = a + b instead of a += b.")(self)
    return NotImplemented


class Tracer:
    """An array of at most two dimensions. A 1-D one is a column in `expression`.

    `element` is its type, or a Python number if it is one and so does not widen an array's type.
    """

    def __init__(
        self, trace: Trace, expression: Expression, ndim: int, element: DType | complex, index: int
    ) -> None:
        self.trace = trace
        self.expression = expression
        self.ndim = ndim
        self.element = element
        self.index = index
        is_weak = not isinstance(element, np.dtype)
        self.imitated: type = np.ndarray if ndim else type(element) if is_weak else self.dtype.type

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Makes `isinstance` and `np.isscalar` take the branch that they take on real values."""
        return self.imitated

    @property
    def dtype(self) -> DType:
        return np.result_type(self.element)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.expression.shape[: self.ndim]

    @property
    def size(self) -> int:
        return self.expression.shape[0] * self.expression.shape[1]

    def __len__(self) -> int:
        if not self.ndim:
            raise ArgumentError(f"{self} has no length.")
        return self.shape[0]

    def __repr__(self) -> str:
        return f"{abridged(repr(self.expression))} of shape {self.shape}"

    T = mT = property(_transpose)
    transpose = _operator(_transpose)
    conj = conjugate = _operator(_conjugate)
    dot = _operator(_dot)
    copy = __pos__ = _operator(_copy)
    __neg__ = _operator(_negative)
    __matmul__, __rmatmul__ = _operator(_matmul), _operator(_matmul, reflected=True)
    __mul__, __rmul__ = _operator(_multiply), _operator(_multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(_divide), _operator(_divide, reflected=True)
    __add__, __radd__ = _operator(_add), _operator(_add, reflected=True)
    __sub__, __rsub__ = _operator(_subtract), _operator(_subtract, reflected=True)
    __pow__, __rpow__ = _operator(_power), _operator(_power, reflected=True)

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __imatmul__ = _in_place
    __getitem__ = __setitem__ = __iter__ = _refusal("indexing")
    __array__ = _refusal("a conversion to an array", " Use numpy.linalg's inv and solve.")
    __bool__ = __float__ = __int__ = __complex__ = __index__ = _refusal("a use of the value")
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refusal("a comparison")
    __abs__ = __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = _refusal("abs, % or //")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise TraceError(f"gmc.jit cannot trace .{name} on {self}.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: object, **options: object) -> Any:
        return self.__array_function__(
            ufunc if method == "__call__" else getattr(ufunc, method), (), inputs, options
        )

    def __array_function__(self, function: Any, types: object, arguments: Any, options: Any) -> Any:
        if function in _QUERIES and not options:
            return function(np.broadcast_to(self.dtype.type(0), self.shape), *arguments[1:])
        traced, arity = _FUNCTIONS.get(function, (None, 0))
        if traced is None or options or len(arguments) != arity:
            extra = " with these arguments" if traced else ""
            raise TraceError(f"gmc.jit cannot trace np.{function.__name__}{extra}, used on {self}.")
        if function is np.linalg.multi_dot:
            return reduce(traced, map(self.trace.lift, arguments[0]))
        return traced(*map(self.trace.lift, arguments))


# These depend on the shape and the type alone.
_QUERIES = (np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj)
_FUNCTIONS: dict[Any, tuple[Callable[..., Tracer] | None, int]] = {
    np.matmul: (_matmul, 2),
    np.dot: (_dot, 2),
    np.vdot: (lambda a, b: _matmul(_conjugate(_as_vector(a)), _as_vector(b)), 2),
    np.outer: (_outer, 2),
    np.inner: (lambda a, b: _dot(a, _transpose(b) if a.ndim else b), 2),
    np.add: (_add, 2),
    np.subtract: (_subtract, 2),
    np.multiply: (_multiply, 2),
    np.divide: (_divide, 2),
    np.power: (_power, 2),
    np.negative: (_negative, 1),
    np.conjugate: (_conjugate, 1),
    np.transpose: (_transpose, 1),
    np.diag: (_diag, 1),
    np.linalg.inv: (_inv, 1),
    np.linalg.solve: (lambda a, b: _matmul(_inv(a), b), 2),
    np.linalg.matrix_power: (_matrix_power, 2),
    np.linalg.multi_dot: (_matmul, 1),
}


def _as_vector(a: Tracer) -> Tracer:
    if a.ndim != 1:
        raise TraceError(f"gmc.jit traces np.vdot of 1-D arrays only, not of {a}.")
    return a
