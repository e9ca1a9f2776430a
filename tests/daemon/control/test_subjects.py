"""Nothing of one subject's is restored, loaded or pooled for another."""

import signal

import pytest

from spikeloop import api
from spikeloop.protocol.client import Refused
from support import eventually, first_command, refusal_of, result_of, simulated_model

SOURCE = 'state = "rig.state"\nautostart = true\n[[source]]\ndriver = "simulator"\nchannels = 32\n'
pytestmark = pytest.mark.slow


def config(subject, more=""):
    return f'{more}{SOURCE}[subject]\nid = "{subject}"\nspecies = "Macaca mulatta"\n'


def own_things(status):
    model = status["model"] and status["model"]["id"]
    return status["subject"], model, status["output"]["gain"], status["masked"]


@pytest.fixture
def model(tmp_path):
    made = simulated_model("kalman", 32).with_meta(subject="Jenkins")
    made.save(tmp_path / "jenkins.model")
    return made


def test_a_switch_keeps_each_subjects_own_and_outlasts_a_crash(daemon, model, tmp_path):
    jenkins = "Jenkins", model.id, 1.5, [3]
    live = daemon(config("Jenkins", 'model = "jenkins.model"\n'))
    ctl = "ctl", "--endpoint", live.ready["control"]
    with live.client() as client:
        client.set(gain=1.5)
        client.mask([3])
        assert result_of(*ctl, "subject", "Larry", "--sex", "m") == {
            "subject": "Larry",
            "model": None,
        }
        assert own_things(client.status()) == ("Larry", None, 1, [])
        assert first_command(client, lambda command: command.run == client.status()["run"]).paused
        assert "is Jenkins's, but the subject is Larry" in refusal_of(
            *ctl, "load", tmp_path / "jenkins.model"
        )
        live.process.send_signal(signal.SIGHUP)
        eventually(lambda: any(entry["event"] == "reloaded" for entry in live.logs()))
        assert client.status()["model"] is None

        client.set_subject("jenkins")
        status = client.status()
        assert own_things(status) == jenkins and status["paused"]
        client.set_subject("Jenkins")
        assert client.status()["run"] == status["run"]
        client.set_subject("Larry")
        client.load(model.file, any_subject=True)
        eventually(lambda: (tmp_path / "rig.Larry.state").exists())
    live.kill()

    live = daemon(config("Jenkins", 'model = "jenkins.model"\n'))
    with live.client() as client:
        status = client.status()
    assert own_things(status) == ("Larry", model.id, 1, [])
    assert status["subjects"] == ["Jenkins", "Larry"]
    live.stop()
    assert "_Larry_" in live.session.name
    assert api.read(live.session)._source.info.subject == {"id": "Larry", "sex": "M"}

    with daemon(config("Nike")).client() as client:  # an edit of the config outranks the switch
        assert own_things(client.status()) == ("Nike", None, 1, [])


def test_a_state_with_no_subject_is_left_for_the_rig_with_none(daemon, model):
    live = daemon(SOURCE)
    with live.client() as client:
        client.load(model.file)
    live.stop()
    live = daemon(config("Larry"))
    with live.client() as client:
        assert client.status()["model"] is None
        assert any("rename it" in entry["event"] for entry in live.logs())
        client.set_subject("none")
        assert own_things(client.status()) == (None, model.id, 1, [])
        for subject, details in (("../x", {}), ("", {}), ("a", {"age": "9"}), ("a", {"hat": "x"})):
            with pytest.raises(Refused, match="bad request"):
                client.set_subject(subject, **details)
        for text in ("  ", "x" * 501):
            with pytest.raises(Refused):
                client.note(text)
