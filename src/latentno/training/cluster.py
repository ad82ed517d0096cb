"""Joins the processes of one training, which `srun` or the LATENTNO_ variables announce.

JAX ends the whole process with a signal if the coordinator's port is taken or a peer stays away.
So the processes first meet on that port themselves, and JAX is started only once all are there.
"""

import contextlib
import os
import re
import socket
import sys
import time
from dataclasses import dataclass
from typing import NoReturn

import jax

from latentno.errors import ComputationError, InputError

_VARIABLES = ("LATENTNO_COORDINATOR", "LATENTNO_PROCESSES", "LATENTNO_PROCESS_ID")
_PATIENCE, _DEFAULT_SECONDS = "LATENTNO_JOIN_SECONDS", 60.0
_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
# A process says its greeting at once; and the user is told of a wait after this long.
_GREETING_SECONDS = 5.0
_GREETING = re.compile(r"latentno (\d{1,9}) of (\d{1,9})")
_GO, _FAILED = "go", "failed: "


@dataclass(frozen=True)
class Member:
    """This process among `count`. Process 0 listens at `host` and `port`."""

    host: str
    port: int
    count: int
    index: int
    under_slurm: bool = False

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def greeting(self) -> str:
        return f"latentno {self.index} of {self.count}"


def join_cluster() -> None:
    """Connect to the other processes, if there are any."""
    if jax.distributed.is_initialized() or (member := membership()) is None:
        return
    (_call_roll if member.index == 0 else _answer_roll)(member, _patience())
    # That service would swallow SIGTERM, which the training loop handles itself.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            member.address,
            member.count,
            member.index,
            # Under Slurm, JAX gives each task the GPU of its local number.
            cluster_detection_method="slurm" if member.under_slurm else "deactivate",
            coordinator_bind_address=member.address if member.host in _LOOPBACK else None,
        )
    except (RuntimeError, ValueError) as error:
        _fail(str(error).rstrip("."))


def membership() -> Member | None:
    address, count, index = (os.environ.get(name, "") for name in _VARIABLES)
    if count == "1":
        return None
    if not (address or count or index):
        return _slurm_step()
    host, _, port = address.rpartition(":")
    are_numbers = all(text.isdecimal() and len(text) < 10 for text in (port, count, index))
    if not (host and are_numbers and int(index) < int(count) and 0 < int(port) < 2**16):
        raise InputError(
            f"set all of {_VARIABLES[0]} (host:port), {_VARIABLES[1]} (a count) and "
            f"{_VARIABLES[2]} (from 0, below that count)."
        )
    return Member(host, int(port), int(count), int(index))


def _slurm_step() -> Member | None:
    """The coordinator is where JAX would put it: on the first node, at a port from the job's id."""
    # A batch script sets SLURM_NTASKS too, though it is one process; only srun sets this.
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    if not (tasks.isdecimal() and int(tasks) > 1):
        return None
    job, index, nodes = (
        os.environ.get(f"SLURM_{name}", "") for name in ("JOB_ID", "PROCID", "STEP_NODELIST")
    )
    if not (job.isdecimal() and index.isdecimal() and nodes):
        _fail("srun has not set all of SLURM_JOB_ID, SLURM_PROCID and SLURM_STEP_NODELIST")
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).partition(",")[0]
    return Member(first, 2**16 - 2**12 + int(job) % 2**12, int(tasks), int(index), True)


def _patience() -> float:
    text = os.environ.get(_PATIENCE, "")
    with contextlib.suppress(ValueError):
        if 0 < (seconds := float(text or _DEFAULT_SECONDS)) < 1e6:
            return seconds
    raise InputError(f'{_PATIENCE} is "{text}". Give a number of seconds, above 0.')


def _fail(cause: str) -> NoReturn:
    raise ComputationError(
        f"cannot join the other processes: {cause}. To train alone, set {_VARIABLES[1]}=1."
    ) from None


def _say_waiting(what: str, seconds: float) -> None:
    print(f"waiting up to {seconds:g} s for {what}", file=sys.stderr, flush=True)


