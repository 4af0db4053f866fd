import os
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import flower_cp as cp
from flower_cp.mechanisms import entropy


@pytest.mark.parametrize("build", [cp.OneBitCP, cp.SymmetricCP, cp.MultiBitCP])
def test_noise_comes_from_the_operating_system_alone(build, monkeypatch):
    mechanism, items = build(100, 1.0, seed=1), np.arange(1000) % 100

    def symbols():
        return mechanism.privatize(items).symbols.tobytes()

    assert symbols() != symbols()
    monkeypatch.setattr(os, "urandom", lambda n: np.random.default_rng(0).bytes(n))
    assert symbols() == symbols()


def test_the_public_seed_has_no_part_in_the_noise():
    nobody = np.full(1000, -1)
    first, second = (
        cp.MultiBitCP(100, 2.0, seed=seed).privatize(
            nobody, rng=np.random.default_rng(0)
        )
        for seed in (1, 2)
    )
    assert np.array_equal(first.symbols, second.symbols)
    assert np.array_equal(first.groups, second.groups)


def test_a_bare_seed_is_not_taken_for_a_generator():
    with pytest.raises(ValueError, match="rng"):
        cp.OneBitCP(4, 1.0).privatize([1, 2], rng=7)


def test_random_below_is_uniform():
    draws = entropy.random_below(7, 70_000, np.random.default_rng(0))
    assert stats.chisquare(np.bincount(draws, minlength=7)).pvalue > 1e-3


@pytest.mark.parametrize("key_values", [None, 3], ids=["whole words", "many ties"])
def test_every_order_is_equally_likely(key_values, monkeypatch):
    if key_values:
        monkeypatch.setattr(
            entropy,
            "random_words",
            lambda count, rng: rng.integers(0, key_values, count, dtype=np.uint64),
        )
    rng = np.random.default_rng(0)
    orders = Counter(tuple(entropy.random_order(4, rng)) for _ in range(4800))
    assert len(orders) == 24
    assert stats.chisquare(list(orders.values())).pvalue > 1e-3


@pytest.mark.parametrize("count", [0, 1, 2, 1024, 1025])
def test_an_order_is_a_permutation(count):
    assert np.array_equal(np.sort(entropy.random_order(count, None)), np.arange(count))
