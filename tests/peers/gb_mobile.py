"""A BSS with one mobile, which speak Gb over UDP to an SGSN.

Usage: gb_mobile.py SGSN-ADDRESS PORT IMEI

The mobile's packets pass through the TUN device tun0. Each line of input is a command:

    reset           the BSS resets its NS-VC and its BVCs
    attach IMSI
    activate APN    for a dynamic IPv4 address
    deactivate
    detach

It prints a JSON object when it is ready, and for each message that ends a procedure or the context.
"""

import fcntl
import json
import os
import select
import socket
import struct
import sys

# The MCC is 999, the MNC 70, the LAC 1 and the RAC 2.
ROUTING_AREA = bytes.fromhex("99f907 0001 02")


def report(message, **fields):
    print(json.dumps({"message": message, **fields}), flush=True)


def u16(number):
    return struct.pack("!H", number)


def lv(value):
    return bytes([len(value)]) + value


class Bss:
    """NS (TS 48.016) and BSSGP (TS 48.018), for one cell."""

    NSEI, NSVCI, CELL_BVCI, CELL_IDENTITY = 1, 1, 2, 3
    NS_UNITDATA, NS_RESET, NS_UNBLOCK, NS_ALIVE = 0x00, 0x02, 0x06, 0x0A
    DL_UNITDATA, UL_UNITDATA, BVC_RESET = 0x00, 0x01, 0x22
    BVCI, CAUSE, CELL_IDENTIFIER, LLC_PDU = 0x04, 0x07, 0x08, 0x0E

    def __init__(self, sgsn):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind((sgsn[0], 0))
        self.socket.settimeout(15)
        self.sgsn = sgsn
        self.cell = self.element(self.CELL_IDENTIFIER, ROUTING_AREA + u16(self.CELL_IDENTITY))

    @staticmethod
    def element(iei, value):
        length = bytes([0x80 | len(value)]) if len(value) < 128 else u16(len(value))
        return bytes([iei]) + length + value

    @staticmethod
    def elements(octets):
        found = {}
        while octets:
            start, length = (2, octets[1] & 0x7F) if octets[1] & 0x80 else (3, octets[1] << 8 | octets[2])
            found[octets[0]], octets = octets[start : start + length], octets[start + length :]
        return found

    def unitdata(self, bvci):
        return bytes([self.NS_UNITDATA, 0]) + u16(bvci)

    def receive(self):
        pdu = self.socket.recv(4000)
        if pdu[0] == self.NS_ALIVE:
            self.socket.sendto(bytes([self.NS_ALIVE + 1]), self.sgsn)
        return pdu

    def confirmed(self, header, kind, body=b""):
        """Waits for the acknowledgement, whose type is the next number."""
        self.socket.sendto(header + bytes([kind]) + body, self.sgsn)
        while not self.receive().startswith(header + bytes([kind + 1])):
            pass

    def reset(self):
        # The causes are "O&M intervention".
        identities = self.element(0x01, u16(self.NSVCI)) + self.element(0x04, u16(self.NSEI))
        self.confirmed(b"", self.NS_RESET, self.element(0x00, b"\x01") + identities)
        self.confirmed(b"", self.NS_UNBLOCK)
        for bvci, cell in [(0, b""), (self.CELL_BVCI, self.cell)]:
            body = self.element(self.BVCI, u16(bvci)) + self.element(self.CAUSE, b"\x08") + cell
            self.confirmed(self.unitdata(0), self.BVC_RESET, body)
        report("BVC-RESET-ACK")

    def send_up(self, tlli, frame):
        header = self.unitdata(self.CELL_BVCI) + struct.pack("!BI3x", self.UL_UNITDATA, tlli)
        self.socket.sendto(header + self.cell + self.element(self.LLC_PDU, frame), self.sgsn)

    def receive_down(self):
        """The LLC frame in the next PDU, if it has one."""
        pdu = self.receive()
        if pdu.startswith(self.unitdata(self.CELL_BVCI) + bytes([self.DL_UNITDATA])):
            return self.elements(pdu[12:])[self.LLC_PDU]
        return None


class Llc:
    """Unacknowledged operation (TS 44.064), with no ciphering."""

    N201_U = 500

    def __init__(self):
        self.next_numbers = {}

    @staticmethod
    def fcs(octets):
        remainder = 0xFFFFFF
        for octet in octets:
            remainder ^= octet
            for _ in range(8):
                remainder = remainder >> 1 ^ (0xAD85DD if remainder & 1 else 0)
        return (remainder ^ 0xFFFFFF).to_bytes(3, "little")

    def frame(self, sapi, information):
        number = self.next_numbers.get(sapi, 0)
        self.next_numbers[sapi] = (number + 1) % 512
        covered = bytes([sapi]) + u16(0xC001 | number << 2) + information
        return covered + self.fcs(covered)

    def information(self, frame):
        """The SAPI and the information field of a UI frame. Any other frame has none."""
        assert self.fcs(frame[:-3]) == frame[-3:], frame.hex()
        return (frame[0] & 0x0F, frame[3:-3]) if frame[1] >> 5 == 0b110 else (None, None)


