//! The receivers of each multicast group: for the slow path, and in the maps of the kernel's copier.
//!
//! A group is in the kernel's map only while all its receivers are. The packets of any other go up to the slow path.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
};

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{self, MapData},
};
use ggsn_common::{
    groups::{
        self, GroupAddress, GroupEntry, MAX_RECEIVERS, Receiver, Sources, StreamEntry, StreamRow,
        Target,
    },
    ids::{Family, Slot, Teid},
    layout::Volume,
    police::set_rate,
};
use ggsn_config::{ApnConfig, Config};
use ggsn_core::{
    access::multicast::{GroupKey, GroupMember, MAX_CHANNELS},
    mbms::{Delivery, MAX_BEARERS, StreamForwarding},
    sync::lock,
};
use ggsn_wire::{membership::SourceFilter, pdp::ChargingId};

use super::ContextTables;
use crate::sys::Plain;

/// The sizes of the maps of the groups and of the receivers. An empty hash map takes 16 octets for each entry, so they
/// are small unless an APN has groups at the start.
pub fn map_sizes(config: &Config) -> [u32; 2] {
    match config.apns.iter().any(ApnConfig::has_groups) {
        true => [(MAX_CHANNELS + MAX_BEARERS) as u32, 1 << 18],
        false => [256, MAX_RECEIVERS],
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum ReceiverId {
    /// A session, by its first charging ID.
    Member(ChargingId),
    Tunnel(IpAddr, Teid),
}

#[derive(Default)]
pub struct Group {
    /// Each with its default bearer, and the sources that it wants.
    pub members: BTreeMap<ChargingId, (Slot, SourceFilter)>,
    pub stream: Option<Arc<StreamForwarding>>,
    /// The name of its list in the kernel, and the positions there: those in use, and the free ones among them.
    list: u32,
    positions: BTreeMap<ReceiverId, u32>,
    gaps: BTreeSet<u32>,
    /// The receivers that the kernel has no room for, or whose filter is too long.
    left_out: BTreeSet<ReceiverId>,
}

struct Kernel {
    groups: maps::HashMap<MapData, Plain<GroupAddress>, Plain<GroupEntry>>,
    receivers: maps::HashMap<MapData, u64, Plain<Receiver>>,
}

#[derive(Default)]
pub struct Groups {
    all: HashMap<GroupKey, Group>,
    last_list: u32,
    kernel: Option<Kernel>,
}

impl Group {
    /// The target and the filter of a receiver, if the group has it. The filter is `None` if it is too long.
    fn receiver(&self, id: ReceiverId) -> Option<(Target, Option<Sources>)> {
        match id {
            ReceiverId::Member(id) => {
                let (slot, filter) = self.members.get(&id)?;
                Some((
                    Target::member(*slot),
                    Sources::new(filter.excludes, filter.sources.iter().copied()),
                ))
            }
            ReceiverId::Tunnel(peer, teid) => {
                let stream =
                    self.stream.as_ref().filter(|stream| stream.tunnels.contains(&(peer, teid)))?;
                Some((Target::tunnel((peer, teid), stream.dscp), Some(Sources::default())))
            }
        }
    }

    fn len(&self) -> u32 {
        (self.positions.len() + self.gaps.len()) as u32
    }

    /// Writes a receiver to the kernel's list, or takes it out.
    fn write(&mut self, kernel: &mut Kernel, id: ReceiverId) {
        let (receiver, known) = (self.receiver(id), self.positions.get(&id).copied());
        let position = known.or(self.gaps.first().copied()).unwrap_or(self.len());
        let key = groups::position(self.list, position);
        let is_written = receiver.is_some_and(|(target, sources)| {
            let receiver = sources.filter(|_| position < MAX_RECEIVERS).map(|sources| Receiver {
                target,
                sources,
                key,
            });
            receiver
                .is_some_and(|receiver| kernel.receivers.insert(key, Plain(receiver), 0).is_ok())
        });
        match (receiver, is_written) {
            (Some(_), false) => self.left_out.insert(id),
            _ => self.left_out.remove(&id),
        };
        if is_written {
            self.gaps.remove(&position);
            self.positions.insert(id, position);
        } else if self.positions.remove(&id).is_some() {
            // It fails only if there is no such key.
            let _ = kernel.receivers.remove(&key);
            self.gaps.insert(position);
            while self.gaps.last().is_some_and(|&last| last + 1 == self.len()) {
                self.gaps.pop_last();
            }
        }
    }

    /// `None` if the kernel is not to copy its packets.
    fn entry(&self) -> Option<GroupEntry> {
        (self.left_out.is_empty() && !self.positions.is_empty()).then_some(())?;
        let has_members = (!self.members.is_empty()).into();
        let mut entry =
            GroupEntry { list: self.list, len: self.len(), has_members, ..GroupEntry::default() };
        let Some(stream) = self.stream.as_ref().filter(|stream| !stream.tunnels.is_empty()) else {
            return Some(entry);
        };
        (entry.row, entry.apn) = (stream.row.0, stream.apn.0.into());
        (entry.delivery, entry.sources) = match &stream.delivery {
            Delivery::Multicast { source } => {
                (groups::Delivery::Multicast as u32, Sources::new(false, [*source].into_iter())?)
            }
            Delivery::Unicast { local } => {
                local.iter().for_each(|&address| {
                    entry.local[Family::of(address) as usize] = address.into()
                });
                (
                    groups::Delivery::Unicast as u32,
                    Sources::new(stream.senders.is_empty(), stream.senders.iter().copied())?,
                )
            }
        };
        Some(entry)
    }
}

impl Groups {
    pub fn in_kernel(ebpf: &mut Ebpf) -> Result<Self> {
        let mut take =
            |name| ebpf.take_map(name).with_context(|| format!("the kernel program has no {name}"));
        let kernel = Kernel {
            groups: take("GROUPS")?.try_into()?,
            receivers: take("RECEIVERS")?.try_into()?,
        };
        Ok(Self { kernel: Some(kernel), ..Self::default() })
    }

    pub fn get(&self, key: &GroupKey) -> Option<&Group> {
        self.all.get(key)
    }

    /// Applies a `change`, which returns the receivers that it concerns.
    fn change(
        &mut self,
        key @ (domain, address): GroupKey,
        change: impl FnOnce(&mut Group) -> Vec<ReceiverId>,
    ) {
        let group = self.all.entry(key).or_insert_with(|| {
            self.last_list = self.last_list.wrapping_add(1);
            Group { list: self.last_list, ..Group::default() }
        });
        let changed = change(group);
        if let Some(kernel) = &mut self.kernel {
            changed.into_iter().for_each(|id| group.write(kernel, id));
            // Room may have come free.
            while let Some(&id) = group.left_out.first() {
                group.write(kernel, id);
                if group.left_out.contains(&id) {
                    break;
                }
            }
            let key = Plain(GroupAddress::new(domain, Family::of(address), address.into()));
            if group.entry().is_none_or(|entry| kernel.groups.insert(key, Plain(entry), 0).is_err())
            {
                // It fails only if there is no such key.
                let _ = kernel.groups.remove(&key);
            }
        }
        if group.members.is_empty() && group.stream.is_none() {
            self.all.remove(&key);
        }
    }
}

impl ContextTables {
    pub fn set_member(&self, GroupMember { group, id, wanted }: &GroupMember) {
        lock(&self.groups).change(*group, |group| {
            match wanted {
                Some(wanted) => group.members.insert(*id, wanted.clone()),
                None => group.members.remove(id),
            };
            vec![ReceiverId::Member(*id)]
        });
    }

    /// Forwards the stream of an MBMS session, or no longer.
    pub fn set_stream(&self, key: GroupKey, new: Option<&Arc<StreamForwarding>>) {
        if let Some(stream) = new {
            let (entry, counted) = (self.stream_entry(stream.row), stream.counted);
            entry.claim(stream.id.0, Volume { packets: counted.packets, octets: counted.octets });
            set_rate(&entry.rate, &entry.bucket, stream.rate);
        }
        lock(&self.groups).change(key, |group| {
            let old = std::mem::replace(&mut group.stream, new.cloned());
            let marked = |stream: Option<&Arc<StreamForwarding>>| -> BTreeSet<_> {
                let stream = stream.into_iter();
                stream
                    .flat_map(|own| {
                        own.tunnels.iter().map(|&tunnel| (tunnel, own.dscp.map(|dscp| dscp.0)))
                    })
                    .collect()
            };
            let (old, new) = (marked(old.as_ref()), marked(new));
            let changed = old.difference(&new).chain(new.difference(&old));
            changed.map(|&((peer, teid), _)| ReceiverId::Tunnel(peer, teid)).collect()
        });
    }

    /// Gives `read` the group, if it has a member or a stream. No group changes meanwhile.
    pub(crate) fn with_group<T>(
        &self,
        key: &GroupKey,
        read: impl FnOnce(&Group) -> Option<T>,
    ) -> Option<T> {
        read(lock(&self.groups).get(key)?)
    }

    pub(crate) fn stream_entry(&self, StreamRow(row): StreamRow) -> &StreamEntry {
        &self.streams.rows()[row as usize]
    }

    /// What the MBMS session with the charging ID `id` has carried, if `row` has its counts.
    pub fn stream_volume(
        &self,
        StreamRow(row): StreamRow,
        ChargingId(id): ChargingId,
    ) -> Option<Volume> {
        let entry = self.streams.rows().get(row as usize)?;
        (entry.owner.get() == u64::from(id)).then(|| entry.meter.read())
    }
}
