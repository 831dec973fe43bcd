//! What the cluster agrees on, and the decisions that change it. Nothing here does I/O or reads a clock.

mod database_change;
mod database_placement;
mod databases;
mod detector;
mod edit;
mod event_classes;
mod level;
mod map;
mod member;
mod order;
mod placement;
mod planner;
mod restoration;
mod runs;
mod settings;
mod update;
mod upgrade;
mod view;
mod views;
pub mod voters;

pub use database_change::DatabaseChange;
pub use databases::{Database, Databases, Layout};
pub use detector::{Detector, FollowerRequest, Report, Standing, Verdict};
pub use edit::{Applicant, Edit};
pub use event_classes::EventClasses;
pub use level::Level;
pub use map::{Assignment, ClusterMap, Follower, Position};
pub use member::{Addresses, Health, Incarnation, Member, NodeId, Profile, checked_weight, join_host_port};
pub use order::Order;
pub use placement::Placement;
pub use planner::plan;
pub use runs::{Runs, Slots};
pub use settings::{Ack, Settings};
pub use update::Update;

pub use view::{Primary, View};
pub use views::Views;
