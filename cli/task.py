import sys
from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from .closed_loop import (
    TASK_HELP,
    Assist,
    Dwell,
    GridKeys,
    Seed,
    Selection,
    SubjectEndpoint,
    Text,
    live_rig,
)
from .common import CONTROL, Endpoint, Host, Json, Key, OtherNames, Port, Token, show
from .display import DISPLAY_PORT, MOUSE, InBrowser, Site, check_mouse, mouse_subject, shown

_TRIALS = 100
_TRIALS_HELP = f"How many to run. Default: {_TRIALS}, or until Ctrl-C when typing freely."
_HAND_HELP = (
    "The simulated hand steers. With `--hand mouse`, your mouse drives the simulated cortex."
)


def task(
    name: Annotated[str, typer.Argument(metavar="TASK", help=TASK_HELP)],
    # `--hand` is a flag, so the word after it arrives as an argument.
    whose: Annotated[str | None, typer.Argument(hidden=True, metavar="[mouse]")] = None,
    trials: Annotated[int | None, typer.Option(min=1, max=100_000, help=_TRIALS_HELP)] = None,
    assist: Assist = None,
    hand: Annotated[bool, typer.Option("--hand", help=_HAND_HELP)] = False,
    select: Selection = None,
    dwell_ms: Dwell = None,
    text: Text = None,
    keys: GridKeys = None,
    block: Annotated[str | None, typer.Option(help="Name this block, for `fit --block`.")] = None,
    seed: Seed = 0,
    subject: SubjectEndpoint = None,
    display: InBrowser = False,
    host: Host = "127.0.0.1",
    port: Port = DISPLAY_PORT,
    token: Token = None,
    allow_host: OtherNames = None,
    endpoint: Endpoint = CONTROL,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """Run a task as a client of the daemon. It starts the output, or waits if you paused it."""
    from spikeloop.lab.experiments.guidance import Guidance, Phase, instruction_for
    from spikeloop.simulation.tasks import Rules, new_task, results_of
    from spikeloop.simulation.tasks.screens import screen_of

    if name == MOUSE and whose:
        name, whose = whose, name
    if whose and not (hand and whose == MOUSE):
        raise InputError(
            f"{whose!r} is one word too many; give one task, and --hand or --hand mouse"
        )
    mouse, by_hand, rules = bool(whose), hand and not whose, Rules(select, dwell_ms, text, keys)
    if by_hand and assist:
        raise InputError("the hand cannot be assisted; drop --hand or --assist")
    running = new_task(name, seed, by_hand, rules, has_click=True)  # to refuse before connecting
    screen_of(running).check_assist(assist)
    if mouse:
        check_mouse(running)
        if not subject:
            raise InputError("--hand mouse drives a simulated cortex; give its --subject")
    site = Site(host, port, token, allow_host) if display or mouse else None
    types_freely = text == ""
    if trials is None and not types_freely:
        trials = _TRIALS
    with live_rig(endpoint, subject, key) as rig:
        running = new_task(name, seed, by_hand, rules, rig.has_click)
        level = rig.client.status()["output"]["assist"] if assist is None else assist
        instruction = instruction_for(running, 0 if by_hand else level)
        guidance = Guidance(Phase.RUNNING, instruction, trials, (0, 1) if trials else None)
        try:
            with shown(rig, site, mouse, guidance) as screen:
                rig.run(
                    running,
                    trials or sys.maxsize,
                    seed=seed,
                    assist=assist,
                    block=block,
                    display=screen,
                    make_subject=mouse_subject(running, screen) if mouse else None,
                )
        except KeyboardInterrupt:
            if trials:  # without a number, this is the way to end it
                raise
        finally:
            if running.started:  # however it ended, what was done and typed is not lost
                figures = screen.timeline.figures() if site else {}
                results = {"task": name, **results_of(running), **rig.assist, **figures}
                show({**results, "simulated": rig.simulated}, as_json)