class Sndcp:
    """SN-UNITDATA (TS 44.065), with no compression."""

    FIRST, UNITDATA, MORE = 0x40, 0x20, 0x10

    def __init__(self, nsapi):
        self.nsapi, self.number, self.received = nsapi, 0, b""

    def segments(self, packet):
        size = Llc.N201_U - 4
        for index, start in enumerate(range(0, len(packet), size)):
            flags = self.UNITDATA | self.nsapi | (self.MORE if start + size < len(packet) else 0)
            header = bytes([flags] if index else [flags | self.FIRST, 0])
            yield header + u16(index << 12 | self.number) + packet[start : start + size]
        self.number = (self.number + 1) % 4096

    def reassemble(self, segment):
        """The packet, at its last segment."""
        self.received = segment[4:] if segment[0] & self.FIRST else self.received + segment[3:]
        return None if segment[0] & self.MORE else self.received


def mobile_identity(kind, digits):
    """For an odd number of digits."""
    nibbles = [8 | kind] + [int(digit) for digit in digits]
    return lv(bytes(low | high << 4 for low, high in zip(nibbles[::2], nibbles[1::2])))


def optional_elements(octets, fixed_lengths=()):
    """`fixed_lengths` has those of format TV, by IEI."""
    found, fixed_lengths = {}, dict(fixed_lengths)
    while octets:
        iei = octets[0]
        start, length = (1, 0) if iei & 0x80 else (1, fixed_lengths[iei]) if iei in fixed_lengths else (2, octets[1])
        found[iei], octets = octets[start : start + length], octets[start + length :]
    return found


def name_servers(options):
    """Those in the Protocol Configuration Options: from IPCP, and from containers of their own."""
    found, rest = {"ipcp_dns": [], "container_dns": []}, options[1:]
    while rest:
        protocol, contents, rest = rest[:2].hex(), rest[3 : 3 + rest[2]], rest[3 + rest[2] :]
        if protocol == "000d":
            found["container_dns"].append(socket.inet_ntoa(contents))
        # A Configure-Nak, in which each option has six octets.
        elif protocol == "8021" and contents[0] == 3:
            found["ipcp_dns"] += [socket.inet_ntoa(contents[at + 2 : at + 6]) for at in range(4, len(contents), 6)]
    return found


