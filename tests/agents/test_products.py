import numpy as np
import pytest

from agents.products import times


@pytest.mark.parametrize("inputs", [1, 3, 16, 50, 133])
@pytest.mark.parametrize("zero_share", [0, 0.8, 1])
def test_a_product_is_right_and_the_same_to_the_bit_in_a_batch_of_any_size(inputs, zero_share):
    rng = np.random.default_rng(inputs)
    weights = rng.standard_normal((7, inputs), np.float32) * (rng.random((7, inputs)) >= zero_share)
    columns = rng.standard_normal((inputs, 37), np.float32)
    whole = times(weights, columns)
    assert whole == pytest.approx(weights.astype(float) @ columns, abs=1e-4)
    for size in (1, 2, 9):
        assert np.array_equal(times(weights, columns[:, :size]), whole[:, :size])


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        times(np.ones((2, 3)), np.ones((4, 1)))
