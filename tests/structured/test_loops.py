"""The engine's loops check their own arguments."""

import numpy as np
import pytest

from gmc.engine import native

pytestmark = pytest.mark.skipif(native is None, reason="the engine is not built")


def calls():
    def band(width=1):
        return np.ones((2 * width + 1, 4)), 4, 4, width, width

    def square():
        return np.ones((4, 4))

    lines = np.ones(4), np.arange(4), np.arange(5), 4
    packed, swaps = np.ones((4, 4), order="F"), np.arange(4, dtype=np.int32)
    return {
        "dense_widths": (square(),),
        "dense_to_band": (*band(), square()),
        "band_to_dense": (*band(), square()),
        "band_times_dense": (*band(), square(), square()),
        "band_times_band": (*band(), *band(), *band(2)),
        "band_cholesky": (packed, 0),
        "band_lu": (packed, 2, swaps),
        "band_substitute": (packed, 2, False, True, square()),
        "band_eliminate": (packed, 2, swaps, False, square()),
        "sparse_widths": lines,
        "sparse_to_band": (*lines, *band()),
        "sparse_times_sparse": (*lines, *lines, True, square()),
        "sparse_substitute": (*lines, np.ones(4), True, False, square()),
    }


def faults(name, argument):
    yield None
    if isinstance(argument, np.ndarray):
        yield argument.astype(np.int8)
        yield argument[None, None]
        if argument.dtype.kind == "i" and name != "band_lu":
            yield argument + 4
            yield argument - 4
        if name not in ("dense_widths", "band_cholesky", "sparse_widths"):
            yield argument[:-1]
    else:
        yield -1
        yield 2**62


@pytest.mark.parametrize("name", calls())
def test_an_argument_that_does_not_fit_is_refused(name):
    loop, arguments = getattr(native, name), calls()[name]
    loop(*calls()[name])
    wrong = [arguments[:-1], (*arguments, 0)]
    for at, argument in enumerate(arguments):
        wrong += [(*arguments[:at], bad, *arguments[at + 1 :]) for bad in faults(name, argument)]
    for each in wrong:
        with pytest.raises(ValueError, match=r"do not fit|out of range"):
            loop(*each)
