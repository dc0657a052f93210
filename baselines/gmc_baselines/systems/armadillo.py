"""Armadillo, as in the paper: special inverses, triangular views, and `solve_opts::fast`."""

from functools import partial

from gmc.algebra.expressions import Expression, Operand
from gmc_baselines.dialect import is_diagonal, structure
from gmc_baselines.interface import External, is_flat_diagonal
from gmc_baselines.native import CppDialect, lacks

_VIEWS = {"lower": "arma::trimatl({})", "upper": "arma::trimatu({})"}


class _Armadillo(CppDialect):
    HEAD = """\
#define ARMA_DONT_USE_WRAPPER
#define ARMA_NO_DEBUG
#include <armadillo>
static const char *version() {
    static const std::string text = "Armadillo " + arma::arma_version::as_string();
    return text.c_str();
}
template <class T> T input(int index, size_t rows, size_t columns) {
    T matrix(rows, columns);
    read_operand(index, matrix.memptr(), matrix.n_elem);
    return matrix;
}
inline void store(int index, const arma::mat &x) { write_result(index, x.memptr(), x.n_elem); }
"""
    TRANSPOSE = "{}.t()"
    IDENTITY = "arma::eye({0}, {0})"
    ZERO = "arma::zeros({}, {})"
    ENTRY = "arma::as_scalar({})"

    def type_of(self, node: Expression) -> str:
        if node.is_scalar:
            return "double"
        rows, columns = node.shape
        return "arma::vec" if columns == 1 else "arma::rowvec" if rows == 1 else "arma::mat"

    def operand_type(self, operand: Operand) -> str:
        return "arma::vec" if is_flat_diagonal(operand) else self.type_of(operand)

    def operand(self, operand: Operand) -> str:
        name = super().operand(operand)
        return f"arma::diagmat({name})" if is_flat_diagonal(operand) else name

    def transpose(self, node: Expression) -> str:
        return self.code(node) if is_diagonal(node) else super().transpose(node)

    def inverse(self, matrix: Expression) -> str:
        function = "inv_sympd" if structure(matrix) == "definite" else "inv"
        return f"arma::{function}({self._viewed(matrix)})"

    def solve(self, matrix: Expression, other: Expression, from_right: bool) -> str:
        if is_diagonal(matrix):
            pair = self.inverse(matrix), self.code(other)
            return f"({' * '.join(pair[::-1] if from_right else pair)})"
        options = "arma::solve_opts::fast"
        if structure(matrix) == "definite":
            options += " + arma::solve_opts::likely_sympd"
        if not from_right:
            return f"arma::solve({self._viewed(matrix)}, {self.code(other)}, {options})"
        is_symmetric = structure(matrix) in ("definite", "symmetric")
        transposed = self._viewed(matrix if is_symmetric else matrix.T)
        return f"arma::solve({transposed}, {self.code(other.T)}, {options}).t()"

    def _viewed(self, matrix: Expression) -> str:
        """Only solves and inverses use a triangular view. In a product it would be a copy."""
        return _VIEWS.get(structure(matrix), "{}").format(self.code(matrix))


_missing = partial(
    lacks,
    language="c++",
    header="armadillo",
    advice="install Armadillo (Debian: libarmadillo-dev), or run `make peers`",
)
IMPLEMENTATIONS = (
    External("armadillo-naive", partial(_Armadillo.unit, False), _missing),
    External("armadillo-recommended", partial(_Armadillo.unit, True), _missing),
)
