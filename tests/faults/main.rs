//! What a cluster keeps of its promises when nodes crash, stall, lose touch, come and go. On real processes.

#[path = "../support/mod.rs"]
mod support;

mod harness;

mod acks;
mod bad_disks;
mod cachectl;
mod caching;
mod clocks;
mod databases;
mod disks;
mod distance;
mod elasticity;
mod fencing;
mod healing;
mod locks;
mod loss;
mod moves;
mod overload;
mod panics;
mod placement;
mod pressure;
mod quorum;
mod recovery;
mod replicas;
mod restarts;
mod slow_commands;
mod stopping;
mod warm_restarts;
