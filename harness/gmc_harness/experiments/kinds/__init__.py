"""The kinds of problem. docs/benchmarking.md describes them."""

FORMULA, STRUCTURED = "formula", "structured"
# These have each of their cases at several orders.
CALL, STACK, RECURRENCE, FUNCTION = BY_ORDER = "call", "stack", "recurrence", "function"
