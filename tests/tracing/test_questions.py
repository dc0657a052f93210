"""The engine's questions about arrays have NumPy's answers, in every layout."""

import numpy as np
import pytest

from gmc.execution.shortcuts import are_finite, bytes_of, form_of, has_bytes, has_form

VIEWS = [
    *(lambda a: a, lambda a: a.T, lambda a: a[::2, 1:], lambda a: a.T[::-1, ::3]),
    *(lambda a: a[3], lambda a: a[:, 2], lambda a: a[:, 2:3], lambda a: a.reshape(2, 3, 7)),
]


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("view", VIEWS)
def test_a_change_of_any_entry_is_seen(view, dtype):
    array = view(np.arange(42).reshape(6, 7).astype(dtype) * np.finfo(dtype).max.item() ** 0.9)
    before = bytes_of(array)
    for place in np.ndindex(array.shape):
        assert are_finite(1.0, array) and has_bytes(array, before)
        kept = array[place]
        for flaw in (np.nan, -np.inf, *[complex(0, np.inf)] * (array.dtype.kind == "c")):
            array[place] = flaw
            assert not are_finite(1.0, array) and not has_bytes(array, before)
            assert not are_finite(array[place])
        array[place] = kept


def test_a_form_is_the_type_the_shape_and_the_strides():
    for view in VIEWS:
        array = view(np.ones((6, 7)))
        expected = array.dtype, form_of(array)
        assert [has_form(each(np.zeros((6, 7))), *expected) for each in VIEWS] == [
            each is view for each in VIEWS
        ]
        others = view(np.ones((6, 7), ">f8")), array.view("i8"), np.ma.array(array), None
        assert not any(has_form(each, *expected) for each in others)
