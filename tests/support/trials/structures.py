"""Random formulas of sparse, banded, Kronecker and block matrices, slices and least squares."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import scipy.sparse as sp

import gmc
from gmc.algebra import sparsity
from gmc.algebra.expressions import Output
from gmc.algebra.structure import kronecker
from gmc.tracing import costs
from support.arrays import unitary
from support.trials.judging import Maker

FORMATS = (sp.csr_array, sp.csc_array, sp.coo_array, sp.csr_matrix, sp.dia_array, sp.lil_matrix)


@contextmanager
def structure_at_any_size():
    with (
        mock.patch.object(sparsity, "LEAST_ELEMENTS", 0),
        mock.patch.object(kronecker, "LEAST_ORDER", 0),
        mock.patch.object(kronecker, "EIGEN_WORK", 0),
        mock.patch.multiple(costs, FEWEST_STRUCTURED=0, FEWEST_SLICED=0),
    ):
        yield


def scrambled(values, rng):
    """By rows, with each entry split in two halves, and in no order."""
    rows, columns = np.nonzero(values)
    order = np.lexsort((rng.random(2 * len(rows)), np.tile(rows, 2)))
    halves, places = np.tile(values[rows, columns] / 2, 2)[order], np.tile(columns, 2)[order]
    starts = np.searchsorted(np.tile(rows, 2)[order], range(len(values) + 1))
    return sp.csr_array((halves, places, starts), shape=values.shape)


class StructuredMaker(Maker):
    """Its matrices are well scaled, and those that it inverts are well conditioned."""

    def __init__(self, seed):
        super().__init__(seed)
        self.formats = {}

    def given(self, arguments):
        return {n: self.formats[n](v) if n in self.formats else v for n, v in arguments.items()}

    def size(self):
        return self.pick(1, 2, 4, 6, 6, 12, 12, 18, 24, 36)

    def entries(self, rows, columns):
        return self.noise(rows, columns)

    def dominant(self, values):
        return values + np.diag(1 + abs(values).sum(axis=0) + abs(values).sum(axis=1))

    def leaf(self, rows, columns, regular=False, definite=False):
        values, names = self.entries(rows, columns), []
        form = self.pick("full", "full", "sparse", "sparse", "band", "band", "special")
        offsets = np.subtract.outer(range(rows), range(columns))
        if form == "sparse":
            values = values * (self.rng.random(values.shape) < self.pick(0.03, 0.1, 0.3))
        elif form == "band":
            below, above = (self.pick(0, 1, 1, 2) for _ in "ab")
            below, above = (below, below) if definite else (below, above)
            values = values * (offsets <= below) * (-offsets <= above)
            names = [self.pick(f"Banded({below}, {above})", f"Banded({below + 1}, {above + 1})")]
        elif form == "special" and rows == columns:
            choices = [("Diagonal", 0, 0), ("Tridiagonal", 1, 1)]
            choices += [("Hessenberg", 1, rows), ("Hessenberg", rows, 1)] * (not definite)
            choices += [("LowerTriangular", rows, 0)] * (not definite)
            name, below, above = self.pick(*choices)
            values, names = values * (offsets <= below) * (-offsets <= above), [name]
        if definite:
            values = values + values.T.conj()
            names.append(self.pick("HPD", "Hermitian"))
        values = self.dominant(values) if regular or definite else values
        is_sparse = form == "sparse" or self.rng.random() < 0.3
        matrix = self.operand(values, *names, *["Sparse"] * (is_sparse and self.pick(0, 1)))
        if is_sparse:
            self.formats[matrix.name] = self.pick(*FORMATS, lambda a: scrambled(a, self.rng))
        return matrix

    def number(self):
        return self.pick(2.0, self.scalar(self.rng.uniform(0.5, 2), *self.pick((), ("Positive",))))

    def divisor(self, size):
        return self.pick(*([d for d in range(2, size) if size % d == 0] or [1]))

    def cuts(self, size, count):
        places = sorted(self.rng.choice(np.arange(1, size), count - 1, replace=False))
        return [int(each) for each in np.diff([0, *places, size])]

    def matrix(self, rows, columns, depth):
        if depth <= 0:
            return self.leaf(rows, columns)

        def inner(rows, columns):
            return self.matrix(rows, columns, depth - self.pick(1, 1, 2))

        def product():
            middle = self.size()
            return inner(rows, middle) @ inner(middle, columns)

        def kron():
            a, b = self.divisor(rows), self.divisor(columns)
            is_square = a == b and self.pick(0, 1)
            first = gmc.Identity(a) if is_square else inner(a, b)
            return gmc.kron(*self.pick(list, reversed)([first, inner(rows // a, columns // b)]))

        def blocks():
            heights, widths = (self.cuts(n, min(n, self.pick(1, 2, 2, 3))) for n in (rows, columns))
            grid = [[self.pick(inner, inner, zero)(h, w) for w in widths] for h in heights]
            grid[0][0] = inner(heights[0], widths[0])
            return gmc.block(grid)

        def zero(rows, columns):
            return gmc.Zero((rows, columns))

        def sliced():
            (height, down), (width, across) = self.indices(rows), self.indices(columns)
            return inner(height, width)[down, across]

        def sandwich():
            outer = inner(n := self.size(), rows)
            return self.adjoint(outer) @ self.regular(n, depth - 1, True) @ outer

        def least_squares():
            extra = self.pick(2, 9)
            tall = gmc.vstack([self.regular(rows, 0), inner(extra, rows)])
            if self.pick(0, 1):
                return gmc.lstsq(tall, inner(rows + extra, columns))
            return gmc.pinv(tall.T).T @ inner(rows + extra, columns)

        makers = [
            *(product, product, product, kron, kron, blocks, blocks, sliced, least_squares),
            lambda: inner(rows, columns) + inner(rows, columns),
            lambda: inner(rows, columns) - self.number() * inner(rows, columns),
            lambda: self.number() * inner(rows, columns),
            lambda: self.pick(self.adjoint, lambda x: x.T)(inner(columns, rows)),
            *[lambda: gmc.inv(self.regular(rows, depth - 1)) @ inner(rows, columns)] * 3,
            lambda: inner(rows, columns) @ gmc.inv(self.regular(columns, depth - 1)).T,
        ]
        makers += [sandwich, lambda: gmc.inv(self.regular(rows, depth))] * (rows == columns)
        return self.pick(*makers)()

    def indices(self, count):
        """A size, and a slice that takes `count` of it."""
        step, start = self.pick(1, 1, 1, 2, -1), self.pick(0, 0, 1, 6)
        size = start + abs(step) * count + self.pick(0, 0, 2)
        return size, slice(start, start + step * count, step) if step > 0 else slice(
            start + count - 1, start - 1 if start else None, -1
        )

    def regular(self, order, depth, definite=False):
        """A matrix that has an inverse."""
        if depth <= 0 or order < 4:
            return self.leaf(order, order, True, definite)

        def inner(order, definite=definite):
            return self.regular(order, depth - 1, definite)

        a = self.divisor(order)
        first, second = self.cuts(order, 2)

        def kronecker_sum():
            left, right = (
                gmc.kron(*each)
                for each in (
                    (inner(a, True), gmc.Identity(order // a)),
                    (gmc.Identity(a), inner(order // a, True)),
                )
            )
            return left + self.number() * right

        def low_rank():
            narrow = self.leaf(order, self.pick(1, 2))
            base = self.pick(inner(order, True), self.number() * gmc.Identity(order))
            return base + self.number() * narrow @ self.adjoint(narrow)

        def saddle():
            many, few = max(first, second), min(first, second)
            b = (
                gmc.hstack([inner(few, False), self.leaf(few, many - few)])
                if many > few
                else inner(few, False)
            )
            corner = self.pick(0, -inner(few, True))
            return gmc.block([[inner(many, True), self.adjoint(b)], [b, corner]])

        def triangular():
            grid = gmc.block([[inner(first), 0], [self.leaf(second, first), inner(second)]])
            return self.pick(grid, grid.T)

        makers = [
            lambda: gmc.kron(inner(a), inner(order // a)),
            lambda: (
                gmc.kron(inner(a, True), inner(order // a, True))
                + self.number() * gmc.Identity(order)
            ),
            lambda: gmc.block_diag(inner(first), inner(second)),
            lambda: gmc.block_diag(inner(first, True), inner(second, True)) + gmc.Identity(order),
            lambda: inner(order, True) + inner(order, True),
            lambda: inner(order + 2, True)[1:-1, 1:-1],
            lambda: self.number() * inner(order),
            kronecker_sum,
            low_rank,
        ]
        makers += [saddle, saddle, triangular, lambda: inner(order) @ inner(order)] * (not definite)
        return self.pick(*makers)()

    def result(self):
        order, depth = self.size(), self.pick(1, 2, 2, 3)
        if self.rng.random() < 0.15:
            self.outputs.append(Output("Y", self.regular(order, depth)))
            return gmc.inv(self.outputs[0]) @ self.outputs[0] @ self.matrix(order, 2, 1)
        return self.pick(
            *[lambda: self.matrix(order, self.pick(1, 2, order, self.size()), depth)] * 5,
            *[lambda: gmc.inv(self.regular(order, depth)) @ self.leaf(order, self.pick(1, 2))] * 2,
            lambda: self.pick(gmc.trace, gmc.diag)(self.matrix(order + 1, order + 1, depth)),
            lambda: self.pick(gmc.logdet, gmc.detsign)(self.regular(order, depth)),
            lambda: gmc.det(self.regular(min(order, 6), depth)),
        )()


class AwkwardMaker(StructuredMaker):
    """Its matrices are graded, or ill conditioned, or cancel."""

    def entries(self, rows, columns):
        noise = self.noise(rows, columns)
        return self.pick(
            noise, 1 + self.tiny() * noise, noise * np.geomspace(1, self.tiny(), columns)
        )

    def dominant(self, values):
        values, order = super().dominant(values), len(values)
        grades = self.pick(np.asarray, self.rng.permutation)(
            np.geomspace(1, self.tiny() ** 0.5, order)
        )
        options = [values, values * np.outer(grades, grades), values * self.tiny()]
        if values.all() and np.array_equal(values, values.T.conj()):
            basis = unitary(self.rng, order, self.dtype)
            spread = (basis * np.geomspace(1, self.tiny(), order)) @ basis.T.conj()
            options += [(spread + spread.T.conj()) / 2] * 2
        return self.pick(*options)
