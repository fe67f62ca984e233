"""Reads GTPv1-C messages of a GGSN with pycrate, and fails unless each is whole and has all its mandatory elements.

Usage: read_gtp.py HEX...

It prints a line for each message, with the names and the values of its elements.
"""

import sys

from pycrate_mobile.TS29060_GTP import MBMSServiceArea, MBMSSessionUpdateReq, MBMSSessionUpdateReqIEs, parse_GTP_SGSN


def counting_from_one(area, *arguments, original=MBMSServiceArea.__init__, **named):
    """The first octet is one less than the number of codes (TS 29.061 17.7.6). pycrate takes it for that number."""
    original(area, *arguments, **named)
    area[1].set_numauto(lambda: area[0].get_val() + 1)


MBMSServiceArea.__init__ = counting_from_one
# pycrate expects the order of the standard's table, which here is not the ascending order that TS 29.060 7.7 asks for.
MBMSSessionUpdateReqIEs._GEN = tuple(sorted(MBMSSessionUpdateReqIEs._GEN, key=lambda element: element.get_type()))
MBMSSessionUpdateReq._GEN = (MBMSSessionUpdateReq._GEN[0], MBMSSessionUpdateReqIEs(hier=1))

for text in sys.argv[1:]:
    octets = bytes.fromhex(text)
    message, error = parse_GTP_SGSN(octets)
    if error or message.to_bytes() != octets:
        sys.exit(f"error {error} in {text}")
    print(type(message).__name__, *(f"{element._name}={element[-1].get_val()}" for element in message[1]))
