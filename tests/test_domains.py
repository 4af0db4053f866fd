import numpy as np
import pytest

import flower_cp as cp


def test_integers_outside_the_range_are_no_item():
    domain = cp.Integers(10)
    assert domain.encode([0, 9, 10, -1, -10]).tolist() == [0, 9, -1, -1, -1]
    assert domain.encode(np.array([2**64 - 1, 3], np.uint64)).tolist() == [-1, 3]
    assert domain.encode(["3", "03", " 3", 3.0, 3.5]).tolist() == [3, -1, -1, 3, -1]


def test_encoding_leaves_the_callers_array_alone():
    items = np.array([1, 99])
    cp.Integers(10).encode(items)
    assert items.tolist() == [1, 99]


def test_a_vocabulary_compares_text_in_nfc():
    domain = cp.Vocabulary(["e\u0301", "b", "7"])
    columns = domain.encode(["é", "e\u0301", b"b", 7, "B", "", None])
    assert columns.tolist() == [0, 0, 1, 2, -1, -1, -1]
    assert domain.labels(np.array([2, 0])).tolist() == ["7", "é"]


def test_a_fingerprint_tells_lists_apart():
    lists = (["a", "b"], ["b", "a"], ["ab"], ["a", "bc"], ["ab", "c"])
    assert len({cp.Vocabulary(items).fingerprint for items in lists}) == len(lists)
    assert cp.Vocabulary({"b", "a"}).fingerprint == cp.Vocabulary(lists[0]).fingerprint


@pytest.mark.parametrize(
    "items",
    [
        "abc",
        [],
        ["a", "a"],
        ["é", "e\u0301"],
        ["a", ""],
        [1],
        ["\ud800"],
        ["a" * 5000],
        5,
    ],
)
def test_a_bad_vocabulary_is_refused(items):
    with pytest.raises(ValueError, match="vocabulary"):
        cp.Vocabulary(items)


@pytest.mark.parametrize("size", [0, 2**26 + 1, 1.5, True, "9"])
def test_a_bad_size_is_refused(size):
    with pytest.raises(ValueError, match="domain_size"):
        cp.Integers(size)


def test_a_node_hashes_text_without_the_candidates():
    server = cp.HashedText(["a", "é", "a"])
    digests = cp.HashedText().encode(["a", "e\u0301", "other", None])
    assert digests[:2].tolist() == server.digests.tolist()
    assert digests[2] >= 0 > digests[3]
    assert server.locate(["é", "other"]).tolist() == [1, -1]
