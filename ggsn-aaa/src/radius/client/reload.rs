//! Takes the client from one config to the next, with its requests.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use ggsn_config::{Config, Role};

use super::{Client, Outcome, Output, groups, settings};

impl Client {
    /// Goes on with other servers. One that stays keeps its health and, unless its secret has changed,
    /// its requests. The other requests start anew, or end if their group has gone.
    pub fn reconfigure(
        &mut self,
        now: Instant,
        config: Arc<Config>,
        local_address: impl Fn(SocketAddr) -> Option<IpAddr>,
    ) {
        let (old, mut moved) = (self.config.clone(), Vec::new());
        for key in self.exchanges.keys().copied().collect::<Vec<_>>() {
            let Some(exchange) = self.exchanges.get_mut(&key) else { continue };
            let group = exchange.request.group;
            let server = &settings(&old, group).servers(group.role)[exchange.server];
            let servers = config
                .apn(group.apn)
                .servers_for(group.role)
                .into_iter()
                .flat_map(|radius| radius.servers(group.role));
            match servers
                .zip(0..)
                .find(|(new, _)| (new.address, &new.secret) == (server.address, &server.secret))
            {
                Some((_, index)) if index == exchange.server => {}
                Some((_, index)) => (exchange.server, exchange.tried) = (index, 1 << index),
                None => moved.extend(self.finish(key).map(|exchange| exchange.request)),
            }
        }
        let mut groups = groups(&config, local_address);
        for (group, servers) in &mut groups {
            let Some(had) = self.groups.remove(group) else { continue };
            servers.in_flight = had.in_flight;
            let listed = settings(&config, *group).servers(group.role);
            for (server, health) in
                settings(&old, *group).servers(group.role).iter().zip(had.health)
            {
                if let Some(index) = listed.iter().position(|new| new.address == server.address) {
                    servers.health[index]
                        .continue_from(health, listed[index].secret == server.secret);
                }
            }
        }
        (self.config, self.groups) = (config, groups);
        for request in moved {
            match self.groups.contains_key(&request.group) {
                true => self.try_next(now, request, 0, Outcome::Busy),
                false if request.group.role == Role::Auth => self.outputs.push_back(Output::Done(
                    request.group,
                    request.tag,
                    Outcome::Timeout,
                )),
                // Its record stays in the store.
                false => {}
            }
        }
    }
}
