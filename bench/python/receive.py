"""The receiver of `cargo xtask bench python`. Its argument is `blocking` or `asyncio`.

It keeps each object's position, as an application would. At the message that ends the run, it
prints the updates that it got, and the seconds and the processor's seconds that they took.
"""

import asyncio
import sys
import time

import afsp

CHANNEL, UPDATE = "239.1.2.3:3000", 1


class Tally:
    def __init__(self) -> None:
        self.positions: dict[int | None, tuple[float, ...]] = {}
        self.count = 0
        self.start = self.start_cpu = 0.0

    def is_last(self, event: afsp.Event) -> bool:
        if not isinstance(event, afsp.Message):
            return False
        if event.class_id != UPDATE:
            print(self.count, time.monotonic() - self.start, time.process_time() - self.start_cpu)
            return True
        if self.count == 0:
            self.start, self.start_cpu = time.monotonic(), time.process_time()
        self.count += 1
        self.positions[event.object_id] = event.position
        return False


def block(tally: Tally) -> None:
    with afsp.Member(CHANNEL, key_file=None) as member:
        member.subscribe(where="x >= 0")
        member.wait_in_force(30)
        print("ready")
        for event in member:
            if tally.is_last(event):
                return


async def run_loop(tally: Tally) -> None:
    async with afsp.AsyncMember(CHANNEL, key_file=None) as member:
        member.subscribe(where="x >= 0")
        await member.wait_in_force(30)
        print("ready")
        async for event in member:
            if tally.is_last(event):
                return


if sys.argv[1] == "asyncio":
    asyncio.run(run_loop(Tally()))
else:
    block(Tally())
