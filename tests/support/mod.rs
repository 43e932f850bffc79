//! What the integration tests share.

// Each test program uses its own part of this module.
#![allow(dead_code)]

pub mod crafted;
pub mod mkfs;
pub mod needs;
pub mod project;
pub mod sample;
