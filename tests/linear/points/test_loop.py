"""The loop that refines points."""

import pytest

from pymor_lsmm.linear.points.loop import fit_until_confirmed


@pytest.mark.parametrize(('needed', 'finest', 'expected'), [
    (1, 100, [1]), (4, 100, [1, 2, 4]), (100, 100, [1, 2, 4, 8]), (100, 2, [1, 2])])
def test_the_loop_ends_when_confirmed_or_out_of_rounds_or_out_of_finer_data(needed, finest, expected):
    fits = fit_until_confirmed(1, fit=lambda count: count, is_confirmed=lambda count: count >= needed,
                               refine=lambda count, _: 2 * count if count < finest else None, max_rounds=4)
    assert fits == expected
