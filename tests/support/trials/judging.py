"""Holds a formula to the promise in docs/rewrites.md, compiled or under `jit`."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse

import gmc
from gmc.algebra.expressions import Output
from gmc.algebra.formula import Formula
from support.arrays import gaussian
from support.trials import written

FACTOR = 100


class Verdict(NamedTuple):
    """`ratio` is the error over the yardstick, or infinite for a wrong kind of outcome."""

    ratio: float
    case: str


class Maker:
    """Makes a formula along with its arguments. The seed gives the element type in turn."""

    perturbations = 4

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.dtype = written.TYPES[seed % len(written.TYPES)]
        self.is_complex = self.dtype.kind == "c"
        self.arguments = {}
        self.outputs = []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def tiny(self):
        """From a fifth to two thirds of the digits."""
        return 10 ** -(self.rng.uniform(3, 10) * np.finfo(self.dtype).nmant / 52)

    def noise(self, *shape):
        return gaussian(self.rng, shape, self.dtype)

    def adjoint(self, expression):
        return expression.H if self.is_complex else expression.T

    def stored(self, values):
        return np.asarray(values, self.dtype, order=self.pick("C", "F"))

    def operand(self, values, *properties):
        matrix = gmc.Matrix(f"M{len(self.arguments)}", values.shape, *properties)
        self.arguments[matrix.name] = self.stored(values)
        return matrix

    def scalar(self, value, *properties):
        scalar = gmc.Scalar(f"s{len(self.arguments)}", *properties)
        self.arguments[scalar.name] = np.finfo(self.dtype).dtype.type(value)
        return scalar

    def given(self, arguments):
        """As gmc gets them."""
        return arguments

    def formula(self):
        result = self.result()
        return Formula.of([*self.outputs, Output("Z", result)])


def as_if_large(maker):
    """A cost that plans for matrices a hundred times the size, by FLOPs or by the time model."""
    seconds = gmc.TimeModel.built_in().predictor(maker.dtype)
    by_time = maker.pick(False, True)

    def larger(size):
        return size if size == 1 else 100 * size

    def cost(call):
        result = call.result._replace(
            rows=larger(call.result.rows), columns=larger(call.result.columns)
        )
        call = call._replace(sizes=tuple(map(larger, call.sizes)), result=result)
        return seconds(call) if by_time else call.flops

    return cost


def perturbed(values, rng):
    """Differs in its last bits, and keeps its zeros and its symmetry."""
    ulps = np.array([-2, -1, 1, 2], "f4")[rng.integers(4, size=np.shape(values), dtype="u1")]
    if ulps.ndim == 2 and len(ulps) == ulps.shape[1]:
        mirrors = (values.T, values.T.conj())
        if any(np.array_equal(values, mirror) for mirror in mirrors):
            ulps = np.tril(ulps) + np.tril(ulps, -1).T
    return values + values * (ulps * np.finfo(values.dtype).eps / 2)


def judged(maker, jit=False, is_small=True, **options):
    """The worst result's error over its yardstick. None if that is as large as a result."""
    formula, dtype = maker.formula(), maker.dtype
    arguments = {operand.name: maker.arguments[operand.name] for operand in formula.inputs}
    cost = options.pop("cost", None) or (as_if_large(maker) if is_small else "time")
    text = written.source(formula, has_effect=jit and maker.pick(False, True))
    plain = (written.function if jit else written.in_own_precision)(text, dtype)
    with np.errstate(all="ignore"):
        expected = written.reference(text, dtype, arguments)
        sizes = distances([0 * each for each in expected], expected)
        try:
            given = samples(arguments, maker.perturbations)
            errors = [distances(plain(**each), expected) for each in given]
        except (ValueError, np.linalg.LinAlgError):
            return None
        yardstick = np.max([np.finfo(dtype).eps * sizes, *errors], axis=0)
        if not np.all(yardstick < sizes):
            return None
        case = described(text, arguments, formula.inputs)
        try:
            if jit:
                declared = {each.name: tuple(each.declared - {"Sparse"}) for each in formula.inputs}
                properties = {name: each for name, each in declared.items() if each}
                runs = jitted_runs(plain, arguments, cost=cost, properties=properties, **options)
            else:
                results = gmc.compile(formula, cost=cost, **options).run(maker.given(arguments))
                runs = [[r.toarray() if issparse(r) else r for r in results.values()]]
        except np.linalg.LinAlgError as error:
            return Verdict(np.inf, f"{case}\nraises {error!r}")
        return Verdict(worst([distances(run, expected) / yardstick for run in runs]), case)


def samples(arguments, perturbations=Maker.perturbations):
    """NumPy's error on the perturbed ones holds the effect of the last bits as well as its own."""
    rng = np.random.default_rng(0)
    yield arguments
    for _ in range(perturbations):
        yield {name: perturbed(value, rng) for name, value in arguments.items()}


def jitted_runs(plain, arguments, **options):
    """A cost other than time has every piece run by its plan. A second call takes a shortcut."""
    jitted = gmc.jit(plain, **{"cost": "flops"} | options)
    return [jitted(*arguments.values()) for _ in range(2)]


def distances(results, expected):
    """In long double, where no square overflows."""
    pairs = zip(results, expected, strict=True)
    differences = (abs(np.ravel(a) - np.ravel(x)).astype(np.longdouble) for a, x in pairs)
    return np.array([np.sqrt(np.sum(np.asarray(each) ** 2)) for each in differences])


def worst(ratios):
    return float(np.nan_to_num(np.asarray(ratios, float), nan=np.inf, posinf=np.inf).max())


def described(text, arguments, operands=()):
    declared = {operand.name: sorted(operand.declared) for operand in operands}
    lines = (
        f"{name}: {value.dtype} {value.shape} {' '.join(declared.get(name, ()))} "
        f"up to {abs(value).max():.2g}"
        for name, value in arguments.items()
    )
    return text + "\n".join(lines)
