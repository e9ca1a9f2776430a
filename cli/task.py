from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from .closed_loop import TASK_HELP, Assist, Seed, SubjectEndpoint, Trials, live_rig
from .common import CONTROL, Endpoint, Json, Key, show


def task(
    name: Annotated[str, typer.Argument(metavar="TASK", help=TASK_HELP)],
    trials: Trials = 100,
    assist: Assist = None,
    hand: Annotated[bool, typer.Option("--hand", help="The simulated hand steers.")] = False,
    block: Annotated[str | None, typer.Option(help="Name this block, for `fit --block`.")] = None,
    seed: Seed = 0,
    subject: SubjectEndpoint = None,
    endpoint: Endpoint = CONTROL,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """Run a task live, as a client of the daemon. It starts the output."""
    from spikeloop.lab.experiments.terminal import terminal_display
    from spikeloop.simulation.tasks import find_task
    from spikeloop.simulation.tasks.screens import screen_of

    if hand and assist:
        raise InputError("the hand cannot be assisted; drop --hand or --assist")
    running = find_task(name)(seed, by_hand=hand)
    screen_of(running).check_assist(assist)
    with live_rig(endpoint, subject, key) as rig, terminal_display() as display:
        rig.run(running, trials, seed=seed, assist=assist, block=block, display=display)
    show({"task": name, **running.scores(), **rig.assist, "simulated": rig.simulated}, as_json)
