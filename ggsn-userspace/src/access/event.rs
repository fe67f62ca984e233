//! The events that the access types count.

/// What happened on a link. Each has a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LinkEvent {
    Advertised,
    RouterSolicitation,
    NeighbourSolicitation,
    Echo,
    /// Such as duplicate address detection, which gets no answer because there is no duplicate.
    NotForUs,
    Invalid,
    RateLimited,
    /// No service of the link takes it.
    Unhandled,
    InformationRequest,
    DhcpSent,
    DhcpAnswered,
    /// A server's message is malformed, or matches no request.
    DhcpUnexpected,
    /// A mobile sent a request that is not allowed.
    DhcpRefused,
    DhcpRenewed,
    /// A message from either side deviates from the standard, but is unambiguous.
    DhcpTolerated,
    PppOpened,
    PppChallenged,
    PppProtocolRejected,
    PppTolerated,
    L2tpTunnelOpened,
    L2tpTunnelClosed,
    L2tpRetransmitted,
    L2tpUnexpected,
    MulticastQueried,
    MulticastReported,
    MulticastJoined,
    MulticastLeft,
    MulticastExpired,
    MulticastRefused,
    AgentAdvertised,
    MipRelayed,
    MipRegistered,
    MipDenied,
    MipDeregistered,
    MipExpired,
    MipMoved,
    MipUnexpected,
    MipUnregistered,
}

impl LinkEvent {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Advertised => "router-advertised",
            Self::RouterSolicitation => "router-solicitation-answered",
            Self::NeighbourSolicitation => "neighbour-solicitation-answered",
            Self::Echo => "echo-answered",
            Self::NotForUs => "not-for-gateway",
            Self::Invalid => "invalid",
            Self::RateLimited => "rate-limited",
            Self::Unhandled => "unhandled",
            Self::InformationRequest => "information-request",
            Self::DhcpSent => "dhcp-sent",
            Self::DhcpAnswered => "dhcp-answered",
            Self::DhcpUnexpected => "dhcp-unexpected",
            Self::DhcpRefused => "dhcp-refused",
            Self::DhcpRenewed => "dhcp-renewed",
            Self::DhcpTolerated => "dhcp-tolerated",
            Self::PppOpened => "ppp-opened",
            Self::PppChallenged => "ppp-challenged",
            Self::PppProtocolRejected => "ppp-protocol-rejected",
            Self::PppTolerated => "ppp-tolerated",
            Self::L2tpTunnelOpened => "l2tp-tunnel-opened",
            Self::L2tpTunnelClosed => "l2tp-tunnel-closed",
            Self::L2tpRetransmitted => "l2tp-retransmitted",
            Self::L2tpUnexpected => "l2tp-unexpected",
            Self::MulticastQueried => "multicast-queried",
            Self::MulticastReported => "multicast-reported",
            Self::MulticastJoined => "multicast-joined",
            Self::MulticastLeft => "multicast-left",
            Self::MulticastExpired => "multicast-expired",
            Self::MulticastRefused => "multicast-refused",
            Self::AgentAdvertised => "agent-advertised",
            Self::MipRelayed => "mip-relayed",
            Self::MipRegistered => "mip-registered",
            Self::MipDenied => "mip-denied",
            Self::MipDeregistered => "mip-deregistered",
            Self::MipExpired => "mip-expired",
            Self::MipMoved => "mip-moved",
            Self::MipUnexpected => "mip-unexpected",
            Self::MipUnregistered => "mip-unregistered",
        }
    }
}
