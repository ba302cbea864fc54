import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymor_lsmm.nonlinear.polynomial.signals import InputRange, fitted_signals, validation_signals
from pymor_lsmm.nonlinear.polynomial.waveforms import Scales

INPUTS = InputRange(np.array([0.0, -3]), np.array([300.0, 1]), np.zeros(2), False, True)
ONE = InputRange(np.array([0.0]), np.array([2.0]), np.zeros(1), False, True)


def scales(low=0, resonances=(), speed=1):
    return Scales(low * speed, 10 * speed, 0.01 * speed, speed * np.array(resonances, dtype=complex))


@pytest.mark.slow
@given(st.sampled_from([0, 0.1, 8]), st.sampled_from([(), (-0.2 + 9j, -0.5 + 3j)]), st.sampled_from([1e-6, 1, 1e9]))
def test_signals_span_the_range_and_stay_in_it(low, resonances, speed):
    arguments = scales(low, resonances, speed), INPUTS, 12
    for signals in (fitted_signals(*arguments), validation_signals(*arguments)):
        U = (np.hstack([signal(signal.t) for signal in signals]).T - INPUTS.middle) / INPUTS.half
        assert np.abs(U).max() < 1.01
        assert (np.abs(U).max(axis=0) > 0.95).all()


@pytest.mark.parametrize('level', [0, 2])
def test_a_band_from_zero_holds_the_ends_until_the_slowest_mode_settles(level):
    held = [np.diff(signal.t)[signal(signal.t[1:])[0] == level].sum() for signal in fitted_signals(scales(), ONE, 12)]
    assert max(held) >= 4 / 0.01


@pytest.mark.parametrize(('frequency', 'duration'), [(3, 4 / 0.05), (7, 4 / 0.3), (0.5, 2 * np.pi / 0.5)])
def test_each_resonance_and_the_low_edge_get_a_lasting_tone_of_full_amplitude(frequency, duration):
    def amplitude(signal):
        t = np.linspace(0, duration, 2000)
        return 2 * abs(np.mean((signal(t)[0] - 1) * np.exp(1j * frequency * t))) * (signal.t[-1] >= duration)

    assert max(map(amplitude, fitted_signals(scales(0.5, (-0.05 + 3j, -0.3 + 7j)), ONE, 24))) > 0.95
