//! Implements the traits through which command handlers use the disk and the control plane, since the commands crate
//! may not depend on either.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use ringcache_base::{Error, Result};
use ringcache_cluster::{Edit, Order};
use ringcache_commands::{Configure, Storage};
use ringcache_control::{Control, EditError};
use ringcache_persistence::Persistence;
use ringcache_proto::v1::ErrorCode;
use ringcache_telemetry::DiskStatus;

pub(crate) struct Files(pub(crate) Arc<Persistence>);

pub(crate) struct ClusterSettings(pub(crate) Arc<Control>);

impl Storage for Files {
    fn status(&self) -> DiskStatus {
        self.0.status()
    }

    fn request_snapshot(&self) {
        self.0.request_snapshot();
    }

    fn save(&self) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(self.0.save())
    }
}

impl Configure for ClusterSettings {
    fn set(&self, name: &'static str, value: String) -> BoxFuture<'_, Result> {
        Box::pin(async move {
            match self.0.submit(Edit::Order(Order::Configure { name: name.into(), value })).await {
                Ok(_) => Ok(()),
                Err(EditError::Refused(why)) => Err(Error::rejected(format!("ERR CONFIG SET failed: {why}"))),
                Err(EditError::NotLeader(_)) => {
                    Err(Error::new(ErrorCode::OutcomeUnknown, "UNKNOWN the cluster has no leader at the moment".into()))
                }
            }
        })
    }
}
