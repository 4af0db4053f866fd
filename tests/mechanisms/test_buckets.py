import numpy as np
import pytest

from flower_cp.mechanisms.buckets import POLYNOMIALS, HadamardBuckets, RademacherBuckets
from flower_cp.mechanisms.public import Bijection


def all_buckets(buckets, size, groups):
    group, item = np.indices((groups, size)).reshape(2, -1)
    return buckets(item, group).reshape(groups, size)


@pytest.mark.parametrize("degree", range(1, 27))
def test_the_polynomials_are_irreducible(degree):
    polynomial = POLYNOMIALS[degree - 1]
    assert polynomial.bit_length() == degree + 1
    for length in range(2, degree // 2 + 2):
        divisors = np.arange(1 << (length - 1), 1 << length)
        remainders = np.full(len(divisors), polynomial)
        for top in range(degree, length - 2, -1):
            remainders ^= (remainders >> top) * (divisors << (top - length + 1))
        assert remainders.all()


@pytest.mark.parametrize("bits", range(1, 17))
def test_the_bijection_is_one(bits):
    values = np.arange(1 << bits)
    assert np.array_equal(np.sort(Bijection(3, "columns", bits)(values)), values)


def test_consecutive_ids_do_not_form_a_subspace():
    positions = Bijection(3, "columns", 20)(np.arange(32))
    # A subspace or its shift has 32 differences, and random points about 497.
    assert len(np.unique(positions[:, None] ^ positions)) > 400


@pytest.mark.parametrize("bits", range(1, 7))
def test_two_items_share_a_bucket_equally_often_over_a_period(bits):
    table = all_buckets(HadamardBuckets(3, 6, 64, bits, False, 0), 64, 64)
    shared = (table[:, :, None] == table[:, None, :]).sum(axis=0)
    assert set(shared[~np.eye(64, dtype=bool)]) == {64 >> bits}
    assert not table[-1].any()


def test_a_recursive_bucket_is_a_block_and_a_sign():
    table = all_buckets(HadamardBuckets(3, 6, 16, 3, True, 0), 64, 16)
    blocks = table >> 1
    assert (blocks == blocks[0]).all()
    signs = 1 - 2 * (table[:, blocks[0] == 2] & 1)
    assert np.array_equal(signs.T @ signs, 16 * np.eye(16))


def test_each_band_hashes_apart():
    buckets = HadamardBuckets(3, 16, 256, 1, False, 8)
    first, second, ninth = (buckets.positions(np.arange(1000), g) for g in (0, 1, 8))
    assert np.array_equal(first, ninth)
    assert (first == second).sum() <= 1


def test_rademacher_signs_are_uncorrelated():
    signs = 1.0 - 2 * all_buckets(RademacherBuckets(3), 2000, 200)
    products = (signs @ signs.T)[np.triu_indices(200, 1)] / np.sqrt(2000)
    # 19,900 standard normal values: their deviation is good to 0.005.
    assert abs(products.std() - 1) < 0.02
    assert np.abs(products).max() < 5.5
