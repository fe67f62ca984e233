"""A home agent and a mobile node of Mobile IPv4 (RFC 5944), on scapy.

Usage: mobile_ip.py home ADDRESS
       mobile_ip.py mobile CHANGES...

The home agent serves 10.99.0.0/24 behind a TUN device. It denies the NAI "denied", and ignores "silent".
The mobile node solicits on tun0, and registers once for each JSON object of changes to its request.
It prints a JSON object for each reply.
"""

import fcntl
import hmac
import json
import os
import select
import socket
import struct
import subprocess
import sys
import time

from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.mobileip import MobileIP, MobileIPRRP, MobileIPRRQ

KEY = b"a key of 128 bit"
REVERSE_TUNNEL = 0x02


def signed(message):
    covered = bytes(message) + struct.pack("!BBI", 32, 20, 256)
    return covered + hmac.digest(KEY, covered, "md5")


def is_signed(octets):
    return signed(octets[:-22]) == octets


def nai_of(extensions):
    return extensions[: 2 + extensions[1]] if extensions[:1] == b"\x83" else b""


def home_agent(address):
    control = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    control.bind((address, 434))
    tunnel = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_IPIP)
    tunnel.bind((address, 0))
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, 0x400454CA, struct.pack("16sH", b"home0", 0x1001))
    subprocess.run("ip link set home0 up && ip route add 10.99.0.0/24 dev home0", shell=True, check=True)
    bindings = {}
    print("ready", flush=True)
    while True:
        ready = select.select([control, tunnel, device], [], [])[0]
        if control in ready:
            octets, sender = control.recvfrom(2000)
            request, nai = MobileIP(octets)[MobileIPRRQ], nai_of(octets[24:])
            if nai[2:] == b"silent":
                continue
            code = 131 if not is_signed(octets) else 129 if nai[2:] == b"denied" else 0
            home = "10.99.0.7" if request.homeaddr == "0.0.0.0" and code == 0 else request.homeaddr
            if code == 0:
                bindings[home] = request
            reply = MobileIPRRP(code=code, lifetime=min(request.lifetime, 600), homeaddr=home, haaddr=address, id=request.id)
            control.sendto(signed(bytes(MobileIP(type=3) / reply) + nai), sender)
        if tunnel in ready:
            octets = tunnel.recv(70000)
            outer, inner = IP(octets), IP(octets[20:])
            binding = bindings.get(inner.src)
            if binding and binding.coaddr == outer.src and binding.flags & REVERSE_TUNNEL:
                os.write(device, octets[20:])
        # It goes on after a binding has ended, to show that the foreign agent does not.
        if device in ready and (packet := os.read(device, 2000))[0] >> 4 == 4 and IP(packet).dst in bindings:
            tunnel.sendto(packet, (bindings[IP(packet).dst].coaddr, 0))


def mobile_node(all_changes):
    link = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x0800))
    link.bind(("tun0", 0x0800))
    link.settimeout(15)

    def exchange(packet, is_answer):
        link.sendto(bytes(packet), ("tun0", 0x0800))
        while not is_answer(answer := IP(link.recv(2000))):
            pass
        return answer

    solicitation = IP(src="0.0.0.0", dst="224.0.0.11", ttl=1) / ICMP(type=10)
    advertisement = exchange(solicitation, lambda packet: ICMP in packet and packet[ICMP].type == 9)
    care_of = socket.inet_ntoa(bytes(advertisement)[-4:])
    for number, changes in enumerate(all_changes):
        # The foreign agent denies once a second at most.
        time.sleep(1.05 if number else 0)
        nai, ttl, tail = changes.pop("nai", "").encode(), changes.pop("ttl", 255), changes.pop("tail", "")
        usual = {"flags": 0, "lifetime": 1800, "homeaddr": "10.99.0.5", "haaddr": "198.51.100.2", "coaddr": care_of}
        request = MobileIPRRQ(id=time.time_ns(), **usual | changes)
        payload = signed(bytes(MobileIP(type=1) / request) + (bytes([131, len(nai)]) + nai if nai else b""))
        packet = IP(src=request.homeaddr, dst=advertisement.src, ttl=ttl) / UDP(sport=4340, dport=434)
        answer = exchange(packet / (payload + bytes.fromhex(tail)), lambda packet: UDP in packet and packet[UDP].dport == 4340)
        octets = bytes(answer)[28:]
        reply = MobileIP(octets)[MobileIPRRP]
        assert reply.id == request.id
        seen = {"code": reply.code, "lifetime": reply.lifetime, "home": reply.homeaddr, "signed": is_signed(octets)}
        print(json.dumps(seen), flush=True)


if sys.argv[1] == "home":
    home_agent(sys.argv[2])
else:
    mobile_node([json.loads(text) for text in sys.argv[2:]])
