//! The rows of the store's table `mbms`. The rules of [`crate::journal::record`] hold for them too.

use std::net::IpAddr;

use minicbor::{Decode, Encode};

use crate::{
    charging::Filed,
    journal::record::{Digits, Error, Octets, SourceFilter, Time},
};

#[derive(Clone, Debug, Encode, Decode)]
#[cbor(map)]
pub struct Row {
    /// The gateway's own. The row of a run before a cold start has another than the current.
    #[n(0)]
    pub(super) restart_counter: u8,
    /// The TEID, or for a stream its row in the map.
    #[n(1)]
    pub(super) id: u32,
    #[n(2)]
    pub(super) apn: String,
    #[n(3)]
    pub(super) group: IpAddr,
    #[n(4)]
    pub(super) body: Body,
}

impl Row {
    pub fn encode(&self) -> Vec<u8> {
        minicbor::to_vec(self).expect("a vector takes all octets, and every value has an encoding")
    }

    pub fn decode(octets: &[u8]) -> Result<Self, Error> {
        Ok(minicbor::decode(octets)?)
    }

    /// `None` unless it has an account.
    pub fn charging_id(&self) -> Option<u32> {
        match &self.body {
            Body::Context(Context { account, .. }) | Body::Stream(Stream { account, .. }) => {
                Some(account.id)
            }
            Body::Join(_) | Body::Bearer(_) => None,
        }
    }

    /// For after a loss in the store: moves its account on past a charging record that is in a file already.
    pub fn skip(&mut self, filed: &Filed) {
        let (Body::Context(Context { account, .. }) | Body::Stream(Stream { account, .. })) =
            &mut self.body
        else {
            return;
        };
        if account.number <= filed.record_number {
            let volume = filed.volumes.downlink;
            account.opened_volume = [
                account.opened_volume[0] + volume.packets,
                account.opened_volume[1] + volume.octets,
            ];
            account.volume = [0, 1].map(|n| account.volume[n].max(account.opened_volume[n]));
            (account.number, account.opened, account.read_at) =
                (filed.record_number + 1, Time(filed.closed), Time(filed.closed));
            account.is_recorded &= !filed.is_final;
        }
    }
}

#[derive(Clone, Debug, Encode, Decode)]
pub(super) enum Body {
    #[n(0)]
    Join(#[n(0)] Join),
    #[n(1)]
    Context(#[n(0)] Context),
    #[n(2)]
    Bearer(#[n(0)] Bearer),
    #[n(3)]
    Stream(#[n(0)] Stream),
}

/// Defines records whose fields are numbered.
macro_rules! records {
    ($($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $number:literal $field:ident: $kind:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Encode, Decode)]
        #[cbor(map)]
        pub(super) struct $name {
            $($(#[$about])* #[n($number)] pub $field: $kind,)*
        }
    )*};
}

records! {
    GmbSession {
        0 id: String,
        1 realm: String,
        2 host: Option<String>,
    }
    Join {
        0 imsi: Digits,
        1 session: u32,
        2 nsapi: u8,
        3 has_fallen_back: bool,
        4 gmb: GmbSession,
        5 filter: SourceFilter,
        6 alternative_apn: Option<String>,
        7 is_answered: bool,
    }
    /// An SGSN's end of a control tunnel.
    Peer {
        0 address: IpAddr,
        1 teid: u32,
        2 restart_counter: Option<u8>,
    }
    Account {
        0 id: u32,
        1 is_recorded: bool,
        2 number: u32,
        3 opened: Time,
        /// Each volume is packets, and then octets.
        4 opened_volume: [u64; 2],
        5 read_at: Time,
        6 volume: [u64; 2],
        7 sgsns: Vec<IpAddr>,
    }
    Context {
        0 imsi: Digits,
        1 msisdn: Option<Digits>,
        2 imei: Option<Digits>,
        3 nsapi: u8,
        4 peer: Peer,
        5 bearer: u32,
        6 tmgi: [u8; 6],
        7 gmb: GmbSession,
        8 routeing_area: Option<[u8; 6]>,
        9 access_network: crate::journal::record::AccessNetwork,
        10 trace: Option<(GmbSession, Octets)>,
        11 account: Account,
        /// The name of an [`Ending`](super::Ending).
        12 ending: Option<String>,
    }
    /// Each value is as GTP encodes it.
    Attributes {
        0 tmgi: [u8; 6],
        1 qos: Octets,
        2 service_area: Vec<u16>,
        3 duration: u32,
        4 coverage: u8,
        5 is_counted: bool,
        6 identity: Option<u8>,
        7 repetition_number: Option<u8>,
        8 time_to_data_transfer: u8,
    }
    Session {
        0 row: u32,
        1 attributes: Attributes,
        /// Set if the stream comes as IP multicast. Otherwise it comes to `local`.
        2 source: Option<IpAddr>,
        3 local: Vec<IpAddr>,
        4 announced: Time,
    }
    Node {
        0 key: IpAddr,
        1 own: u32,
        2 peer: Peer,
        3 tunnel: Option<(IpAddr, u32)>,
        4 is_outdated: bool,
        5 has_declined: bool,
    }
    Bearer {
        0 is_broadcast: bool,
        1 gmb: GmbSession,
        2 tmgi: [u8; 6],
        3 capabilities: Option<Octets>,
        4 nodes: Vec<Node>,
        5 session: Option<Session>,
        /// When it was stored. Its MBMS UE contexts have lasted at least until then.
        6 stored: Time,
    }
    Stream {
        0 is_broadcast: bool,
        1 attributes: Attributes,
        2 account: Account,
        /// The name of an [`Ending`](super::Ending), and its time.
        3 end: Option<(String, Time)>,
    }
}
