"""Watches the tanks in one square of the map, until Ctrl-C. Run drive.py beside it."""

import afsp

TANK = 1

with afsp.Member("239.1.2.3:3000", key_file=None) as member:
    member.subscribe(TANK, where="x in 0..100 and y in 0..100")
    print("watching")
    for event in member:
        match event:
            case afsp.Entered(object_id=tank):
                print(tank, "is in sight")
            case afsp.Message(object_id=tank):
                print(tank, "is at", event.position, "with", event.payload.decode())
            case afsp.Left(object_id=tank):
                print(tank, "is out of sight:", event.reason)
