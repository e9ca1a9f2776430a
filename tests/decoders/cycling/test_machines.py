"""Every transition of both state machines, driven by made-up evidence."""

import math

import numpy as np
import pytest

from spikeloop.decoders.cycling import machine
from spikeloop.decoders.cycling.features import (
    ALIGNMENT,
    INITIAL,
    MOMENTUM,
    MOVING,
    as_arrays,
    gaussian,
)
from spikeloop.decoders.cycling.options import EARLY, EXIT, INIT, STEADY, STOP
from spikeloop.decoders.cycling.speed import advance as advance_speed
from spikeloop.decoders.pipeline.program import OUT_SIZE, P_MOVE, STATE, VELOCITY
from support.pedalling import altered, model_of

# The means of unit Gaussians, so that Mahalanobis distance is plain distance.
FORWARD, BACKWARD, STILL = (10, 0), (0, 10), (0, 0)
AHEAD, BEHIND = (3, 0, 0), (-3, 0, 0)
OUTLIER = (0, 11, 0)
HIGH, UNSURE, LOW = 0.91, 0.5, 0.09


class Machine:
    def __init__(self, decoder, advance, means=(FORWARD, BACKWARD, STILL), **rules):
        self._program = altered(
            model_of(decoder),
            momenta=np.array([gaussian(np.array(m), np.eye(2)) for m in means]),
            initials=np.array([gaussian(np.array(m), np.eye(3)) for m in (AHEAD, BEHIND)]),
            forward_speed=np.array([2.0]),
            backward_speed=np.array([1.6]),
            **as_arrays(**rules),
        ).program()
        self._advance, self.out = advance, np.zeros(OUT_SIZE)

    def run(self, ms, p_move=HIGH, momentum=STILL, initial=AHEAD, turning_hz=1.5):
        """The state after this long. `velocities` has the output of each millisecond."""
        evidence = np.zeros(INITIAL + 3)
        evidence[MOVING], evidence[INITIAL:] = p_move, initial
        evidence[MOMENTUM:ALIGNMENT] = momentum
        evidence[ALIGNMENT : ALIGNMENT + 2] = np.divide(
            momentum, np.tan(math.tau * turning_hz / 1e3)
        )
        self.velocities = []
        for _ in range(ms):
            self._advance(*self._program.addresses[1:], evidence, self.out)
            self.velocities.append(self.out[VELOCITY])
        self.velocity = self.velocities[-1]
        return self.out[STATE]

    def reach(self, state):
        """Just entered, by the usual path."""
        self.run({STOP: 1, INIT: 1, EARLY: 176}.get(state, 376), HIGH if state else LOW, FORWARD)
        assert (self.run(1, LOW) if state == EXIT else self.out[STATE]) == state
        return self


@pytest.fixture
def plain():
    return Machine("cycling", machine.advance)


@pytest.fixture
def speed():
    return Machine("cycling-speed", advance_speed)


@pytest.fixture(params=["plain", "speed"])
def either(request):
    return request.getfixturevalue(request.param)


def test_stop_leads_to_init_only_above_the_threshold(either):
    assert either.run(1000, 0.9, FORWARD) == STOP
    assert not any(either.velocities)
    assert either.out[P_MOVE] == 0.9
    assert either.run(1, HIGH) == INIT


def test_init_falls_back_to_stop_without_having_moved(either):
    assert either.reach(INIT).run(174, 0.1, FORWARD) == INIT
    assert not any(either.velocities)
    assert (either.run(1, LOW, FORWARD), either.velocity) == (STOP, 0)


@pytest.mark.parametrize(("initial", "sign"), [(AHEAD, 1), (BEHIND, -1)])
def test_init_leads_to_early_after_175_ms_in_the_initial_direction(either, initial, sign):
    assert either.reach(INIT).run(174, UNSURE) == INIT
    assert either.run(1, UNSURE, initial=initial) == EARLY
    assert sign * either.velocity > 1


def test_early_keeps_its_direction_and_leads_to_steady_after_200_ms(either):
    assert either.reach(EARLY).run(199, UNSURE, BACKWARD, BEHIND) == EARLY
    assert min(either.velocities) > 0
    assert either.run(1, UNSURE, BACKWARD) == STEADY
    assert either.run(2000, UNSURE, BACKWARD) == STEADY
    assert either.velocity < -1


def test_evidence_that_is_not_a_number_comes_out_as_a_fault(either):
    either.run(1, LOW, (math.nan, 0))
    assert math.isnan(either.velocity)


@pytest.mark.parametrize("state", [EARLY, STEADY])
def test_movement_goes_straight_to_stop(plain, state):
    assert plain.reach(state).run(5, 0.1, FORWARD) == state
    assert (plain.run(1, LOW, FORWARD), plain.velocity) == (STOP, 0)


def test_an_unsure_direction_is_slower_by_the_papers_formula(plain):
    plain.reach(INIT).run(175, initial=(-0.1, 0, 0))
    forward, backward = math.exp(-(3.1**2) / 2), math.exp(-(2.9**2) / 2)
    assert plain.velocity == pytest.approx(-1.6 * abs(2 * forward / (forward + backward) - 1))


