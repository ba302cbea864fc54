"""The conversions between the two kinds of time, and the error that says why a norm is infinite."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymor_lsmm.linear.points.weights import unit_weights
from pymor_lsmm.linear.response.axis import Axis, NoNormError, time_domain, without_stable_option


@settings(max_examples=25, derandomize=True, deadline=None)
@given(angle=st.floats(1e-3, 3), sampling_time=st.floats(1e-9, 1e3))
def test_a_frequency_in_discrete_time_is_the_same_in_all_its_forms(angle, sampling_time):
    time = time_domain(sampling_time)
    w = np.array([time.half_plane_frequency(angle / sampling_time)])
    z = np.exp([1j * angle])
    assert time.points(w) == pytest.approx(z)
    assert time.from_half_plane(1j * w) == pytest.approx(z)
    assert time.offsets(1j * w) == pytest.approx(z - 1)
    assert time.to_half_plane(z) == pytest.approx(1j * w)
    assert time.rad_per_s(z) == pytest.approx(angle / sampling_time)


def test_the_advice_to_keep_poles_survives_a_pickle_and_can_be_left_out():
    error = pickle.loads(pickle.dumps(Axis.of(None, unit_weights, 0).not_stable(2.0)))
    assert error.pole == 2
    assert 'stable=False' in str(error)
    with pytest.raises(NoNormError, match=r'its pole 2 .* axis\. Pass band='), without_stable_option():
        raise error


@pytest.mark.parametrize('sampling_time', [0, 0.1])
def test_models_and_frequencies_go_to_the_half_plane_and_back(sampling_time):
    time = time_domain(sampling_time)
    random = np.random.default_rng(0)
    F, G, H, D = (random.normal(size=shape) for shape in [(3, 3), (3, 2), (1, 3), (1, 2)])
    offset = time.offsets(np.array(0.7j))
    mapped_F, mapped_G, mapped_H, mapped_D = time.model_to_half_plane(F, G, H, D)
    value = H @ np.linalg.solve(offset * np.eye(3) - F, G) + D
    assert mapped_H @ np.linalg.solve(0.7j * np.eye(3) - mapped_F, mapped_G) + mapped_D == pytest.approx(value)
    assert np.hstack(time.pair_from_half_plane(mapped_F, mapped_G)) == pytest.approx(np.hstack([F, G]))
    assert time.images(offset) == pytest.approx(0.7j)
    assert time.physical_frequency(time.half_plane_frequency(3)) == pytest.approx(3)
    slope = (time.offsets(np.array(0.7j + 1e-7j)) - offset) / 1e-7
    assert slope == pytest.approx(time.stretch(offset) * time.boundary_direction(offset), rel=1e-5)
