"""Members on an asyncio loop, with no router."""

import asyncio
import contextlib
import itertools
import os
import threading

import pytest
from support import CHANNEL, entity_state

import afsp


@contextlib.asynccontextmanager
async def members(**options):
    options = {"key_file": None, "interface": "lo", **options}
    async with (
        afsp.AsyncMember(CHANNEL, **options) as sender,
        afsp.AsyncMember(CHANNEL, **options) as receiver,
    ):
        sender.publish()
        receiver.subscribe()
        yield sender, receiver


async def test_many_tasks_wait_with_no_thread_or_descriptor_of_their_own():
    def resources():
        return len(os.listdir("/proc/self/task")), len(os.listdir("/proc/self/fd"))

    async with members() as (sender, receiver):
        before = resources()
        tasks = [asyncio.create_task(receiver.recv()) for _ in range(200)]
        await asyncio.sleep(0.05)
        assert all(now <= then for now, then in zip(resources(), before, strict=True))
        for n in range(200):
            await sender.send(1, bytes([n]), delivery="reliable")
        assert sorted(event.payload[0] for event in await asyncio.gather(*tasks)) == [*range(200)]


async def test_a_cancelled_recv_loses_nothing():
    async with members() as (sender, receiver):
        received, cancelled = [], 0
        for n in range(600):
            task = asyncio.create_task(receiver.recv())
            await asyncio.sleep(0)
            await sender.send(1, b"%d" % n, delivery="reliable")
            # The cancellation lands on each step from the arrival to the task's waking.
            for _ in range(n % 12):
                await asyncio.sleep(0)
            task.cancel()
            try:
                received.append(await task)
            except asyncio.CancelledError:
                cancelled += 1
                received.append(await receiver.recv())
        assert [int(event.payload) for event in received] == [*range(600)]
        assert cancelled > 0


async def test_a_send_that_is_cancelled_while_it_waits_is_not_sent():
    async with members(rate=4_000_000) as (sender, receiver):
        sent = []
        for n in itertools.count():
            task = asyncio.create_task(sender.send(1, bytes([n]) * 20_000, delivery="reliable"))
            await asyncio.sleep(0)
            if task.cancel():
                break
            sent.append(n)
        await sender.send(1, b"\xff", delivery="reliable")
        await sender.flush()
        assert [(await receiver.recv()).payload[0] for _ in range(n + 1)] == [*sent, 0xFF]


async def test_calls_that_need_not_wait_still_let_other_tasks_run():
    async with members() as (sender, receiver):
        other = asyncio.create_task(asyncio.sleep(0))
        for _ in range(1000):
            await sender.send(1, b"", to=receiver.id)
        assert other.done()
        await sender.flush()
        other = asyncio.create_task(asyncio.sleep(0))
        for _ in range(1000):
            await receiver.recv()
        assert other.done()


async def test_closing_ends_waits_and_may_be_repeated():
    async def read(member):
        return [type(event) async for event in member]

    async with members() as (sender, receiver):
        await sender.send(1, b"", object_id=1)
        await sender.remove(1)
        kinds = [type(await receiver.recv()) for _ in range(3)]
        assert kinds == [afsp.Entered, afsp.Message, afsp.Left]
        reading, waiting = map(asyncio.create_task, (read(receiver), receiver.wait_in_force()))
        await asyncio.sleep(0.01)
    assert await reading == []
    with pytest.raises(afsp.ClosedError):
        await waiting
    await receiver.close()


async def test_timeouts_leave_the_member_and_its_iterators_usable():
    async with members(space="dis") as (sender, receiver):
        with pytest.raises(TimeoutError):
            await receiver.recv(0.01)
        with pytest.raises(TimeoutError, match="no router answers"):
            await receiver.wait_in_force(0)
        datagrams = receiver.datagrams()
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(anext(datagrams), 0.01)
        await sender.send_datagram(entity_state(1))
        assert await anext(datagrams) == entity_state(1)


def test_a_member_outlives_its_loop(pair):
    sender, _ = pair
    member = afsp.AsyncMember(CHANNEL, key_file=None, interface="lo")
    member.subscribe()
    with pytest.raises(TimeoutError):
        asyncio.run(member.recv(0.01))
    threading.Timer(0.05, sender.send, [1, b"later"]).start()
    assert asyncio.run(member.recv(30)).payload == b"later"
    asyncio.run(member.close())
