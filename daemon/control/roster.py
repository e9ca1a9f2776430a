"""The rig's subjects: who is on it now, and which state and model are theirs.

The config names one. An operator's switch outranks that until the config names another.
"""

from pathlib import Path

from pydantic import BaseModel, ValidationError

from spikeloop.core.errors import InputError, describe
from spikeloop.core.files import atomic_write
from spikeloop.core.log import log
from spikeloop.core.options import match_case
from spikeloop.protocol.subject import NOBODY, Subject
from ..config import Config


class _Stored(BaseModel):
    configured: str = NOBODY  # the config's subject, when the operator chose
    chosen: str | None = None
    known: dict[str, Subject] = {}


class Roster:
    def __init__(self, config: Config) -> None:
        self._path = config.state.with_name(f"{config.state.name}.subjects")
        self._configured = config.subject
        self._stored = _Stored()
        self.is_certain = True  # of who is on the rig; if not, the output waits for a start
        try:
            self._stored = _Stored.model_validate_json(self._path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValidationError) as error:
            self.is_certain = False
            log.warning(
                "the last subject is not known", file=str(self._path), cause=describe(error)
            )
        stored = self._stored
        is_chosen = stored.chosen and stored.configured == config.subject.id
        self.current = self._named(
            stored.chosen if is_chosen and stored.chosen else config.subject.id
        )
        if stored.chosen and not is_chosen:  # or an edit back would revive the old choice
            self._save(stored.model_copy(update={"chosen": None}))
        own = self.applied_to(config).state
        if self.current.known_id and _exists(config.state) and not _exists(own):
            log.warning(
                "the last state has no subject, so it is not used; if it is theirs, rename it",
                state=str(config.state),
                rename_to=str(own),
            )

    @property
    def known_ids(self) -> list[str]:
        return sorted({self._configured.id, *self._stored.known} - {NOBODY})

    def applied_to(self, config: Config) -> Config:
        """The config for the current subject. Its `model` is only for the one that it names."""
        subject = self.current
        state = config.state
        if subject.known_id:
            state = state.with_name(f"{state.stem}.{subject.id}{state.suffix}")
        model = config.model if subject.known_id == config.subject.known_id else None
        return config.model_copy(update={"subject": subject, "state": state, "model": model})

    def switch(self, given: Subject) -> bool:
        """Make that the subject, with any details added to the known. False if nothing changes."""
        details = given.model_dump(exclude={"id"}, exclude_none=True)
        subject = self._named(given.id).model_copy(update=details)
        if subject == self.current:
            return False
        known = self._stored.known | {subject.id: subject}
        stored = _Stored(configured=self._configured.id, chosen=subject.id, known=known)
        if not self._save(stored):
            raise InputError(
                f"cannot write {self._path}, so a restart would bring the last subject back; free "
                "that disk, or name the subject in the config and restart"
            )
        self.current = subject
        return True

    def _named(self, given_id: str) -> Subject:
        name = match_case([NOBODY, *self.known_ids], given_id)
        subject = self._stored.known.get(name, Subject(id=name))
        if name == self._configured.id:
            return subject.model_copy(update=self._configured.details())
        return subject

    def _save(self, stored: _Stored) -> bool:
        try:
            with atomic_write(self._path, overwrite=True) as stream:
                stream.write(stored.model_dump_json(indent=1).encode())
        except (InputError, OSError):
            return False
        self._stored = stored
        return True


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # its folder is closed, which the state's writer reports
        return False
