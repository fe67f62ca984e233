//! The validity checks of a foreign agent on registrations (RFC 5944 3.7.2 and 3.7.3, RFC 2794, RFC
//! 3024).

use std::net::{IpAddr, Ipv4Addr};

use ggsn_common::ids::{ApnId, Domain};
use ggsn_config::{AgentConfig, Config, ReverseTunnel, is_routable};
use ggsn_wire::mip::{Reply, Request, flag};
use ipnet::IpNet;

/// Why a registration is denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("{0} is not allowed as a home agent")]
    HomeAgent(Ipv4Addr),
    #[error("{0} is not allowed as a home address")]
    Home(Ipv4Addr),
    #[error(
        "too many registrations wait for their home agents, or another context has sent the same"
    )]
    Busy,
    #[error("its lifetime is beyond the APN's max-lifetime")]
    Lifetime,
    #[error("it is malformed, or has no authenticator for the home agent")]
    BadRequest,
    #[error(
        "the home agent's reply is malformed, has no authenticator, or is for another home address"
    )]
    BadReply,
    #[error("it asks for GRE or minimal encapsulation")]
    Encapsulation,
    #[error("it asks for a reverse tunnel, which the APN refuses")]
    NoReverseTunnel,
    #[error("it asks for no reverse tunnel, which the APN requires")]
    ReverseTunnelRequired,
    #[error("it asks for a reverse tunnel with a TTL other than 255")]
    TooDistant,
    #[error("its care-of address is not the APN's care-of-address")]
    CareOf,
    #[error("the home agent {0} has not answered")]
    Timeout(Ipv4Addr),
    #[error("it asks for the encapsulating delivery style")]
    DeliveryStyle,
    #[error("it has no home address, and it or its reply has no NAI")]
    NoNai,
    #[error("it or its reply names no home agent")]
    NoHomeAgent,
    #[error("the home agent has given no home address")]
    NoHome,
    #[error("it names the gateway as its home agent")]
    OwnAddress,
    #[error("the home agent denies it")]
    ByHomeAgent(u8),
}

impl Denial {
    pub fn code(self) -> u8 {
        match self {
            Self::HomeAgent(_) | Self::Home(_) => 65,
            Self::Busy => 66,
            Self::Lifetime => 69,
            Self::BadRequest => 70,
            Self::BadReply => 71,
            Self::Encapsulation => 72,
            Self::NoReverseTunnel => 74,
            Self::ReverseTunnelRequired => 75,
            Self::TooDistant => 76,
            Self::CareOf => 77,
            Self::Timeout(_) => 78,
            Self::DeliveryStyle => 79,
            Self::NoNai => 97,
            Self::NoHomeAgent => 98,
            Self::NoHome => 99,
            Self::OwnAddress => 194,
            Self::ByHomeAgent(code) => code,
        }
    }
}

pub struct Validator<'a> {
    pub config: &'a Config,
    pub apn: ApnId,
    pub settings: &'a AgentConfig,
    /// The session's Filter-Id.
    pub filter: Option<&'a str>,
    /// The machine's own addresses, and what it routes by Gn.
    pub host: &'a [IpNet],
}

