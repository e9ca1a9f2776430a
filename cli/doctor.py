import json
from pathlib import Path
from typing import Annotated

import typer

from .common import Json, check_seconds
from .logs import printable


def doctor(
    config: Annotated[Path | None, typer.Argument(help="Check this config too.")] = None,
    seconds: Annotated[float, typer.Option(help="How long to measure wake-up jitter.")] = 5,
    as_json: Json = False,
) -> None:
    """Check this machine, and a config, and give the fix for each finding. Exit 1 if one fails."""
    check_seconds(seconds)
    from spikeloop.daemon.config import load_config
    from spikeloop.deploy.doctor import examine
    from spikeloop.deploy.installer import act_as_service

    if config:
        act_as_service(config)
    findings = examine(load_config(config) if config else None, seconds)
    if as_json:
        print(json.dumps({"findings": [finding._asdict() for finding in findings]}))
    else:
        for check, status, found, fix in findings:
            print(printable(f"{status:8}{check:28}{found}"))
            if fix:
                print(printable(f"{'':36}fix: {fix}"))
    raise typer.Exit(int(any(finding.status == "fail" for finding in findings)))
