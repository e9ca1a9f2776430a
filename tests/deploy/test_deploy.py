import json
import os
import re
import subprocess
import sys

import pytest

from spikeloop.daemon.config import load_config
from spikeloop.deploy.doctor import check_machine
from spikeloop.deploy.installer import act_as_service
from support import FREE_PORTS, ROOT, SPIKELOOP, refusal_of, result_of, simulator_config, spikeloop

UNIT = "etc/systemd/system/spikeloop.service"


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    result_of("install", "--root", root, umask=0o077)
    return root


def test_the_services_user_can_read_what_is_installed_whatever_the_umask(staged):
    for path in staged.rglob("*"):
        assert path.stat().st_mode & 0o777 == (0o755 if path.is_dir() else 0o644), path


def test_doctor_looks_for_the_installed_configs_sessions_where_the_service_does(
    staged, monkeypatch
):
    monkeypatch.setattr(os, "environ", {})
    config = staged / "etc/spikeloop/spikeloop.toml"
    act_as_service(config.with_name("other.toml"), staged)
    assert load_config(config).record.directory == config.with_name("sessions")
    act_as_service(config, staged)
    assert load_config(config).record.directory == staged / "var/lib/spikeloop/sessions"


def test_systemd_accepts_the_unit_and_finds_it_hardened(staged, needs):
    needs("systemd-analyze")
    assert sys.executable in (staged / UNIT).read_text()
    subprocess.run(
        ["systemd-analyze", "verify", "--recursive-errors=no", staged / UNIT], check=True
    )
    security = ["systemd-analyze", "security", "--offline=true", "--threshold=30", staged / UNIT]
    subprocess.run(security, check=True, capture_output=True)


def test_installing_again_keeps_what_the_lab_changed(tmp_path):
    result_of("install", "--root", tmp_path)
    config = tmp_path / "etc/spikeloop/spikeloop.toml"
    config.write_text("ours")
    (tmp_path / UNIT).write_text("ours too")
    assert "--force" in refusal_of("install", "--root", tmp_path)
    assert (tmp_path / UNIT).read_text() == "ours too"
    result_of("install", "--root", tmp_path, "--force")
    assert (config.read_text(), (tmp_path / UNIT).read_text()[:6]) == ("ours", "[Unit]")


@pytest.mark.parametrize("path", sorted(ROOT.glob("deploy/examples/*.toml")), ids=lambda p: p.name)
def test_the_example_configs_are_valid(path):
    assert load_config(path).source


def test_doctor_measures_jitter_and_finds_a_model_that_does_not_fit(tmp_path):
    config = simulator_config(tmp_path).replace("channels = 96", "channels = 192")
    (tmp_path / "rig.toml").write_text(config + FREE_PORTS)
    done = spikeloop("doctor", tmp_path / "rig.toml", "--seconds", 0.2, "--json")
    findings = {finding["check"]: finding for finding in json.loads(done.stdout)["findings"]}
    assert done.returncode == 1
    assert [check for check in findings if findings[check]["status"] == "fail"] == ["model"]
    assert "p99" in findings["wake-up jitter"]["found"]
    assert all(f["fix"] for f in findings.values() if f["status"] in ("warn", "fail"))


@pytest.mark.parametrize(("cpu", "status"), [(3, "ok"), (0, "warn")])
def test_doctor_reads_the_kernels_files_for_the_chosen_core(tmp_path, cpu, status):
    files = {
        "sys/devices/system/cpu/isolated": "2-3,7",
        "sys/devices/system/cpu/nohz_full": "3",
        "sys/devices/system/cpu/cpu0/cpufreq/scaling_governor": "powersave",
        "sys/devices/system/cpu/cpu3/cpufreq/scaling_governor": "performance",
        "sys/devices/system/cpu/cpu0/cpuidle/state2/latency": "133",
        "sys/devices/system/cpu/cpu0/topology/thread_siblings_list": "0,4",
        "sys/devices/system/cpu/cpu3/topology/thread_siblings_list": "3,7",
        "sys/devices/virtual/workqueue/cpumask": "00000000,00000073",
        "proc/irq/24/effective_affinity_list": "0-1",
        "proc/sys/kernel/version": "#1 SMP PREEMPT_RT" if cpu else "#1 SMP PREEMPT_DYNAMIC",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    statuses = [finding.status for finding in check_machine(cpu, False, tmp_path)]
    assert statuses == [status] * 8 + ["unknown"] * 4


def test_logs_carry_a_priority_and_no_time_when_they_go_to_the_journal(tmp_path):
    (tmp_path / "rig.toml").write_text(simulator_config(tmp_path) + FREE_PORTS)
    with (tmp_path / "journal").open("w") as journal:
        stream = os.fstat(journal.fileno())
        env = {**os.environ, "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        command = [*SPIKELOOP, "run", tmp_path / "rig.toml", "--seconds", "0.1"]
        subprocess.run(command, stderr=journal, env=env, check=True)
    assert re.search("^<6>ready commands=", (tmp_path / "journal").read_text(), re.MULTILINE)