class Mobile:
    """GMM and SM (TS 24.008), for one PDP context."""

    GMM, SM = 0x08, 0x0A
    ATTACH_REQUEST, ATTACH_ACCEPT, ATTACH_COMPLETE, DETACH_REQUEST, DETACH_ACCEPT = 0x01, 0x02, 0x03, 0x05, 0x06
    IDENTITY_REQUEST, IDENTITY_RESPONSE = 0x15, 0x16
    ACTIVATE_REQUEST, ACTIVATE_ACCEPT, ACTIVATE_REJECT = 0x41, 0x42, 0x43
    DEACTIVATE_REQUEST, DEACTIVATE_ACCEPT = 0x46, 0x47
    IMSI, IMEI = 1, 2
    SIGNALLING_SAPI, DATA_SAPI, NSAPI = 1, 3, 5
    NETWORK_CAPABILITY = bytes.fromhex("e5e0")
    RADIO_ACCESS_CAPABILITY = bytes.fromhex("1673 022a 8040 0000")
    DYNAMIC_IPV4 = bytes.fromhex("0121")
    # Interactive, with 8640 kbit/s at most each way.
    QOS = bytes.fromhex("23921f 7396 fefe 744b ffff")
    # IPCP asks for both name servers, and so does the container 000d.
    OPTIONS = bytes.fromhex("80 8021 10 01010010 810600000000 830600000000 000d 00")

    def __init__(self, bss, device, imei):
        self.bss, self.device = bss, device
        self.identities = {self.IMEI: mobile_identity(self.IMEI, imei)}
        self.llc, self.sndcp, self.tlli = Llc(), None, None

    def send(self, sapi, information):
        self.bss.send_up(self.tlli, self.llc.frame(sapi, information))

    def signal(self, protocol, kind, body=b""):
        self.send(self.SIGNALLING_SAPI, bytes([protocol, kind]) + body)

    def attach(self, imsi):
        self.identities[self.IMSI] = mobile_identity(self.IMSI, imsi)
        # A random TLLI (TS 23.003 2.6).
        self.tlli = 0x78000000 | int.from_bytes(os.urandom(3), "big")
        self.llc, self.sndcp = Llc(), None
        # A GPRS attach with no key, and no DRX.
        body = lv(self.NETWORK_CAPABILITY) + b"\x71\x00\x00" + self.identities[self.IMSI] + ROUTING_AREA
        self.signal(self.GMM, self.ATTACH_REQUEST, body + lv(self.RADIO_ACCESS_CAPABILITY))

    def detach(self):
        # A GPRS detach, with the power left on.
        self.signal(self.GMM, self.DETACH_REQUEST, b"\x01")

    def activate(self, apn):
        labels = b"".join(lv(label.encode()) for label in apn.split("."))
        body = bytes([self.NSAPI, self.DATA_SAPI]) + lv(self.QOS) + lv(self.DYNAMIC_IPV4)
        self.signal(self.SM, self.ACTIVATE_REQUEST, body + b"\x28" + lv(labels) + b"\x27" + lv(self.OPTIONS))

    def deactivate(self):
        # The cause is "regular deactivation".
        self.signal(self.SM, self.DEACTIVATE_REQUEST, bytes([36]))

    def on_gmm(self, kind, body):
        if kind == self.IDENTITY_REQUEST:
            self.signal(self.GMM, self.IDENTITY_RESPONSE, self.identities[body[0] & 7])
        elif kind == self.ATTACH_ACCEPT:
            # The local TLLI of the new P-TMSI.
            p_tmsi = optional_elements(body[9:], {0x17: 1, 0x19: 3, 0x25: 1})[0x18][1:]
            self.tlli = 0xC0000000 | int.from_bytes(p_tmsi, "big")
            self.signal(self.GMM, self.ATTACH_COMPLETE)
            report("Attach Accept")
        elif kind == self.DETACH_ACCEPT:
            self.sndcp = None
            report("Detach Accept")
        else:
            report("GMM", type=kind, body=body.hex())

    def on_sm(self, kind, body):
        if kind == self.ACTIVATE_ACCEPT:
            self.sndcp, elements = Sndcp(self.NSAPI), optional_elements(body[3 + body[1] :])
            address = socket.inet_ntoa(elements[0x2B][2:6])
            report("Activate PDP Context Accept", address=address, **name_servers(elements.get(0x27, b"")))
        elif kind == self.ACTIVATE_REJECT:
            report("Activate PDP Context Reject", cause=body[0])
        elif kind == self.DEACTIVATE_REQUEST:
            self.sndcp = None
            self.signal(self.SM, self.DEACTIVATE_ACCEPT)
            report("Deactivate PDP Context Request", cause=body[0])
        elif kind == self.DEACTIVATE_ACCEPT:
            self.sndcp = None
            report("Deactivate PDP Context Accept")
        else:
            report("SM", type=kind, body=body.hex())

    def on_downlink(self):
        frame = self.bss.receive_down()
        sapi, information = self.llc.information(frame) if frame else (None, None)
        if sapi == self.SIGNALLING_SAPI:
            handle = {self.GMM: self.on_gmm, self.SM: self.on_sm}[information[0] & 0x0F]
            handle(information[1], information[2:])
        elif sapi == self.DATA_SAPI and self.sndcp and (packet := self.sndcp.reassemble(information)):
            os.write(self.device, packet)

    def on_uplink(self):
        packet = os.read(self.device, 2000)
        for segment in self.sndcp.segments(packet) if self.sndcp else []:
            self.send(self.DATA_SAPI, segment)


def main(address, port, imei):
    device = os.open("/dev/net/tun", os.O_RDWR)
    # TUNSETIFF, with IFF_TUN and IFF_NO_PI.
    fcntl.ioctl(device, 0x400454CA, struct.pack("16sH", b"tun0", 0x1001))
    bss = Bss((address, int(port)))
    mobile = Mobile(bss, device, imei)
    procedures = [bss.reset, mobile.attach, mobile.activate, mobile.deactivate, mobile.detach]
    procedures = {procedure.__name__: procedure for procedure in procedures}
    # A buffer would hide commands from select.
    commands = open(0, "rb", buffering=0)
    report("ready")
    while True:
        ready = select.select([bss.socket, device, commands], [], [])[0]
        if bss.socket in ready:
            mobile.on_downlink()
        if device in ready:
            mobile.on_uplink()
        if commands in ready:
            if not (words := commands.readline().decode().split()):
                return
            procedures[words[0]](*words[1:])


main(*sys.argv[1:])
