"""The largest input that gmc accepts. docs/language.md lists the same figures."""

from gmc.errors import LimitError

FORMULA_BYTES = 256 * 1024
CSV_BYTES = 256 * 2**20
NESTING = 64
OPERAND_USES = 10_000
ASSIGNMENTS = 1000
CHAIN_FACTORS = 200
# Planning a chain is cubic in its length, so many long chains are limited together.
CHAIN_SPLITS = 4_000_000
# Far below the range of a 32-bit BLAS integer, which also has to hold workspace sizes.
DIMENSION = 10_000_000
NAME_LENGTH = 200


def require_within(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise LimitError(f"{what} exceeds the limit of {limit:,}.")
