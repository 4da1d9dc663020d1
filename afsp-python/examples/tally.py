"""Counts, by the type of their first PDU, the DIS datagrams of a capture that pass a filter."""

import argparse
from collections import Counter

import afsp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("capture")
parser.add_argument("filter")
arguments = parser.parse_args()

with afsp.Capture(arguments.capture, space="dis", where=arguments.filter) as capture:
    types = Counter(datagram.payload[2] for datagram in capture)
print(f"{capture.matched} of {capture.datagrams} match")
for pdu_type, count in sorted(types.items()):
    print(f"type {pdu_type}: {count}")
