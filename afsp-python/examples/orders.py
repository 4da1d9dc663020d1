"""With asyncio: a commander sends reliable orders, and each unit answers it alone."""

import asyncio

import afsp

CHANNEL = "239.1.2.3:3000"
ORDER, ANSWER = 2, 3


async def obey(unit: afsp.AsyncMember, name: str) -> None:
    async for event in unit:
        if isinstance(event, afsp.Message):
            await unit.send(ANSWER, f"{name}: will ".encode() + event.payload, to=event.sender)


async def main() -> None:
    async with (
        afsp.AsyncMember(CHANNEL, key_file=None) as commander,
        afsp.AsyncMember(CHANNEL, key_file=None) as west,
        afsp.AsyncMember(CHANNEL, key_file=None) as east,
    ):
        commander.publish(ORDER)
        for unit, sector in (west, "x < 0"), (east, "x >= 0"):
            unit.publish(ANSWER)
            unit.subscribe(ORDER, where=sector)
        units = asyncio.gather(obey(west, "west"), obey(east, "east"))

        for order, x in (b"hold", -10), (b"advance", 10):
            await commander.send(ORDER, order, position=[x], delivery="reliable")
            async for event in commander:
                if isinstance(event, afsp.Message):
                    print(event.payload.decode())
                    break
    await units


asyncio.run(main())
