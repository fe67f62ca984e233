//! The Traffic Flow Template (TS 24.008 10.5.6.12).

use std::net::IpAddr;

use ggsn_common::{
    classify::Filter,
    flow::{self, field},
    ids::{Address, Family, Slot},
};
use ipnet::Ipv6Net;

use super::gtp::Cause;

/// The four kinds of error of TS 24.008 6.1.3.2.3 and 6.1.3.3.4, each with what was wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TftError {
    #[error("the TFT's operation is wrong: {0}")]
    OperationSemantics(&'static str),
    #[error("the TFT is malformed: {0}")]
    OperationSyntax(&'static str),
    #[error("a packet filter can match nothing: {0}")]
    FilterSemantics(&'static str),
    #[error("a packet filter is malformed: {0}")]
    FilterSyntax(&'static str),
}

use TftError::{FilterSemantics, FilterSyntax, OperationSyntax};

impl TftError {
    /// The cause with which a request that has this error is rejected.
    pub fn cause(self) -> Cause {
        match self {
            Self::OperationSemantics(_) => Cause::TFT_OPERATION_SEMANTICS,
            Self::OperationSyntax(_) => Cause::TFT_OPERATION_SYNTAX,
            Self::FilterSemantics(_) => Cause::FILTER_SEMANTICS,
            Self::FilterSyntax(_) => Cause::FILTER_SYNTAX,
        }
    }
}

/// The operation of a TFT element, with its packet filters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tft {
    Create(Vec<PacketFilter>),
    Delete,
    /// "Add" and "replace": each takes the place of any filter with its identifier.
    Put(Vec<PacketFilter>),
    DeleteFilters(Vec<FilterId>),
    /// It carries only parameters, which ask nothing of this gateway.
    NoOperation,
}

/// A packet filter identifier, 0 to 15.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilterId(pub u8);

/// One packet filter of a TFT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketFilter {
    pub id: FilterId,
    /// The lowest is tried first.
    pub precedence: u8,
    /// False for a filter that is for the uplink only, which the mobile applies.
    pub is_downlink: bool,
    /// The components in the form that the data plane matches. The caller sets its slot.
    pub filter: Filter,
    pub components: Components,
}

impl Tft {
    /// Decodes the value of the element.
    pub fn decode(value: &[u8]) -> Result<Self, TftError> {
        const HAS_PARAMETERS: u8 = 0x10;
        let (&first, mut rest) = value.split_first().ok_or(OperationSyntax("it is empty"))?;
        let (operation, count) = (first >> 5, usize::from(first & 0x0f));
        match (operation, count) {
            (0, _) => return Ok(Self::NoOperation),
            (1 | 3..=5, 0) => return Err(OperationSyntax("it has no packet filter")),
            (2 | 6, 1..) => return Err(OperationSyntax("its operation takes no packet filter")),
            (7, _) => return Err(OperationSyntax("its operation is reserved")),
            _ => {}
        }

        // The whole list is taken apart first: an error in it outranks one inside a filter.
        let miscounted = OperationSyntax("it has another number of packet filters than it says");
        let mut listed = Vec::with_capacity(count);
        for _ in 0..count {
            let len =
                if operation == 5 { 1 } else { 3 + usize::from(*rest.get(2).ok_or(miscounted)?) };
            listed.push(rest.split_off(..len).ok_or(miscounted)?);
        }
        while let (true, [_, len, ..]) = (first & HAS_PARAMETERS != 0, rest) {
            rest.split_off(..2 + usize::from(*len))
                .ok_or(OperationSyntax("a parameter is cut short"))?;
        }
        if !rest.is_empty() {
            return Err(miscounted);
        }
        Ok(match operation {
            1 => Self::Create(decode_filters(&listed)?),
            2 => Self::Delete,
            3 | 4 => Self::Put(decode_filters(&listed)?),
            5 => Self::DeleteFilters(
                listed.iter().map(|octets| FilterId(octets[0] & 0x0f)).collect(),
            ),
            _ => Self::NoOperation,
        })
    }
}

fn decode_filters(listed: &[&[u8]]) -> Result<Vec<PacketFilter>, TftError> {
    const UPLINK_ONLY: u8 = 2;
    let mut filters: Vec<PacketFilter> = Vec::new();
    for octets in listed {
        let (id, precedence) = (FilterId(octets[0] & 0x0f), octets[1]);
        let components = Components::decode(&octets[3..])?;
        let filter = components.filter()?;
        if filters.iter().any(|other| other.id == id || other.precedence == precedence) {
            return Err(FilterSyntax("two have the same identifier or precedence"));
        }
        filters.push(PacketFilter {
            id,
            precedence,
            is_downlink: octets[0] >> 4 & 3 != UPLINK_ONLY,
            filter,
            components,
        });
    }
    Ok(filters)
}

/// An address and its mask, which need not be a prefix.
type Masked = (IpAddr, IpAddr);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Components {
    pub remote: Option<Masked>,
    pub local: Option<Masked>,
    pub protocol: Option<u8>,
    pub local_ports: Option<[u16; 2]>,
    pub remote_ports: Option<[u16; 2]>,
    pub spi: Option<[u16; 2]>,
    pub tos: Option<[u8; 2]>,
    pub flow_label: Option<u32>,
}

fn take<const N: usize>(octets: &mut &[u8]) -> Result<[u8; N], TftError> {
    let (value, rest) =
        octets.split_first_chunk().ok_or(FilterSyntax("a component is cut short"))?;
    *octets = rest;
    Ok(*value)
}

fn masked<const N: usize>(octets: &mut &[u8]) -> Result<Masked, TftError>
where
    IpAddr: From<[u8; N]>,
{
    Ok((take(octets)?.into(), take(octets)?.into()))
}

fn prefixed(octets: &mut &[u8]) -> Result<Masked, TftError> {
    let (address, [len]) = (take::<16>(octets)?, take(octets)?);
    let prefix =
        Ipv6Net::new(address.into(), len).map_err(|_| FilterSyntax("a prefix is too long"))?;
    Ok((prefix.addr().into(), prefix.netmask().into()))
}

fn word(octets: &mut &[u8]) -> Result<u16, TftError> {
    take(octets).map(u16::from_be_bytes)
}

fn once<T>(component: &mut Option<T>, value: T) -> Result<(), TftError> {
    component.replace(value).map_or(Ok(()), |_| Err(FilterSyntax("a component is there twice")))
}

impl Components {
    fn decode(mut contents: &[u8]) -> Result<Self, TftError> {
        if contents.is_empty() {
            return Err(FilterSyntax("it has no component"));
        }
        let (mut all, rest) = (Self::default(), &mut contents);
        while let Some(&kind) = rest.split_off_first() {
            match kind {
                0x10 => all.address(Side::Remote, masked::<4>(rest)?),
                0x11 => all.address(Side::Local, masked::<4>(rest)?),
                0x20 => all.address(Side::Remote, masked::<16>(rest)?),
                0x21 => all.address(Side::Remote, prefixed(rest)?),
                0x23 => all.address(Side::Local, prefixed(rest)?),
                0x30 => once(&mut all.protocol, take::<1>(rest)?[0]),
                0x40 => once(&mut all.local_ports, [word(rest)?; 2]),
                0x41 => once(&mut all.local_ports, [word(rest)?, word(rest)?]),
                0x50 => once(&mut all.remote_ports, [word(rest)?; 2]),
                0x51 => once(&mut all.remote_ports, [word(rest)?, word(rest)?]),
                0x60 => once(&mut all.spi, [word(rest)?, word(rest)?]),
                0x70 => once(&mut all.tos, take(rest)?),
                0x80 => once(
                    &mut all.flow_label,
                    take(rest).map(|[a, b, c]| u32::from_be_bytes([0, a & 0x0f, b, c]))?,
                ),
                _ => Err(FilterSyntax("a component's type is reserved")),
            }?;
        }
        Ok(all)
    }

    fn address(&mut self, side: Side, value: Masked) -> Result<(), TftError> {
        let component = if side == Side::Remote { &mut self.remote } else { &mut self.local };
        if component.is_some_and(|(other, _)| other.is_ipv4() != value.0.is_ipv4()) {
            return Err(FilterSemantics("it has both IP versions"));
        }
        once(component, value)
    }

    fn family(&self) -> Result<Option<Family>, TftError> {
        let addresses =
            self.remote.iter().chain(&self.local).map(|(address, _)| Family::of(*address));
        let mut families = addresses.chain(self.flow_label.map(|_| Family::V6));
        let first = families.next();
        match families.all(|family| Some(family) == first) {
            true => Ok(first),
            false => Err(FilterSemantics("it has both IP versions")),
        }
    }

    pub fn filter(&self) -> Result<Filter, TftError> {
        let ports = [self.remote_ports, self.local_ports];
        let has_ports = ports.iter().any(Option::is_some);
        if ports.iter().flatten().any(|[low, high]| low > high) {
            return Err(FilterSemantics("a port range runs backward"));
        }
        if has_ports && (self.spi.is_some() || self.protocol.is_some_and(|p| !flow::has_ports(p))) {
            return Err(FilterSemantics("it has ports, and its protocol has none"));
        }
        if self.spi.is_some() && self.protocol.is_some_and(|p| ![flow::ESP, flow::AH].contains(&p))
        {
            return Err(FilterSemantics("it has an SPI, and its protocol is not IPsec"));
        }

        let mut filter = Filter::any(Slot(0));
        for (value, mask) in [
            self.family()?.map(|family| {
                (if family == Family::V6 { field::IS_IPV6 } else { 0 }, field::IS_IPV6)
            }),
            self.protocol.map(|protocol| {
                [protocol, 0xff].map(|octet| u64::from(octet) << field::PROTOCOL_SHIFT).into()
            }),
            self.tos.map(|tos| tos.map(|octet| u64::from(octet) << field::TOS_SHIFT).into()),
            self.flow_label.map(|label| (label.into(), field::FLOW_LABEL)),
            has_ports.then_some((field::HAS_PORTS, field::HAS_PORTS)),
            self.spi.map(|_| (field::HAS_SPI, field::HAS_SPI)),
        ]
        .into_iter()
        .flatten()
        {
            filter.fields |= value;
            filter.fields_mask |= mask;
        }
        filter.ports = match self.spi {
            Some(halves) => halves.map(|half| [half; 2]),
            None => ports.map(|range| range.unwrap_or([0, u16::MAX])),
        };
        let words = |masked: Option<Masked>| {
            masked.map(|(a, m)| (Address::from(a), Address::from(m))).unwrap_or_default()
        };
        (filter.remote, filter.remote_mask) = words(self.remote);
        (filter.local, filter.local_mask) = words(self.local);
        Ok(filter)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Remote,
    Local,
}

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[test]
    fn each_error_has_its_cause() {
        for (tft, cause) in [
            ("", 216),
            ("20", 216),
            ("41 00", 216),
            ("c1", 216),
            ("e0", 216),
            ("22 000102 3011", 216),
            ("21 000102 3011 010202 3006", 216),
            ("a1 000102 3011", 216),
            ("31 000102 3011 0305 00", 216),
            ("21 000105 41 0002 0001", 217),
            ("21 000105 3001 40 0035", 217),
            ("21 000108 40 0035 60 00000001", 217),
            ("21 000107 3011 60 00000001", 217),
            ("21 00010d 10 c0000201 ffffffff 80 000001", 217),
            ("21 000100", 218),
            ("21 000102 9900", 218),
            ("21 000102 4000", 218),
            ("21 000104 3011 3011", 218),
            ("22 000102 3011 000202 3006", 218),
            ("22 000102 3011 010102 3006", 218),
            ("21 000112 21 20010db8000000000000000000000000 81", 218),
        ] {
            assert_eq!(
                Tft::decode(&octets(tft)).map_err(|error| error.cause().0),
                Err(cause),
                "{tft}"
            );
        }
    }

    #[test]
    fn each_operation_is_read() {
        let decoded = |tft| Tft::decode(&octets(tft)).unwrap();
        assert_eq!(decoded("40"), Tft::Delete);
        assert_eq!(decoded("a2 f1 02"), Tft::DeleteFilters(vec![FilterId(1), FilterId(2)]));
        assert_eq!(decoded("d0 0302 0102"), Tft::NoOperation);
        let Tft::Create(filters) = decoded("32 010902 3011 220802 3006 0100") else { panic!() };
        let summary: Vec<_> =
            filters.iter().map(|f| (f.id.0, f.precedence, f.is_downlink)).collect();
        assert_eq!(summary, [(1, 9, true), (2, 8, false)]);
        assert_eq!(decoded("61 010902 3011"), decoded("81 010902 3011"));
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn any_contents_give_a_filter_or_a_filter_error(kinds in vec(prop::sample::select(&[0x10, 0x11, 0x20, 0x21, 0x23, 0x30, 0x40, 0x41, 0x50, 0x51, 0x60, 0x70, 0x80, 0, 17][..]), 0..60)) {
            let tft = [&[0x21, 0, 0, kinds.len() as u8][..], &kinds].concat();
            prop_assert!(matches!(Tft::decode(&tft), Ok(Tft::Create(_)) | Err(FilterSemantics(_) | FilterSyntax(_))));
        }
    }
}
