"""Long vectors that are cheap to touch for the first time and to read at random."""

import numpy as np
from numpy.typing import NDArray

_HUGE_PAGE = 2**21


def long_vector(size: int) -> NDArray[np.float32]:
    """Return ``size`` uninitialised values, on whole huge pages if they fill one.

    numpy asks for huge pages, but gets them only for the aligned part of an array.
    Faults and address misses on small pages can cost more than a transform.
    """
    page = _HUGE_PAGE // 4
    if size < page:
        return np.empty(size, dtype=np.float32)
    block = np.empty((-(-size // page) + 1) * page, dtype=np.float32)
    first = -block.ctypes.data % _HUGE_PAGE // 4
    return block[first : first + size]