@pytest.mark.parametrize("sign", [1, -1])
def test_init_waits_for_the_odds_but_no_longer_than_early_lasts(sign):
    sure, unsure = (sign * 0.51, 0, 0), (sign * 0.49, 0, 0)  # the log odds are 6 times these
    early, late = (Machine("cycling", machine.advance, initial_log_odds=3) for _ in range(2))
    assert early.reach(INIT).run(174, initial=sure) == INIT
    assert early.run(50, initial=unsure) == INIT
    assert not any(early.velocities)
    assert early.run(1, initial=sure) == EARLY
    assert sign * early.velocity > 1
    assert late.reach(INIT).run(374, initial=unsure) == INIT
    assert late.run(1, initial=unsure) == EARLY


@pytest.mark.parametrize(("momentum", "velocity"), [(BACKWARD, -1.6), (STILL, 0)])
def test_an_initial_outlier_defers_to_the_angular_momenta(plain, momentum, velocity):
    assert plain.reach(INIT).run(175, momentum=momentum, initial=OUTLIER) == EARLY
    assert plain.velocity == pytest.approx(velocity)


@pytest.mark.parametrize(("momentum", "velocity"), [(2.99, 0), (3.01, 2), (1e6, 2)])
def test_steady_stands_still_within_distance_3_of_rest(plain, momentum, velocity):
    assert plain.reach(STEADY).run(501, momentum=(momentum, 0)) == STEADY
    assert plain.velocity == pytest.approx(velocity, rel=1e-6, abs=0)


def test_the_average_reaches_back_500_ms_and_never_before_early(plain):
    plain.reach(STEADY).run(300, momentum=BACKWARD)
    plain.run(1, LOW)
    plain.reach(EARLY).run(1200, momentum=BACKWARD)
    raw = np.r_[np.full(200, 2.0), np.full(1001, -1.6)]
    expected = [raw[max(t - 500, 0) : t + 1].mean() for t in range(1, 1201)]
    np.testing.assert_allclose(plain.velocities, expected, atol=1e-6)


def test_init_waits_for_a_confident_direction(speed):
    assert speed.reach(INIT).run(2000, initial=(3, 4.01, 0)) == INIT
    assert not any(speed.velocities)
    assert speed.run(1, initial=(3, 3.99, 0)) == EARLY


def test_init_skips_to_steady_if_only_the_rotation_is_clear(speed):
    assert speed.reach(INIT).run(374, momentum=BACKWARD, initial=OUTLIER) == INIT
    assert (speed.run(1, momentum=BACKWARD, initial=OUTLIER), speed.velocity) == (STEADY, -1.5)


@pytest.mark.parametrize("state", [EARLY, STEADY])
def test_exit_needs_both_a_low_p_move_and_stationary_momenta(speed, state):
    assert speed.reach(state).run(5, LOW, (4.01, 0)) == state
    assert speed.run(5, UNSURE, STILL) == state
    assert (speed.run(1, LOW, (3.99, 0)), speed.velocity) == (EXIT, 0)


@pytest.mark.parametrize(("p_move", "momentum"), [(LOW, STILL), (HIGH, STILL), (UNSURE, FORWARD)])
def test_exit_leads_to_stop_after_300_ms(speed, p_move, momentum):
    assert speed.reach(EXIT).run(299, p_move, momentum) == EXIT
    assert not any(speed.velocities)
    assert speed.run(1, p_move, momentum) == STOP


def test_movement_resumes_from_exit_with_the_speed_filter_reset(speed):
    speed.reach(STEADY).run(2000, momentum=FORWARD, turning_hz=3)
    assert speed.velocity > 2.9
    assert speed.run(100, LOW) == EXIT
    assert (speed.run(1, HIGH, BACKWARD, turning_hz=3), speed.velocity) == (STEADY, -1.5)


@pytest.mark.parametrize(
    ("momentum", "sign"), [((0, 6.01), -1), ((0, 5.99), 1), ((0, 14.01), 1), ((5, 5.1), 1)]
)
def test_a_new_direction_must_be_near_its_own_distribution(speed, momentum, sign):
    speed.reach(STEADY).run(1, momentum=momentum)
    assert np.sign(speed.velocity) == sign


def test_a_new_direction_must_be_far_from_the_other():
    speed = Machine("cycling-speed", advance_speed, (FORWARD, (10, 5), STILL)).reach(STEADY)
    speed.run(1, momentum=(10, 5.99))
    assert speed.velocity > 0
    speed.run(1, momentum=(10, 6.01))
    assert speed.velocity < 0


def test_speed_follows_the_rotation_with_a_time_constant_of_500_ms(speed):
    speed.reach(STEADY).run(500, momentum=FORWARD, turning_hz=2.5)
    assert speed.velocity == pytest.approx(2.5 - math.exp(-1))


@pytest.mark.parametrize(("turning_hz", "limit"), [(0.1, 0.5), (9, 3.5)])
def test_speed_saturates(speed, turning_hz, limit):
    speed.reach(STEADY).run(2000, momentum=FORWARD, turning_hz=turning_hz)
    assert speed.velocity == limit
