//! The constants that the loader fills in.

#![expect(unsafe_code, reason = "the loader finds the symbol by name, and changes its value")]

use ggsn_common::{
    ids::{Address, Family},
    layout::Settings,
};

// SAFETY: the settings are made of integers.
#[unsafe(no_mangle)]
static SETTINGS: Settings = unsafe { core::mem::zeroed() };

/// Read a field with [`constant`], or the compiler takes it for the zero that it was built with.
#[inline(always)]
pub fn settings() -> &'static Settings {
    &SETTINGS
}

#[inline(always)]
pub fn constant<T: Copy>(field: &'static T) -> T {
    // SAFETY: a reference is valid to read.
    unsafe { core::ptr::read_volatile(field) }
}

#[inline(always)]
pub fn address(field: &'static Address) -> Address {
    Address([constant(&field.0[0]), constant(&field.0[1])])
}

/// The IP version that carries GTP.
#[inline(always)]
pub fn gn_family() -> Family {
    if constant(&settings().gn_is_ipv6) == 0 { Family::V4 } else { Family::V6 }
}
