"""A NASREQ, accounting, Gx and Gmb server on python-diameter, which a test steers.

Usage: diameter_server.py HOST ADDRESS APPLICATION,... PEER...

Standard input is a socket with a JSON object on each line. The test sends
{"answer": "AAR", "avps": {...}}, where null is silence, or {"ask": "RAR", "avps": {...}},
or {"strict": false}, after which a CCR need not name the subscriber as real PCRFs want it.
It gets {"name": ..., "avps": {...}} for each of those, and for each request that has come.
Octets that are no text are written "0x...", and an AVP that is repeated is a list.
"""

import datetime
import json
import os
import socket
import sys
import threading

from diameter.message import Message, MessageHeader
from diameter.message.avp import Avp, AvpAddress, AvpGrouped, AvpOctetString, AvpTime, dictionary
from diameter.node import Node
from diameter.node._helpers import validate_message_avps
from diameter.node.application import Application

# By the end of a Session-Id.
APPLICATIONS = {"gx": 16777238, "gmb": 16777223}
COMMANDS = {"RAR": 258, "AAR": 265, "ACR": 271, "CCR": 272, "ASR": 274, "STR": 275}
CODES = {entry["name"]: (code, 10415) for code, entry in dictionary.AVP_VENDOR_DICTIONARY[10415].items()}
CODES |= {entry["name"]: (code, 0) for code, entry in dictionary.AVP_DICTIONARY.items()}

channel = socket.socket(fileno=0).makefile("rw")
lock = threading.Lock()
answers = {}


def tell(name, avps):
    with lock:
        print(json.dumps({"name": name, "avps": avps}), file=channel, flush=True)


def read_value(avp):
    if isinstance(avp, AvpGrouped):
        return read(avp.value)
    if isinstance(avp, AvpAddress):
        return avp.value[1]
    if isinstance(avp, AvpTime):
        return str(avp.value)
    if avp.code == 11 and avp.vendor_id or isinstance(avp.value, bytes):
        is_text = all(32 <= octet < 127 for octet in avp.payload)
        return avp.payload.decode() if is_text else "0x" + avp.payload.hex()
    return avp.value


def read(avps):
    found = {}
    for avp in avps:
        found.setdefault(avp.name, []).append(read_value(avp))
    return {name: values if len(values) > 1 else values[0] for name, values in found.items()}


def write_one(name, value):
    if name == "Unknown":
        return Avp(7, vendor_id=9, payload=b"?", flags=0xC0 if value == "mandatory" else 0x80)
    avp = Avp.new(*CODES[name])
    if isinstance(value, str) and value.startswith("0x"):
        avp.payload = bytes.fromhex(value[2:])
        return avp
    if isinstance(avp, AvpGrouped):
        value = write(value)
    elif isinstance(avp, AvpOctetString):
        value = value.encode()
    elif isinstance(avp, AvpTime):
        value = datetime.datetime.now() + datetime.timedelta(seconds=value)
    avp.value = value
    return avp


def write(avps):
    # Session-Id has to come first.
    items = sorted(avps.items(), key=lambda item: item[0] != "Session-Id")
    return [write_one(name, one) for name, value in items for one in (value if isinstance(value, list) else [value])]


def keeping_the_original(octets, parse=Message.from_bytes):
    message = parse(octets)
    message.original = parse(octets, plain_msg=True).avps
    return message


def names_the_subscriber(asked):
    """Open5GS reads only the first Subscription-Id. PyHSS and magma want it and the APN in every CCR."""
    identities = asked.get("Subscription-Id", {})
    first = identities[0] if isinstance(identities, list) else identities
    return first.get("Subscription-Id-Type") == 1 and "Called-Station-Id" in asked


class Server(Application):
    def handle_request(self, request):
        asked, header = read(request.original), request.header
        name = next(name for name, code in COMMANDS.items() if code == header.command_code)
        name += f"-{' IUT'[asked['CC-Request-Type']]}" if name == "CCR" else ""
        given = answers.get(name, {})
        # The library holds a CCR against Gy, which has one more.
        missing = [avp.name for avp in validate_message_avps(request) if avp.name != "Service-Context-Id"]
        if is_strict and name.startswith("CCR") and not names_the_subscriber(asked):
            given, missing = {"Result-Code": 5005}, missing + ["the IMSI first, and the APN"]
        of_header = {"retransmitted": header.is_retransmit, "end-to-end": header.end_to_end_identifier}
        tell(name, asked | of_header | {"missing": missing})
        if given is None:
            return
        echoed = ("Session-Id", "Auth-Application-Id", "Auth-Request-Type", "CC-Request-Type", "CC-Request-Number")
        echoed += ("Acct-Application-Id", "Accounting-Record-Type", "Accounting-Record-Number")
        avps = {key: asked[key] for key in echoed if key in asked} | origin
        avps |= ({} if "Experimental-Result" in given else {"Result-Code": 2001}) | given
        flags = header.command_flags & 0x40 | (0x20 if avps.get("Result-Code", 0) // 1000 == 3 else 0)
        ids = header.application_id, header.hop_by_hop_identifier, header.end_to_end_identifier
        self.send_answer(Message(MessageHeader(1, 0, flags, header.command_code, *ids), write(avps)))


is_strict = True
Message.from_bytes = keeping_the_original
host, address, offered, *peer_names = sys.argv[1:]
realm = host.split(".", 1)[1]
origin = {"Origin-Host": host, "Origin-Realm": realm}
node = Node(host, realm, ip_addresses=[address], tcp_port=3868, vendor_ids=[10415])
node.validate_received_request_avps = False
peers = [node.add_peer(f"aaa://{name}", realm) for name in peer_names]
ids = map(int, offered.split(","))
applications = {id: Server(id, is_acct_application=id == 3, is_auth_application=id != 3) for id in ids}
for application in applications.values():
    node.add_application(application, peers)
node.start()
tell("ready", {})

for line in channel:
    command = json.loads(line)
    if "strict" in command:
        is_strict = command["strict"]
        tell("done", {})
        continue
    if "answer" in command:
        answers[command["answer"]] = command["avps"]
        tell("done", {})
        continue
    id = APPLICATIONS.get(command["avps"]["Session-Id"].rsplit(";")[-1], 1)
    avps = origin | {"Destination-Realm": realm, "Destination-Host": "ggsn.example.net", "Auth-Application-Id": id}
    avps |= ({"Re-Auth-Request-Type": 0} if command["ask"] == "RAR" else {}) | command["avps"]
    request = Message(MessageHeader(1, 0, 0xC0, COMMANDS[command["ask"]], id), write(avps))
    tell("done", read(applications[id].send_request(request, timeout=15).original))
os._exit(0)
