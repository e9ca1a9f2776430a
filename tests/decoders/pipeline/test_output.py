import numpy as np
import pytest

from spikeloop.decoders.pipeline.kernels import is_finite
from spikeloop.decoders.pipeline.output import OutputSettings, make_stage
from spikeloop.decoders.pipeline.output_kernel import move_cursor
from spikeloop.decoders.pipeline.program import OUT_SIZE
from support import simulated_model


def track(stage, decoded_rows):
    pos, vel, rows = np.zeros(3), np.zeros(3), []
    for position, velocity in decoded_rows:
        decoded = np.zeros(OUT_SIZE)
        decoded[:2], decoded[3:5] = position, velocity
        move_cursor(stage, decoded, pos, vel)
        rows.append([pos[:2].copy(), vel[:2].copy()])
    return np.array(rows).swapaxes(0, 1)


def test_the_blend_is_equation_6_of_kao_et_al_with_this_bins_velocity():
    decoded = np.random.default_rng(0).normal(size=(50, 2, 2))
    expected = [np.zeros(2)]
    for position, velocity in decoded:
        expected.append(0.025 * position + 0.975 * (expected[-1] + 2 * velocity * 0.015))
    pos, vel = track(make_stage(simulated_model().motion, OutputSettings(gain=2)), decoded)
    np.testing.assert_allclose(pos, expected[1:])
    np.testing.assert_allclose(vel, 2 * decoded[:, 1])


@pytest.mark.parametrize("settings", [{}, {"max_speed": 3}, {"assist": 0.5, "assist_speed": 10}])
def test_each_step_is_the_velocity_that_is_sent_with_it(settings):
    motion = simulated_model().motion._replace(blend=1.0, smooth_ms=50)
    decoded = np.random.default_rng(0).normal(0, 10, (50, 2, 2))
    pos, vel = track(make_stage(motion, OutputSettings(**settings), [1, 2]), decoded)
    assert vel.all()
    np.testing.assert_allclose(pos, 0.015 * vel.cumsum(axis=0), atol=1e-12)


@pytest.mark.parametrize("exponent", [0.5, 2])
def test_the_nonlinear_gain_is_a_power_of_the_speed_and_keeps_the_direction(exponent):
    motion = simulated_model().motion._replace(peak_speed=100, exponent=exponent, gain=1.5)
    decoded = [([0, 0], [0.6 * speed, 0.8 * speed]) for speed in (0, 2, 50, 80)]
    speeds = 1.5 * 50 * (np.array([0, 2, 50, 80]) / 50) ** exponent
    _, vel = track(make_stage(motion, OutputSettings()), decoded)
    np.testing.assert_allclose(vel, np.outer(speeds, [0.6, 0.8]))


def test_the_speed_limit_keeps_the_direction_and_holds_the_position_too():
    stage = make_stage(simulated_model().motion, OutputSettings(max_speed=5))
    pos, vel = track(stage, [([3e6, 4e6], [300, 400])] * 10)
    np.testing.assert_allclose(vel, [[3, 4]] * 10)
    np.testing.assert_allclose(np.linalg.norm(np.diff(pos, axis=0), axis=1), 5 * 0.015)


def test_an_artefact_is_limited_even_with_no_limit_set():
    model = simulated_model()
    _, vel = track(make_stage(model.motion, OutputSettings()), [([0, 0], [1e9, 0])])
    assert vel[0, 0] == pytest.approx(2 * model.meta.peak_speed)


def test_the_cursor_slides_along_a_bound():
    stage = make_stage(simulated_model().motion, OutputSettings(low=[-1, -50], high=[1, 50]))
    pos, vel = track(stage, [([0, 0], [10, 10])] * 40)
    assert pos[:, 0].max() == pos[-1, 0] == 1
    assert vel[-1].tolist() == [0, 10]


def test_full_assist_goes_straight_to_the_target_whatever_is_decoded():
    stage = make_stage(simulated_model().motion, OutputSettings(assist=1, assist_speed=10), [6, 8])
    pos, vel = track(stage, [([-9, 9], [-30, 5])] * 300)
    np.testing.assert_allclose(vel[0], [6, 8])
    np.testing.assert_allclose(pos[-1], [6, 8], atol=1e-3)


def test_part_assist_mixes_the_two_velocities():
    stage = make_stage(
        simulated_model().motion, OutputSettings(assist=0.25, assist_speed=10), [100, 0]
    )
    assert track(stage, [([0, 0], [0, 4])])[1, 0] == pytest.approx([2.5, 3])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e200])
def test_the_guard_catches_what_cannot_be_sent(value):
    assert is_finite(np.ones(OUT_SIZE))
    assert not any(is_finite(np.where(np.arange(OUT_SIZE) == i, value, 0)) for i in range(OUT_SIZE))
