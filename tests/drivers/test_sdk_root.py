"""On a system too old for the vendor's library."""

import subprocess

import pytest

from spikeloop.core.errors import InputError
from support import ROOT

SDK_ROOT = ROOT / ".ci" / "sdk-root"


def test_the_refusal_points_to_listen(rig):
    with pytest.raises(InputError, match='backend = "listen"'):
        rig({"driver": "cerebus", "device": "nplay"})


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_the_sdk_cases_pass_in_debian_13(root, shared):
    if subprocess.run([SDK_ROOT, "check"], check=False).returncode:
        pytest.skip("needs the Debian 13 root that .ci/sdk-root builds")
    pytest_sdk = ["python3", "-m", "pytest", "-p", "no:cacheprovider", "--no-skips", "-k", "sdk"]
    names = ("cerebus", "cerebus_inputs", "cerebus_raw", "sdk_only")
    files = [f"tests/drivers/test_{name}.py" for name in names]
    command = [SDK_ROOT, "run", *pytest_sdk, *files]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
