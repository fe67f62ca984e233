//! Detects damage to the store and the loss of commits, and salvages what can be read.

pub mod damage;
pub mod high_water;
pub mod loss;
pub mod salvage;
