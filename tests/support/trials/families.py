"""Each family makes a `Verdict` of a seed and gmc's options, or None if it cannot judge."""

from support.trials import extremes, solves
from support.trials.cancelling import CancellingMaker, LargeMaker, PairMaker
from support.trials.judging import judged
from support.trials.structures import AwkwardMaker, StructuredMaker, structure_at_any_size


def _formulas(make, **settings):
    return lambda seed, **options: judged(make(seed), **settings, **options)


def _structured(make, **settings):
    def trial(seed, **options):
        with structure_at_any_size():
            cost = "time" if seed % 12 < 4 else "flops"
            return judged(make(seed), **{"cost": cost} | settings | options)

    return trial


FAMILIES = {
    "cancelling": _formulas(CancellingMaker),
    "pairs": _formulas(PairMaker),
    "large": _formulas(LargeMaker, is_small=False),
    "long": _formulas(extremes.LongMaker, is_small=False),
    "range": _formulas(extremes.RangeMaker),
    "structured": _structured(StructuredMaker),
    "structured-awkward": _structured(AwkwardMaker),
    "jit-structured": _structured(AwkwardMaker, jit=True, cost="flops"),
    "solves": solves.solve,
    "singular": solves.singular,
    "jit-cancelling": _formulas(CancellingMaker, jit=True),
    "jit-pairs": _formulas(PairMaker, jit=True),
    "jit-range": _formulas(extremes.RangeMaker, jit=True),
    "jit-not-finite": extremes.not_finite,
    "jit-solves": solves.jitted_solve,
    "jit-singular": solves.jitted_singular,
}
