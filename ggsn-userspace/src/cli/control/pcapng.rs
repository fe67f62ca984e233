//! Writes a trace as a capture file, with each packet's verdict as its comment.

use std::io::{self, Write};

use pcap_file::{
    DataLink,
    pcapng::{
        PcapNgWriter,
        blocks::{
            enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption},
            interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption},
            opt_common::CommonOption,
        },
    },
};

use crate::manage::model::{TraceEvent, TracedPacket};

/// Some readers of a pipe want every interface before the first packet.
const INTERFACES: [(&str, DataLink); 6] = [
    ("gn", DataLink::RAW),
    ("gi", DataLink::RAW),
    ("aaa", DataLink::RAW),
    ("gn-xdp", DataLink::ETHERNET),
    ("gi-xdp", DataLink::ETHERNET),
    ("notes", DataLink::WIRESHARK_UPPER_PDU),
];

/// Has Wireshark read what follows as a line of syslog: the dissector's name, and the end of the tags.
const NOTE: &[u8] = b"\0\x0c\0\x08syslog\0\0\0\0\0\0<30>";

/// The library writes to memory, so that an error of the real writer stays what it is.
pub struct Capture<W> {
    blocks: PcapNgWriter<Vec<u8>>,
    out: W,
}

impl<W: Write> Capture<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut blocks = PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?;
        for (name, linktype) in INTERFACES {
            let options = vec![InterfaceDescriptionOption::IfName(name.into())];
            blocks
                .write_pcapng_block(InterfaceDescriptionBlock { linktype, snaplen: 0, options })
                .map_err(io::Error::other)?;
        }
        let mut capture = Self { blocks, out };
        capture.hand_on().map(|()| capture)
    }

    pub fn write(&mut self, event: &TraceEvent) -> io::Result<()> {
        let (name, data, len, options) = match &event.packet {
            Some(packet @ TracedPacket { interface, ethernet, length, octets, .. }) => (
                if *ethernet { format!("{interface}-xdp") } else { interface.clone() },
                hex::decode(octets).map_err(io::Error::other)?,
                *length,
                options(packet, &event.summary),
            ),
            None => ("notes".into(), [NOTE, event.summary.as_bytes()].concat(), 0, Vec::new()),
        };
        let interface = INTERFACES.iter().position(|(listed, _)| *listed == name).unwrap_or(0);
        let block = EnhancedPacketBlock {
            interface_id: interface as u32,
            timestamp: event.time.as_duration().unsigned_abs(),
            original_len: len.max(data.len() as u32),
            data: data.into(),
            options,
        };
        self.blocks.write_pcapng_block(block).map_err(io::Error::other)?;
        self.hand_on()
    }

    fn hand_on(&mut self) -> io::Result<()> {
        self.out.write_all(self.blocks.get_mut().drain(..).as_slice())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn options(packet: &TracedPacket, summary: &str) -> Vec<EnhancedPacketOption<'static>> {
    let direction = EnhancedPacketOption::Flags(if packet.direction == "in" { 1 } else { 2 });
    let comment = packet.action.as_ref().zip(packet.reason.as_ref()).map(|(action, reason)| {
        let words = if action == "forward" { String::new() } else { format!(": {summary}") };
        EnhancedPacketOption::Common(CommonOption::Comment(
            format!("{} {action} {reason}{words}", packet.path).into(),
        ))
    });
    [direction].into_iter().chain(comment).collect()
}