impl Validator<'_> {
    /// Whether it is neither the host's, nor the backbone's, nor an APN's.
    fn is_outside(&self, address: IpAddr) -> bool {
        let peers = self.config.gn.all_peers().filter(|peers| peers.prefix_len() > 0);
        let apns = self.config.apns_in(Domain::SHARED).flat_map(|(_, apn)| apn.prefixes());
        is_routable(address.into())
            && !peers
                .chain(apns)
                .chain(self.host.iter().copied())
                .any(|prefix| prefix.contains(&address))
    }

    pub fn home_agent(&self, address: Ipv4Addr) -> Result<(), Denial> {
        let (listed, apn, agent) =
            (&self.settings.home_agents, self.config.apn(self.apn), IpAddr::V4(address));
        let longest = |list: &[IpNet]| {
            list.iter().filter(|prefix| prefix.contains(&agent)).map(IpNet::prefix_len).max()
        };
        let passes = |allow: &[IpNet], deny: &[IpNet]| match (longest(allow), longest(deny)) {
            (None, None) => allow.is_empty(),
            (allowed, denied) => allowed > denied,
        };
        let passes_filter = |name: &str| {
            let filter = apn.filters.get(name);
            filter
                .is_some_and(|filter| passes(&filter.allow_destinations, &filter.deny_destinations))
        };
        // Without `home-agents`, a registration may reach only hosts that the mobile could reach
        // anyway.
        let is_allowed = match listed.is_empty() {
            true => {
                passes(&apn.allow_destinations, &apn.deny_destinations)
                    && self.filter.is_none_or(passes_filter)
            }
            false => longest(listed).is_some(),
        };
        (is_allowed && self.is_outside(agent)).then_some(()).ok_or(Denial::HomeAgent(address))
    }

    /// A home agent in `home-agents` may also assign an address in `external-prefixes`, or any
    /// address with a reverse tunnel.
    pub fn home(&self, address: Ipv4Addr, is_reversed: bool) -> Result<(), Denial> {
        let home = IpAddr::V4(address);
        let is_external =
            self.config.apn(self.apn).external_prefixes.iter().any(|prefix| prefix.contains(&home));
        let is_allowed = is_routable(home.into())
            && address != self.settings.care_of_address
            && (self.is_outside(home)
                || (!self.settings.home_agents.is_empty() && (is_reversed || is_external)));
        is_allowed.then_some(()).ok_or(Denial::Home(address))
    }

    pub fn request(&self, request: &Request, ttl: u8) -> Result<(), Denial> {
        let &Request { flags, lifetime, home_agent, extensions, .. } = request;
        let (home, care_of) = (request.home_address, request.care_of_address);
        let extensions = extensions
            .filter(|extensions| !extensions.protected.is_empty())
            .ok_or(Denial::BadRequest)?;
        let (is_reversed, settings, stays) =
            (flags & flag::REVERSE_TUNNEL != 0, self.settings, lifetime > 0);
        // A mobile that ends all its bindings gives its home address as the care-of address.
        let has_care_of =
            (care_of == settings.care_of_address && flags & flag::DECAPSULATES == 0) || !stays;
        let faults = [
            (extensions.has_delivery_style && !is_reversed, Denial::BadRequest),
            (home.is_unspecified() && extensions.nai.is_none(), Denial::NoNai),
            (home_agent.is_unspecified() || home_agent.is_broadcast(), Denial::NoHomeAgent),
            (home_agent == settings.care_of_address, Denial::OwnAddress),
            (!has_care_of, Denial::CareOf),
            (u64::from(lifetime) > settings.max_lifetime.as_secs(), Denial::Lifetime),
            (stays && flags & flag::OTHER_ENCAPSULATIONS != 0, Denial::Encapsulation),
            (
                stays && is_reversed && settings.reverse_tunnel == ReverseTunnel::Refused,
                Denial::NoReverseTunnel,
            ),
            (
                stays && !is_reversed && settings.reverse_tunnel == ReverseTunnel::Required,
                Denial::ReverseTunnelRequired,
            ),
            (is_reversed && ttl != u8::MAX, Denial::TooDistant),
            (extensions.has_delivery_style, Denial::DeliveryStyle),
        ];
        faults.into_iter().find(|&(has_it, _)| has_it).map_or(Ok(()), |(_, denial)| Err(denial))?;
        self.home_agent(home_agent)?;
        if stays && !home.is_unspecified() { self.home(home, is_reversed) } else { Ok(()) }
    }

    /// `Ok` means that the reply can be relayed, even if it is a denial.
    pub fn reply(&self, reply: &Reply, request: &Request) -> Result<(), Denial> {
        match reply.extensions {
            None => Err(Denial::BadReply),
            Some(_) if !reply.is_accepted() => Ok(()),
            Some(extensions) if extensions.protected.is_empty() => Err(Denial::BadReply),
            Some(_)
                if !request.home_address.is_unspecified()
                    && reply.home_address != request.home_address =>
            {
                Err(Denial::BadReply)
            }
            Some(_) if request.lifetime.min(reply.lifetime) == 0 => Ok(()),
            Some(extensions)
                if request.home_address.is_unspecified() && extensions.nai.is_none() =>
            {
                Err(Denial::NoNai)
            }
            Some(_) if reply.home_agent.is_unspecified() => Err(Denial::NoHomeAgent),
            Some(_) if reply.home_address.is_unspecified() => Err(Denial::NoHome),
            Some(_) => self.home(reply.home_address, request.flags & flag::REVERSE_TUNNEL != 0),
        }
    }
}
