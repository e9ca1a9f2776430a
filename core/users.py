"""Which local user is behind a connection, and whether that user is trusted with a rig.

The trusted users are this process's own, root, and the members of `GROUP`.
"""

import array
import grp
import ipaddress
import os
import pwd
import socket
import struct
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

GROUP = "spikeloop"

Address: TypeAlias = ipaddress.IPv4Address | ipaddress.IPv6Address

# From linux/netlink.h, rtnetlink.h, sock_diag.h, inet_diag.h and asm-generic/socket.h.
_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_RTM_GETROUTE = 26
_NLM_F_REQUEST = 1
_NLMSG_ERROR = 2
_RTA_DST = 1
_RTN_LOCAL = 2
_TCP_LISTEN = 10
_SO_PEERGROUPS = 59
_LOOPBACK_INTERFACE = 1
_ANY = 0xFFFFFFFF  # as the states to search, and as a socket's cookie
_HEADER = struct.Struct("=IHHII")  # nlmsghdr: length, type, flags, sequence, port
_DIAGNOSIS = struct.Struct("=xB62xII")  # inet_diag_msg: state, uid, inode
_ROUTE = struct.Struct("=BB5xB4x")  # rtmsg: family, length of the prefix, type
_CREDENTIALS = struct.Struct("=4xII")  # ucred: uid, gid
_MAX_BYTES = 1024  # the most that getsockopt returns


class User(NamedTuple):
    uid: int
    groups: Collection[int] = ()  # the group ids that the user's process is known to hold

    @property
    def name(self) -> str:
        try:
            return pwd.getpwuid(self.uid).pw_name
        except KeyError:
            return str(self.uid)

    @property
    def is_owner(self) -> bool:
        """Whether the user can read whatever this process can."""
        return self.uid in (0, os.geteuid())

    @property
    def is_trusted(self) -> bool:
        if self.is_owner:
            return True
        if (gid := group_id()) is None:
            return False
        return gid in self.groups or _is_listed(self.uid, gid) or _runs_with(self.uid, gid)


def group_id() -> int | None:
    """Return the id of `GROUP`, or None on a machine that lacks it."""
    try:
        return grp.getgrnam(GROUP).gr_gid
    except KeyError:
        return None


def process_status(process: Path) -> dict[str, list[str]]:
    """Read the fields of `status` in a process's folder under /proc."""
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


def address_in(name: tuple[Any, ...]) -> Address:
    """Return the address in a socket's name, as IPv4 if an IPv6 socket has mapped it."""
    address = ipaddress.ip_address(name[0])
    return getattr(address, "ipv4_mapped", None) or address


def is_this_machine(address: Address) -> bool:
    """Whether the address is loopback, or that of one of this machine's interfaces."""
    if address.is_loopback:
        return True
    request = _ROUTE.pack(_family(address), address.max_prefixlen, 0)
    request += struct.pack("=HH", 4 + len(address.packed), _RTA_DST) + address.packed
    route = _query_kernel(socket.NETLINK_ROUTE, _RTM_GETROUTE, request)
    # Without a route no other machine could have connected, so that counts as this one.
    return route is None or _ROUTE.unpack_from(route)[2] == _RTN_LOCAL


def tcp_user(ours: tuple[Any, ...], theirs: tuple[Any, ...]) -> User | None:
    """Find the user whose socket, on this machine, is named `theirs` and connected to `ours`."""
    request = _socket_query(socket.IPPROTO_TCP, theirs, ours, interface=0)
    found = _query_kernel(_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, request)
    if found is None:
        return None
    state, uid, inode = _DIAGNOSIS.unpack_from(found)
    # A closed socket has no inode, and shows as root's. Once it has gone altogether, the kernel
    # answers with whatever listens on its port.
    return User(uid) if inode and state != _TCP_LISTEN else None


class UdpReceiver:
    """Finds whose socket, on this machine, a datagram from `ours` to `theirs` would reach.

    The port can change hands at any time, so this is made to be asked before each datagram.
    """

    def __init__(self, ours: tuple[Any, ...], theirs: tuple[Any, ...]) -> None:
        # For UDP, the kernel takes the two ends in the order of the datagram.
        request = _socket_query(socket.IPPROTO_UDP, ours, theirs, _LOOPBACK_INTERFACE)
        self._request = _with_header(_SOCK_DIAG_BY_FAMILY, request)
        self._kernel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG)

    def find(self) -> tuple[int, int] | None:
        """Return that socket's uid and inode, or None if there is none."""
        found = _exchange(self._kernel, self._request)
        return None if found is None else _DIAGNOSIS.unpack_from(found)[1:]

    def close(self) -> None:
        self._kernel.close()


def unix_user(connection: socket.socket) -> User:
    """Return the user who made this connection, with the groups that its process then held."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    uid, gid = _CREDENTIALS.unpack(credentials)
    groups = array.array("I", [gid])
    with suppress(OSError):  # the user has more groups than fit
        groups.frombytes(connection.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, _MAX_BYTES))
    return User(uid, tuple(groups))


def _family(address: Address) -> int:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def _socket_query(
    protocol: int, first: tuple[Any, ...], second: tuple[Any, ...], interface: int
) -> bytes:
    """Make an inet_diag_req_v2 for the one socket with these two ends."""
    source = address_in(first)
    request = struct.pack("=BBxxI", _family(source), protocol, _ANY)
    request += struct.pack(
        "!HH16s16s", first[1], second[1], source.packed, address_in(second).packed
    )
    return request + struct.pack("=III", interface, _ANY, _ANY)


def _query_kernel(protocol: int, kind: int, request: bytes) -> bytes | None:
    """Query the kernel by netlink. Return its answer's body, or None if it found nothing."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as kernel:
        return _exchange(kernel, _with_header(kind, request))


def _with_header(kind: int, request: bytes) -> bytes:
    return _HEADER.pack(_HEADER.size + len(request), kind, _NLM_F_REQUEST, 0, 0) + request


def _exchange(kernel: socket.socket, message: bytes) -> bytes | None:
    kernel.send(message)
    answer = kernel.recv(8192, socket.MSG_DONTWAIT)  # it answers within the send
    return None if _HEADER.unpack_from(answer)[1] == _NLMSG_ERROR else answer[_HEADER.size :]