def _listen(member: Member) -> socket.socket:
    try:
        if member.host in _LOOPBACK:
            family = socket.AF_INET6 if ":" in member.host else socket.AF_INET
            return socket.create_server((member.host.strip("[]"), member.port), family=family)
        both = socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both else socket.AF_INET
        return socket.create_server(("", member.port), family=family, dualstack_ipv6=both)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        _fail(f"cannot listen at {member.address} ({reason}). Give {_VARIABLES[0]} a free port")


def _call_roll(member: Member, seconds: float) -> None:
    """As process 0. The port is given up before the others are told to go on."""
    peers: dict[int, socket.socket] = {}
    with contextlib.ExitStack() as connections:
        with _listen(member) as server:
            cause = _gather(server, member, seconds, peers, connections)
        for peer in peers.values():
            _send(peer, _FAILED + cause if cause else _GO)
    if cause:
        _fail(cause)


def _gather(
    server: socket.socket,
    member: Member,
    seconds: float,
    peers: dict[int, socket.socket],
    connections: contextlib.ExitStack,
) -> str:
    """Fills `peers`, and returns what went wrong, or nothing. Strangers are ignored."""
    deadline, has_said = time.monotonic() + seconds, False
    while missing := [index for index in range(1, member.count) if index not in peers]:
        who = f"process{'es' * bool(missing[1:])} {', '.join(map(str, missing[:8]))}"
        if (left := deadline - time.monotonic()) <= 0:
            return f"{who} did not come within {seconds:g} s. Start all, or raise {_PATIENCE}"
        server.settimeout(min(left, _GREETING_SECONDS))
        try:
            peer = connections.enter_context(server.accept()[0])
        except TimeoutError:
            if not has_said and left > _GREETING_SECONDS:
                _say_waiting(who, seconds)
            has_said = True
            continue
        if found := _GREETING.fullmatch(_receive(peer, _GREETING_SECONDS)):
            index, count = map(int, found.groups())
            if count != member.count or index in peers:
                peers[-1] = peer
                if count != member.count:
                    return f"{_VARIABLES[1]} is {member.count} in one and {count} in another"
                return f"two have {_VARIABLES[2]}={index}. Give each its own"
            peers[index] = peer
            _send(peer, member.greeting)
    if gone := [index for index, peer in peers.items() if not _is_open(peer)]:
        return f"process {gone[0]} has ended while it waited"
    return ""


def _answer_roll(member: Member, seconds: float) -> None:
    begun, has_said = time.monotonic(), False
    while True:
        try:
            place = (member.host.strip("[]"), member.port)
            coordinator = socket.create_connection(place, min(seconds, _GREETING_SECONDS))
            break
        except OSError as error:
            if (waited := time.monotonic() - begun) >= seconds:
                _fail(
                    f"process 0 did not answer at {member.address} within {seconds:g} s "
                    f"({error.strerror or error}). Start it, or raise {_PATIENCE}"
                )
            if not has_said and waited > _GREETING_SECONDS:
                _say_waiting(f"process 0 at {member.address}", seconds)
                has_said = True
            time.sleep(0.1)
    with coordinator:
        _send(coordinator, member.greeting)
        answer = _receive(coordinator, min(seconds, 3 * _GREETING_SECONDS))
        if _GREETING.fullmatch(answer):
            answer = _receive(coordinator, None) or f"{_FAILED}process 0 has ended while it waited"
    if answer.startswith(_FAILED):
        _fail(answer.removeprefix(_FAILED))
    if answer != _GO:
        _fail(f"another program holds {member.address}. Give {_VARIABLES[0]} a free port")


def _send(connection: socket.socket, line: str) -> None:
    with contextlib.suppress(OSError):
        connection.sendall(f"{line}\n".encode())


def _receive(connection: socket.socket, seconds: float | None) -> str:
    """One short line, or as much of it as comes."""
    line = b""
    connection.settimeout(seconds)
    with contextlib.suppress(OSError):
        while len(line) < 300 and (byte := connection.recv(1)) not in (b"", b"\n"):
            line += byte
    return line.decode(errors="replace")


def _is_open(connection: socket.socket) -> bool:
    connection.setblocking(False)
    try:
        return connection.recv(1, socket.MSG_PEEK) != b""
    except OSError as error:
        return isinstance(error, BlockingIOError)
