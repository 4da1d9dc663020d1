"""Threads, signals, forks and the end of the program."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import PATIENCE, next_of, script

import afsp


def test_threads_share_the_events_and_closing_ends_their_waits(pair):
    sender, receiver = pair
    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(list, receiver) for _ in range(3)]
        try:
            for n in range(2000):
                sender.send(1, b"", to=receiver.id, position=[n])
            sender.flush(PATIENCE)
        finally:
            receiver.close()
        received = [event.position[0] for reader in readers for event in reader.result()]
    assert sorted(received) == list(range(2000))


@pytest.mark.parametrize(
    "wait",
    [
        "member.recv()",
        "member.wait_in_force()",
        "while True: member.send(1, bytes(60_000), delivery='reliable')",
        "import asyncio; asyncio.run(afsp.AsyncMember(**OPTIONS).recv())",
    ],
)
def test_ctrl_c_ends_a_wait(wait):
    code = f"""
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
member = afsp.Member(**OPTIONS, rate=32_000)
member.publish()
print()
{wait}
"""
    with script(code) as process:
        process.stdout.readline()
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=PATIENCE)[1].endswith("KeyboardInterrupt\n")


def test_a_program_that_just_ends_says_goodbye(pair):
    _, receiver = pair
    code = """
import threading
member = afsp.Member(**OPTIONS)
threading.Thread(target=list, args=[member], daemon=True).start()
threading.Thread(target=afsp.Member(**OPTIONS).recv, daemon=True).start()
member.publish()
member.send(1, b'', object_id=8)
"""
    with script(code) as process:
        assert process.communicate(timeout=PATIENCE) == ("", "")
        assert process.returncode == 0
    assert next_of(afsp.Left, receiver) == afsp.Left(1, 8, "removed")


def test_a_forked_child_is_refused_its_parents_member_and_leaves_it_alone():
    code = """
import os, sys, warnings
warnings.simplefilter('ignore', DeprecationWarning)
member = afsp.Member(**OPTIONS)
member.subscribe()
if os.fork() == 0:
    own = afsp.Member(**OPTIONS)
    own.publish()
    try:
        member.recv()
    except afsp.ClosedError as error:
        own.send(1, str(error).encode())
    sys.exit()
print(os.wait()[1], member.recv().payload.decode())
"""
    with script(code) as process:
        said = "0 it belongs to the parent process; make a new one\n"
        assert process.communicate(timeout=PATIENCE) == (said, "")


def test_an_async_member_closes_beside_a_forked_child_and_after_a_closed_loop():
    code = """
import asyncio, contextlib, os, signal, warnings
warnings.simplefilter('ignore', DeprecationWarning)
async def poll(member):
    with contextlib.suppress(TimeoutError):
        await member.recv(0.01)
async def main():
    await poll(member)
    child = os.fork() or signal.alarm(40) or signal.pause()
    await member.close()
    os.kill(child, signal.SIGKILL)
member, loop = afsp.AsyncMember(**OPTIONS), asyncio.new_event_loop()
loop.run_until_complete(poll(member))
loop.close()
asyncio.run(main())
"""
    with script(code) as process:
        assert process.wait(PATIENCE) == 0


def test_iterating_over_the_parents_member_is_an_error():
    code = """
import os, warnings
warnings.simplefilter('ignore', DeprecationWarning)
member = afsp.Member(**OPTIONS)
os.wait() if os.fork() else list(member)
"""
    with script(code) as process:
        assert "belongs to the parent process" in process.communicate(timeout=PATIENCE)[1]
