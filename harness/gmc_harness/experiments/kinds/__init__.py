"""The kinds of problem. docs/benchmarking.md describes them."""

FORMULA, CALL, STACK, RECURRENCE, FUNCTION = KINDS = (
    "formula", "call", "stack", "recurrence", "function",
)  # fmt: skip
