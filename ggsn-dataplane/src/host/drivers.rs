//! XDP quirks that drivers do not advertise, as found in their source in Linux 6.12.

use super::features;
use crate::Interface;

/// A driver, by the name that `ethtool -i` gives.
pub struct Driver(String);

impl Driver {
    pub fn of(device: &Interface) -> Self {
        Self(features::driver(&device.name).or(device.kind.clone()).unwrap_or("no driver".into()))
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    /// Whether the driver sends only a frame's first buffer, and does not pad a short frame.
    pub fn sends_first_buffer_only(&self) -> bool {
        self.0 == "bnxt_en"
    }

    /// Whether the driver stops advertising native XDP while a setting, such as the number of
    /// queues, rules it out.
    pub fn withdraws_xdp(&self) -> bool {
        ["ena", "mlx5_core", "veth"].contains(&self.name())
    }

    /// A warning with its fix, if the driver would drop the frames that some of the host's `cpus`
    /// redirect to `device`.
    pub fn lacks_queues(&self, device: &str, queues: u32, cpus: u32) -> Option<String> {
        (["mlx5_core", "i40e"].contains(&self.name()) && queues < cpus).then(|| {
            format!(
                "{device} has {queues} queues for {cpus} CPUs, and {} drops what XDP sends from CPU {queues} \
                 and above, after it is billed; run `ethtool -L {device} combined {cpus}`, \
                 or keep the interrupts of Gn and Gi on the CPUs below {queues}",
                self.0
            )
        })
    }

    /// The fix for the driver's refusal of a native program. `message` is the driver's error
    /// message, if any.
    pub fn fix(&self, device: &str, message: &str) -> String {
        let message = message.to_lowercase();
        let says = |words: &[&str]| words.iter().any(|word| message.contains(word));
        if says(&["gro", "lro"]) {
            format!("run `ethtool -K {device} lro off rx-gro-hw off`")
        } else if says(&["mtu"]) {
            format!("lower its MTU, as with `ip link set {device} mtu 1500`")
        } else if says(&["queue", "channel"]) && self.0 == "ena" {
            format!(
                "XDP takes half of its queues, so set at most half of the maximum with `ethtool -L {device} combined NUMBER`"
            )
        } else if says(&["queue", "channel"]) {
            format!("change the number of its queues with `ethtool -L {device}`")
        } else if self.0 == "ixgbe" {
            format!(
                "switch its virtual functions (SR-IOV) off, and lower its MTU, as with `ip link set {device} mtu 1500`"
            )
        } else if self.0 == "bonding" {
            "use the mode active-backup or 802.3ad, and members whose driver has native XDP".into()
        } else {
            "use a card whose driver has native XDP, or set datapath = \"generic\" to accept the lower speed".into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_refusal_gets_its_own_fix() {
        for (driver, message, fix) in [
            (
                "mlx5_core",
                "can't set XDP while HW-GRO/LRO is on, disable them first",
                "ethtool -K e lro off rx-gro-hw off",
            ),
            (
                "ena",
                "Failed to set xdp program, there is no enough space for allocating XDP queues",
                "at most half",
            ),
            (
                "ena",
                "Failed to set xdp program, the current MTU is larger than the maximum",
                "ip link set e mtu",
            ),
            ("ixgbe", "", "SR-IOV"),
            ("bonding", "No native XDP support for the current bonding mode", "active-backup"),
            ("e1000", "Underlying driver does not support XDP in native mode", "use a card"),
        ] {
            assert!(Driver(driver.into()).fix("e", message).contains(fix), "{message}");
        }
    }

    #[test]
    fn only_the_drivers_that_need_a_queue_for_each_cpu_are_held_to_that() {
        let lacks = |driver: &str, queues| Driver(driver.into()).lacks_queues("e", queues, 16);
        assert!(lacks("mlx5_core", 8).unwrap().contains("`ethtool -L e combined 16`"));
        assert_eq!([lacks("i40e", 16), lacks("virtio_net", 1)], [None, None]);
    }
}
