"""Rewrites that use a Kronecker product or a block matrix without forming it."""

from collections.abc import Iterator

from gmc.algebra import refinement
from gmc.algebra.formulation import Formulation, Rewrite, Site
from gmc.algebra.structure import blocks, kronecker, views
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import ONE, Chain, Factor, Origin, Term, Terms


def open_structures(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """Each run of factors with one structure, on its own and applied to what stands beside it.

    What it is applied to is computed first, so this is as accurate in a sealed definition too.
    """
    for symbol, terms in formulation.definitions.items():
        for site in (Site(symbol, terms, position) for position in range(len(terms))):
            yield from _joined(site, table)
            for each in (site, site.transposed()):
                yield from _applications(each, table)


def guarded_schur(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """A block system by its Schur complement, with one step of refinement and a guard."""
    for written in formulation.sites():
        for site in (written, written.transposed()):
            for position, factor in enumerate(site.term.chain):
                matrix = (Term(ONE, (factor.invert(),)),)
                grid = blocks.grid_of(matrix, table) if factor.inverted else None
                if grid and grid.heights == grid.widths and not grid.is_triangular:
                    for pivot in (0, 1):

                        def solver(
                            b: Factor, grid: blocks.Grid = grid, pivot: int = pivot
                        ) -> Terms:
                            return blocks.by_schur_complement(grid, b, pivot, table)

                        note = f"Schur complement, refined and checked: for {factor.symbol}"
                        yield from refinement.refined(site, position, matrix, solver, note, table)


def _joined(site: Site, table: SymbolTable) -> Iterator[Rewrite]:
    chain = site.term.chain
    for start in range(len(chain)):
        for end in range(start + 1, min(start + 2, len(chain)) + 1):
            run = (Term(ONE, chain[start:end]),)
            if kron := kronecker.kron_of(run, table):
                # A lone inverse is applied by solves, unless it has nothing to be applied to.
                is_solved = len(chain) > end - start and all(f.inverted for f in run[0].chain)
                joined: Terms = () if is_solved else (kronecker.formed(kron, table),)
            elif grid := blocks.grid_of(run, table):
                is_solved = len(chain) > end - start and all(f.inverted for f in run[0].chain)
                joined = () if is_solved else blocks.assembled(grid, table)
            else:
                continue
            if joined and joined != run:
                yield _rewrite(site, start, end, joined, "is taken part by part", table)


def _applications(site: Site, table: SymbolTable) -> Iterator[Rewrite]:
    chain = site.term.chain
    for position, factor in enumerate(chain):
        ends = range(position + 2, len(chain) + 1) if factor.symbol.has_parts else ()
        for end in ends:
            following = chain[position + 1 : end]
            mixing = [each for each in following if not each.scales]
            # It would take an explicit inverse.
            if mixing and all(each.inverted for each in mixing):
                continue
            if terms := _applied(factor, following, table):
                yield _rewrite(site, position, end, terms, "is applied part by part", table)
            else:
                break
    if len(chain) == 1 and chain[0].inverted and not site.is_transposed:
        identity = (table.identity(chain[0].shape[0]),)
        if terms := _applied(chain[0], identity, table):
            yield _rewrite(site, 0, 1, terms, "is solved by block", table)


def _applied(factor: Factor, following: Chain, table: SymbolTable) -> Terms:
    """`factor` times the value of `following`, or nothing if it has no parts to be applied by."""

    def value() -> Factor:
        return table.stored((Term(ONE, following),), (factor.shape[1], following[-1].shape[1]))

    if kron := kronecker.kron_of((Term(ONE, (factor,)),), table):
        return (kronecker.applied(kron, value(), table),)
    if (rows := _selected_rows(factor, table)) is not None:
        return views.sliced(value(), rows, range(following[-1].shape[1]), table)
    matrix = factor.invert() if factor.inverted else factor
    grid = blocks.grid_of((Term(ONE, (matrix,)),), table)
    if grid is None or (factor.inverted and not grid.is_triangular):
        return ()
    operation = blocks.substituted if factor.inverted else blocks.product
    result = operation(grid, blocks.cut(value(), grid.widths, table), table)
    return blocks.assembled(result, table) if result else ()


def _selected_rows(factor: Factor, table: SymbolTable) -> range | None:
    """The rows of the identity that `factor` consists of."""
    symbol = factor.symbol
    if symbol.origin is Origin.SLICE and not factor.inverted:
        rows, columns = symbol.detail[::-1] if factor.transposed else symbol.detail
        whole = symbol.parts[0]
        if whole == table.identity(whole.shape[0]) and columns == range(whole.shape[0]):
            return rows  # type: ignore[no-any-return]
    return None


def _rewrite(
    site: Site, start: int, end: int, terms: Terms, how: str, table: SymbolTable
) -> Rewrite:
    chain = site.term.chain
    shape = chain[start].shape[0], chain[end - 1].shape[1]
    term = site.spliced(start, end, table.term_for(terms, shape))
    first = chain[start].transpose() if site.is_transposed else chain[start]
    how = "only picks from what is beside it" if _selected_rows(chain[start], table) else how
    return Rewrite(f"structure: {first} {how}", site.replaced_by(term))
