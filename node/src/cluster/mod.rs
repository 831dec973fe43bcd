//! What the cluster agrees on, and the decisions that change it. Nothing here does I/O or reads a clock.

mod detector;
mod edit;
mod limits;
mod map;
mod member;
mod order;
mod placement;
mod planner;
mod restoration;
mod runs;
mod settings;
mod update;
pub(crate) mod voters;

pub(crate) use detector::{Detector, FollowerRequest, Report, Standing, Verdict};
pub(crate) use edit::Edit;
pub(crate) use limits::{Limits, MAX_REQUEST_BYTES};
pub(crate) use map::{Assignment, ClusterMap, Follower, Position};
pub(crate) use member::{Addresses, Health, Incarnation, Member, NodeId, Profile, checked_weight, join_host_port};
pub(crate) use order::Order;
pub(crate) use placement::Placement;
pub(crate) use planner::plan;
pub(crate) use runs::{Runs, Slots};
pub(crate) use settings::{Ack, Settings};
pub(crate) use update::Update;
