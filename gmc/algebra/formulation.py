"""One way to compute a formula: a definition for each symbol that its outputs need."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gmc.algebra.terms import Chain, Factor, Origin, Symbol, Term, Terms, sources_of, symbols_in


class Guard(NamedTuple):
    """What shows whether the refined solution of S x = b can be trusted."""

    correction: Factor
    solution: Factor
    residual: Factor
    right_side: Factor
    # S b, which bounds the norm of S from below.
    probe: Factor


class Rewrite(NamedTuple):
    """New definitions that leave every value as it is, and their description for `explain`."""

    note: str
    changes: Mapping[Symbol, Terms]
    # Symbols whose accuracy rests on their exact form. Later rewrites only share their parts.
    sealed: frozenset[Symbol] = frozenset()
    guards: tuple[Guard, ...] = ()
    # Symbols that must be computed before they are used. Their definitions may still change.
    closed: frozenset[Symbol] = frozenset()


class Site(NamedTuple):
    """A term within the definition of `symbol`. A transposed site shows and takes transposes."""

    symbol: Symbol
    terms: Terms
    position: int
    is_transposed: bool = False

    @property
    def term(self) -> Term:
        term = self.terms[self.position]
        return term.transpose() if self.is_transposed else term

    def transposed(self) -> Site:
        return self._replace(is_transposed=not self.is_transposed)

    def replaced_by(self, *replacement: Term) -> dict[Symbol, Terms]:
        terms, position = self.terms, self.position
        if self.is_transposed:
            replacement = tuple(term.transpose() for term in replacement)
        return {self.symbol: (*terms[:position], *replacement, *terms[position + 1 :])}

    def spliced(self, start: int, end: int, middle: Term) -> Term:
        """The term with `middle` in place of its factors from `start` up to `end`."""
        coefficient, chain = self.term
        return Term(
            coefficient.times(middle.coefficient), chain[:start] + middle.chain + chain[end:]
        )


@dataclass(frozen=True)
class Formulation:
    """`order` lists the needed symbols, each after those that it uses."""

    outputs: tuple[Symbol, ...]
    order: tuple[Symbol, ...] = ()
    definitions: Mapping[Symbol, Terms] = field(default_factory=dict)
    sealed: frozenset[Symbol] = frozenset()
    guards: tuple[Guard, ...] = ()
    notes: tuple[str, ...] = ()
    closed: frozenset[Symbol] = frozenset()

    @classmethod
    def as_written(cls, outputs: tuple[Symbol, ...]) -> Formulation:
        return cls(outputs).after(Rewrite("", {}))

    def after(self, rewrite: Rewrite) -> Formulation:
        """Apply a rewrite. One that would define a symbol by itself changes nothing."""
        guards = tuple(dict.fromkeys(self.guards + rewrite.guards))
        roots = [*self.outputs, *(factor.symbol for guard in guards for factor in guard)]
        known = {**self.definitions, **rewrite.changes}
        order = _dependencies_first(roots, known)
        if order is None:
            return self
        definitions = {
            symbol: known.get(symbol, symbol.definition)
            for symbol in order
            if symbol.origin is Origin.DEFINITION
        }
        notes = tuple(dict.fromkeys((*self.notes, rewrite.note))) if rewrite.note else self.notes
        sealed, closed = self.sealed | rewrite.sealed, self.closed | rewrite.closed
        return Formulation(self.outputs, order, definitions, sealed, guards, notes, closed)

    def sites(self) -> Iterator[Site]:
        """Every term that a rewrite may reshape."""
        for symbol, terms in self.definitions.items():
            if symbol not in self.sealed:
                for position in range(len(terms)):
                    yield Site(symbol, terms, position)

    def chains(self) -> Iterator[Chain]:
        for terms in self.definitions.values():
            for term in terms:
                yield term.chain

    def multiplied(self) -> set[tuple[Symbol, bool]]:
        """Each symbol whose rows (False) or columns (True) a later product or solve combines."""
        found: set[tuple[Symbol, bool]] = set()
        for symbol in reversed(self.order):
            found.update((each, side) for each in sources_of(symbol) for side in (False, True))
            for _, chain in self.definitions.get(symbol, ()):
                mixes = [not factor.scales for factor in chain]
                for position, factor in enumerate(chain):
                    for side, others in enumerate((mixes[:position], mixes[position + 1 :])):
                        is_combined = any(others) or factor.inverted or (symbol, side) in found
                        if is_combined and factor.shape[side] > 1:
                            found.add((factor.symbol, side != factor.transposed))
        return found

    def expansion(self, factor: Factor) -> Terms:
        """The terms that `factor` stands for, with its inverse left out; none for an input."""
        symbol = factor.symbol
        is_opaque = symbol in self.sealed or symbol in self.closed or symbol.diagonal_only
        return factor.applied_to(() if is_opaque else self.definitions.get(symbol, ()))


def _dependencies_first(
    roots: list[Symbol], known: Mapping[Symbol, Terms]
) -> tuple[Symbol, ...] | None:
    """A depth-first order, or None on a cycle. Without recursion, as assignments may be many."""
    finished: dict[Symbol, None] = {}
    entered: set[Symbol] = set()
    pending = [(symbol, False) for symbol in reversed(roots)]
    while pending:
        symbol, is_leaving = pending.pop()
        if is_leaving or symbol.origin is Origin.INPUT:
            finished[symbol] = None
        elif symbol not in finished:
            if symbol in entered:
                return None
            entered.add(symbol)
            terms = known.get(symbol, symbol.definition)
            used = sources_of(symbol) or symbols_in(terms)
            pending.append((symbol, True))
            pending += [(other, False) for other in reversed(used)]
    return tuple(finished)
