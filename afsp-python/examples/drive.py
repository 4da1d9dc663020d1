"""Drives a tank across the map, for watch.py to see."""

import time

import afsp

TANK = 1

with afsp.Member("239.1.2.3:3000", key_file=None) as member:
    member.publish(TANK)
    for x in range(-50, 175, 25):
        member.send(TANK, b"a full load", object_id=42, position=(x, 50), interval=1.0)
        time.sleep(0.1)
