"""Settles whether a factored matrix is singular, in a way that no compiler's rounding changes.

Whether a pivot cancels to zero depends on which multiplications are fused with an addition. So a
small pivot only raises a doubt, and the determinant is then computed exactly, modulo a prime.
"""

from functools import partial
from string import Template

import numpy as np

from gmc.codegen.standalone.code import Code
from gmc.codegen.standalone.matrices import Matrix
from gmc.codegen.standalone.solves import magnitude
from gmc.runtime.library import DType

# The prime is far from every power of two, so that round numbers are no likelier to meet it.
_FUNCTION = Template("""\
/*
 * Whether a, of order n and with the factors lu by rows, has a pivot that is within rounding of
 * zero, or a determinant of exactly zero modulo a prime. If it is to be definite, only its lower
 * triangle is read, and a negative pivot counts too. x is room for 2 n numbers, and r for n * n.
 */
static int $name(const $real *a, const $real *lu, ptrdiff_t n, int definite, $real *x, uint32_t *r)
{
    const uint64_t prime = 1779033713u;
    $real *y = x + n;
    int has_rounded = 0;
    for (ptrdiff_t j = 0; j < n; j++) {
        /* To first order, an error E in a changes pivot j by y^T E x, and |E| is like |L| |U|. */
        $real pivot = definite ? lu[j * n + j] : fabs$f(lu[j * n + j]), own = 0, noise = 0;
        x[j] = y[j] = 1;
        for (ptrdiff_t p = j - 1; p >= 0; p--) {
            $real left = 0, right = 0, left_size = 0, right_size = 0;
            for (ptrdiff_t k = p + 1; k <= j; k++) {
                left -= y[k] * lu[k * n + p];
                right -= lu[p * n + k] * x[k];
                left_size += fabs$f(y[k] * lu[k * n + p]);
                right_size += fabs$f(lu[p * n + k] * x[k]);
            }
            y[p] = left;
            x[p] = right / lu[p * n + p];
            noise += 2 * $roundoff * (left_size + fabs$f(left)) * (right_size + fabs$f(right));
            own += $roundoff * fabs$f(lu[j * n + p] * lu[p * n + j]);
            /* A multiplier that is a power of two adds no rounding of its own. */
            int exponent;
            has_rounded |= frexp$f(fabs$f(lu[j * n + p]), &exponent) > 0.5$f;
        }
        if (pivot <= 0 || pivot < own) return 1;
        if (has_rounded && pivot < noise && isfinite(noise)) return 1;
    }
    for (ptrdiff_t j = 0; j < n; j++) {
        for (ptrdiff_t i = 0; i < n; i++) {
            $real entry = definite && i < j ? a[j + i * n] : a[i + j * n];
            if (!isfinite(entry)) return 0;
            /* One power of two makes a whole number of every entry. */
            int exponent;
            $real high = frexp$f(fabs$f(entry), &exponent) * $scale;
            uint32_t low = (uint32_t)((high - ($real)(uint32_t)high) * $scale);
            uint64_t residue = (((uint64_t)(uint32_t)high << $bits) + low) % prime, power = 2;
            for (exponent += $bias; exponent > 0; exponent /= 2) {
                if (exponent % 2) residue = residue * power % prime;
                power = power * power % prime;
            }
            r[i + j * n] = (uint32_t)(entry < 0 ? prime - residue : residue);
        }
    }
    for (ptrdiff_t j = 0; j < n; j++) {
        ptrdiff_t row = 0;
        while (row < n && r[row + j * n] == 0) row++;
        if (row == n) return 1;
        /* Clears that row in the later columns. */
        for (ptrdiff_t k = j + 1; k < n; k++) {
            uint64_t keep = r[row + j * n], add = prime - r[row + k * n];
            for (ptrdiff_t i = 0; i < n; i++) {
                r[i + k * n] = (uint32_t)((keep * r[i + k * n] + add * r[i + j * n]) % prime);
            }
        }
    }
    return 0;
}
""")


class Singularity:
    """The checks of one function. They share a helper called `name`, and its residues."""

    def __init__(self, code: Code, name: str) -> None:
        self._code, self._name = code, name
        self.residues = 0

    def check(self, a: Matrix, factors: Matrix, label: str, definite: bool) -> None:
        """Both are whole arrays, and `a` may be transposed."""
        code, element, order = self._code, self._code.element, a.rows
        fault = "is not positive definite" if definite else "is singular"
        if order == 1:
            pivot = code.get(factors, 0, 0)
            return code.fail_if(f"{pivot} {'<=' if definite else '=='} 0", label, fault)
        self.residues = max(self.residues, a.elements)
        small = element.number(margin(element.dtype))
        doubts = code.variable(element.number(0))
        code.expect(a.elements)
        for j in code.range(0, order):
            pivot, size = code.get(factors, j, j), code.get(a, j, j)
            if not definite:
                pivot = element.call("fabs", pivot)
                size = code.sum(j + 1, partial(magnitude, code, factors, j))
            is_small = f"{pivot} <= {small} * {size}"
            code.line(f"{doubts} = {element.choose(is_small, element.number(1), doubts)};")
        room = f"{code.local(2 * order, 1).array}, residues"
        call = f"{self._name}({a.array}, {factors.array}, {order}, {int(definite)}, {room})"
        return code.fail_if(f"{doubts} != 0 && {call}", label, fault)

    def helper(self) -> str:
        element = self._code.element
        limits = np.finfo(element.dtype)
        bits = (limits.nmant + 2) // 2
        return _FUNCTION.substitute(
            name=self._name,
            real=element.type,
            f=element.suffix,
            roundoff=element.number(float(limits.eps) / 2),
            bits=bits,
            scale=element.number(2.0**bits),
            bias=limits.nmant - limits.minexp,
        )


def margin(dtype: DType) -> float:
    """A pivot that has lost half its digits is looked into."""
    return float(np.sqrt(np.finfo(dtype).eps))
