"""The local users who are trusted with a rig: this process's own, root, and a group's members."""

import grp
import os
import pwd
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

GROUP = "spikeloop"


class User(NamedTuple):
    uid: int
    groups: Collection[int] = ()  # that its process is known to hold

    @property
    def name(self) -> str:
        try:
            return pwd.getpwuid(self.uid).pw_name
        except KeyError:
            return str(self.uid)

    @property
    def is_owner(self) -> bool:
        """Whether it can read whatever this process can."""
        return self.uid in (0, os.geteuid())

    @property
    def is_trusted(self) -> bool:
        if self.is_owner:
            return True
        if (gid := group_id()) is None:
            return False
        return gid in self.groups or _is_listed(self.uid, gid) or _runs_with(self.uid, gid)


def group_id() -> int | None:
    """The id of the group, on a machine that has it."""
    try:
        return grp.getgrnam(GROUP).gr_gid
    except KeyError:
        return None


def process_status(process: Path) -> dict[str, list[str]]:
    """The fields of `status` in a process's folder under /proc."""
    lines = (process / "status").read_bytes().decode(errors="replace").split("\n")
    fields = (line.partition(":") for line in lines)
    return {name: values.split() for name, _, values in fields}


def _is_listed(uid: int, gid: int) -> bool:
    try:
        account = pwd.getpwuid(uid)
    except KeyError:
        return False
    return gid in os.getgrouplist(account.pw_name, account.pw_gid)


def _runs_with(uid: int, gid: int) -> bool:
    """Whether a process of that user was given the group, as a container or a service may be."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has ended, or is hidden
            if process.stat().st_uid not in (uid, 0):  # root's, if it has changed its user
                continue
            status = process_status(process)
            # The real uid counts too, or a set-uid program would lend its caller's groups.
            is_theirs = set(status["Uid"]) == {str(uid)}
            if is_theirs and str(gid) in (*status["Gid"], *status["Groups"]):
                return True
    return False
