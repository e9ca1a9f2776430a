"""What a task has set up, to be undone if it goes without doing so itself.

Nothing links a task's two connections but that they end together. An operator's `ctl` has no
behaviour connection, so what it sets stays.
"""

from collections.abc import Callable, Collection

from ..network.peers import Peer

_TOGETHER_S = 0.5


class Leases:
    def __init__(self) -> None:
        self._held: dict[str, tuple[Peer, Callable[[], None]]] = {}

    def take(self, name: str, peer: Peer, undo: Callable[[], None]) -> None:
        """The first `undo` of a peer stands, until another peer takes the same thing."""
        if name not in self._held or self._held[name][0] is not peer:
            self._held[name] = peer, undo

    def release(self, name: str) -> None:
        self._held.pop(name, None)

    def expire(self, tasks: Collection[Peer]) -> None:
        """`tasks` are the connections that have sent behaviour."""
        for name, (peer, undo) in list(self._held.items()):
            left_s = peer.left_s
            if left_s and any(t.left_s and abs(t.left_s - left_s) < _TOGETHER_S for t in tasks):
                del self._held[name]
                undo()
