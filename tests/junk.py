"""Arguments gone wrong, for the tests of the bindings."""

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

JUNK = arrays.arrays(
    st.sampled_from([np.float64, np.float32, np.int64, np.uint8, bool]),
    arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4),
) | st.sampled_from([None, "text", -1, 0, 2**31, 2**70, np.array(["a"]), [[1], [2, 3]]])
EXTREMES = {
    "f": [np.nan, np.inf, -np.inf, 0, -1, 1e308, 5e-324],
    "i": [-(2**63), -1, 0, 1, 2**31 - 1, 2**63 - 1],
}


@st.composite
def spoilt(draw, value):
    """A valid argument with one entry or one axis wrong, or something else altogether."""
    if isinstance(value, list) and value and draw(st.booleans()):
        return [draw(spoilt(value[0])), *value[1:]]
    if not isinstance(value, np.ndarray) or not value.size:
        return draw(JUNK)
    fault = draw(st.sampled_from(["entry", "axis", "junk"]))
    if fault == "entry" and value.dtype.kind in EXTREMES:
        value = value.copy()
        value.flat[draw(st.integers(0, value.size - 1))] = draw(
            st.sampled_from(EXTREMES[value.dtype.kind])
        )
        return value
    if fault == "axis":
        axis = draw(st.integers(0, value.ndim - 1))
        size = value.shape[axis]
        return value.take(range(draw(st.sampled_from([0, size - 1, size + 1]))), axis, mode="wrap")
    return draw(JUNK)


def other_layouts(value):
    """The same values: in Fortran's order, strided backwards, byte-swapped and unaligned."""
    unaligned = np.empty(value.nbytes + 1, np.uint8)[1:].view(value.dtype).reshape(value.shape)
    unaligned[...] = value
    backwards = np.repeat(value[::-1], 2, axis=0)[::-2]
    return [
        np.asfortranarray(value),
        backwards,
        value.astype(value.dtype.newbyteorder()),
        unaligned,
    ]
