import contextlib
import struct
import subprocess
import sys

import afsp

CHANNEL = "239.1.2.3:3000"
PATIENCE = 30


def next_of(kind, member):
    while not isinstance(event := member.recv(PATIENCE), kind):
        pass
    return event


def payloads(member, count):
    return [next_of(afsp.Message, member).payload for _ in range(count)]


def entity_state(entity, force=1, x=0.0):
    """By the offsets of IEEE 1278.1."""
    head = struct.pack(">BBBB4xH2xHHHB", 7, 1, 1, 1, 144, 1, 1, entity, force)
    return (head.ljust(48, b"\0") + struct.pack(">ddd", x, 1, 1)).ljust(144, b"\0")


@contextlib.contextmanager
def script(code):
    """Runs code in a process of its own, where `OPTIONS` are those for a member on loopback."""
    head = f"import afsp\nOPTIONS = dict(channel={CHANNEL!r}, key_file=None, interface='lo')\n"
    command, pipe = [sys.executable, "-uc", head + code], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def losing(one_in):
    """Drops every so-manyth datagram that arrives on the channel."""
    links = subprocess.check_output(["ip", "-brief", "link", "show", "up"]).splitlines()
    assert len(links) == 1, "this changes the firewall, so run it by `cargo xtask test`"
    rule = f"udp dport 3000 numgen inc mod {one_in} 0 drop"
    table = f"table ip loss {{ chain input {{ type filter hook input priority 0; {rule}; }}; }}"
    subprocess.run(["nft", table], check=True)
    try:
        yield
    finally:
        subprocess.run(["nft", "delete table ip loss"], check=True)
