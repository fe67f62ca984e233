//! Writes the maps by which XDP knows the links: where their frames come in, and how they leave.

use std::collections::HashMap;

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{self, DevMap},
};
use ggsn_common::layout::SmallTables;
use ggsn_common::link::{Egress, IngressKey, LINK_ROWS, LinkEntry, LinkId, Sides, TAG_LEN};

use super::map;
use crate::{
    Interface, Interfaces, Mode,
    host::drivers::Driver,
    sys::{Plain, SharedArray},
    tables::array,
    topology::{Link, Stack},
};

pub struct LinkMaps {
    small: SharedArray<SmallTables>,
    links: SharedArray<LinkEntry>,
    keys: HashMap<IngressKey, Sides>,
    /// For each interface, its entry in the egress map and the device that XDP sends on.
    egress: HashMap<u32, (Egress, u32)>,
    /// Rows are allocated round-robin, since a cached next hop may still name a row that has been
    /// freed.
    last_row: u32,
}

impl LinkMaps {
    pub fn new(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            small: array(Some(ebpf), "BOARD", 1)?,
            links: array(Some(ebpf), "LINKS", LINK_ROWS)?,
            keys: HashMap::new(),
            egress: HashMap::new(),
            last_row: 0,
        })
    }

    /// Updates the maps. `is_attached` says whether a port has the program. Returns the reason for
    /// each link that is left to the slow path.
    pub fn write(
        &mut self,
        ebpf: &mut Ebpf,
        (interfaces, mode): (&Interfaces, Mode),
        is_attached: impl Fn(u32) -> bool,
    ) -> Result<Vec<String>> {
        let (mut keys, mut egress, mut problems) = (HashMap::new(), HashMap::new(), Vec::new());
        for link @ Link { interface, sides, .. } in
            interfaces.links().iter().filter(|link| link.interface.is_up)
        {
            let stack = match &link.stack {
                Ok(stack) => stack,
                Err(why) => {
                    problems.push(why.clone());
                    continue;
                }
            };
            let [a, b, c, d, e, f] = interface.mac;
            let address = u64::from_be_bytes([0, 0, a, b, c, d, e, f]);
            // A port that can no longer be used keeps the program, which must then pass all its
            // frames up.
            let failed = stack.ports.iter().filter(|port| !is_attached(port.device.index));
            let failed: Vec<_> =
                failed.flat_map(|port| &port.members).map(|device| device.index).collect();
            for &(device, tags) in
                stack.ingress.iter().filter(|(device, _)| !failed.contains(device))
            {
                let known: &mut Sides =
                    keys.entry(IngressKey { device, tags, address }).or_default();
                // Two links that look alike on the wire can only be Gn and Gi.
                if *known == Sides::default() || known.and(*sides) == Sides::GN.and(Sides::GI) {
                    *known = known.and(*sides);
                }
            }
            // A driver has queues for native XDP only while it has a program.
            if mode == Mode::Generic || (stack.is_direct() && is_attached(stack.egress.0.index)) {
                let row =
                    self.row_for(interface, stack, &egress).context("there are too many links")?;
                egress.insert(
                    interface.index,
                    self.open(ebpf, (link, stack), row, (interfaces, mode))?,
                );
            } else if link.is_listed && !stack.is_direct() {
                problems.push(format!(
                    "native XDP cannot send by {}, which has got a second port or a blocked one; \
                     restart the gateway, for generic XDP",
                    stack.egress.0.name
                ));
            }
        }
        self.close_others(ebpf, egress)?;
        for key in self.keys.keys().filter(|key| !keys.contains_key(key)) {
            self.small.rows()[0].ingress[key.row() as usize].remove(*key);
        }
        keys.retain(|key, sides| {
            let (name, is_backup) = interfaces.get(key.device).map_or(("", false), |device| (&device.name, device.is_backup));
            let fits = self.small.rows()[0].ingress[key.row() as usize].insert(*key, *sides, is_backup);
            problems.extend((!fits).then(|| {
                format!("XDP has no room for one of the links on {name}; give that another Ethernet address")
            }));
            fits
        });
        self.keys = keys;
        Ok(problems)
    }

    /// A link keeps its row as long as its frames keep their length.
    fn row_for(
        &mut self,
        interface: &Interface,
        stack: &Stack,
        new: &HashMap<u32, (Egress, u32)>,
    ) -> Option<u32> {
        let known = self.egress.get(&interface.index).map(|(egress, _)| egress.link.row());
        if let Some(row) =
            known.filter(|&row| self.links.rows()[row as usize].tags() == stack.egress.1)
        {
            return Some(row);
        }
        let is_free = |row| {
            self.egress.values().chain(new.values()).all(|(egress, _)| egress.link.row() != row)
        };
        self.last_row =
            (self.last_row + 1..LINK_ROWS).chain(1..=self.last_row).find(|&row| is_free(row))?;
        Some(self.last_row)
    }

    fn open(
        &self,
        ebpf: &mut Ebpf,
        (link, stack): (&Link, &Stack),
        row: u32,
        (interfaces, mode): (&Interfaces, Mode),
    ) -> Result<(Egress, u32)> {
        let (index, (device, tags)) = (link.interface.index, &stack.egress);
        let mut members = stack.ports.iter().flat_map(|port| &port.members);
        let pads = mode == Mode::Native
            && members.any(|device| Driver::of(device).sends_first_buffer_only());
        // The kernel allows a device its MTU and one tag.
        let mtu = device.mtu - u32::from(tags.count().saturating_sub(1)) * TAG_LEN as u32;
        let id = LinkId::new(row, *tags, pads)
            .on_shared_device(has_several_sides(interfaces, device.index));
        let new = (Egress { link: id, sides: link.sides, mtu }, device.index);
        if self.egress.get(&index) != Some(&new) {
            DevMap::try_from(map(ebpf, "PORTS")?)?
                .set(row, device.index, None, 0)
                .with_context(|| format!("cannot redirect to {}", device.name))?;
            self.links.rows()[row as usize].write(index, device.index, *tags);
            egress_map(ebpf)?.insert(index, Plain(new.0), 0)?;
        }
        Ok(new)
    }

    fn close_others(&mut self, ebpf: &mut Ebpf, open: HashMap<u32, (Egress, u32)>) -> Result<()> {
        let mut kernel = egress_map(ebpf)?;
        let present: Vec<u32> = kernel.keys().collect::<Result<_, _>>()?;
        present
            .iter()
            .filter(|index| !open.contains_key(index))
            .try_for_each(|index| kernel.remove(index))?;
        self.egress = open;
        Ok(())
    }
}

/// Whether frames of more than one side come in by `device`.
fn has_several_sides(interfaces: &Interfaces, device: u32) -> bool {
    let is_on_it = |stack: &Stack| stack.ingress.iter().any(|&(ingress, _)| ingress == device);
    let links = interfaces.links().iter().filter(|link| link.stack.as_ref().is_ok_and(is_on_it));
    let sides: Vec<_> = links.map(|link| link.sides).collect();
    sides.iter().any(|&side| side != sides[0] || side == Sides::GN.and(Sides::GI))
}

fn egress_map(ebpf: &mut Ebpf) -> Result<maps::HashMap<&mut maps::MapData, u32, Plain<Egress>>> {
    Ok(map(ebpf, "EGRESS")?.try_into()?)
}
