//! Inflicts one fault on the cluster, and undoes it.

use std::time::Instant;

use ringcache_proto::SLOT_COUNT;
use rustix::process::Signal;
use tokio::time::sleep;

use crate::network::{Cut, Network};
use crate::schedule::{Fault, Kind};
use crate::support::{Cluster, eventually, until};

pub(crate) struct Nemesis<'a> {
    pub(crate) cluster: &'a mut Cluster,
    pub(crate) network: Network,
    pub(crate) start: Instant,
}

impl Nemesis<'_> {
    pub(crate) async fn inflict(&mut self, fault: &Fault) {
        sleep(fault.delay).await;
        if matches!(fault.kind, Kind::Kill | Kind::Wipe | Kind::Stop | Kind::Strand) {
            self.await_full_strength().await;
        }
        let leader = self.leader().await;
        let order = fault.order(leader);
        let (victims, others) = order.split_at(fault.victims);
        self.announce(fault, victims, others, leader);

        let (from, to) = if fault.outbound { (victims, others) } else { (others, victims) };
        match fault.kind {
            Kind::Kill | Kind::Wipe | Kind::Stop => self.restart(fault, victims).await,
            Kind::Pause => self.pause(fault, victims).await,
            Kind::Isolate => self.cut(fault, both_ways(victims, others)).await,
            Kind::Pair => self.cut(fault, both_ways(victims, &others[..1])).await,
            Kind::OneWay => {
                self.cut(fault, pairs(from, to).map(|(from, to)| Cut::Packets { from, to }).collect()).await
            }
            Kind::OneWayCalls => {
                self.cut(fault, pairs(from, to).map(|(from, to)| Cut::Calls { from, to }).collect()).await;
            }
            Kind::Strand => self.strand(fault, victims[0], others[0]).await,
        }
    }

    async fn restart(&mut self, fault: &Fault, victims: &[usize]) {
        if fault.kind == Kind::Stop {
            victims.iter().for_each(|&node| self.cluster[node].signal(Signal::TERM));
        }
        for &node in victims {
            let node = &mut self.cluster[node];
            match fault.kind {
                Kind::Stop => assert!(node.await_exit().await.success(), "{} did not stop cleanly", node.name),
                _ => node.kill(),
            }
            if fault.kind == Kind::Wipe {
                node.wipe();
            }
        }
        sleep(fault.length).await;
        victims.iter().for_each(|&node| self.cluster.start_node(node));
    }

    async fn pause(&self, fault: &Fault, victims: &[usize]) {
        victims.iter().for_each(|&node| self.cluster[node].signal(Signal::STOP));
        sleep(fault.length).await;
        victims.iter().for_each(|&node| self.cluster[node].signal(Signal::CONT));
    }

    async fn cut(&self, fault: &Fault, cuts: Vec<Cut>) {
        self.network.set(&cuts);
        sleep(fault.length).await;
        self.network.set(&[]);
    }

    /// Leaves slots with a primary that is down and a follower that is up but not in sync. They have to wait for the
    /// primary. It is paused and not killed, since it may hold the only copy.
    async fn strand(&self, fault: &Fault, primary: usize, follower: usize) {
        self.network.set(&both_ways(&[primary], &[follower]));
        eventually("the primary has expelled the follower that it cannot reach", async || {
            let map = self.cluster[primary].slot_map().await;
            let is = |listed: usize, node: usize| map.nodes()[listed].name == self.cluster[node].name;
            let mut led = (0..SLOT_COUNT).filter(|&slot| is(map.primary(slot), primary));
            !led.any(|slot| map.followers(slot).any(|listed| is(listed, follower)))
        })
        .await;
        // Meanwhile the primary acknowledges writes that the follower lacks.
        sleep(fault.length / 3).await;
        self.pause(fault, &[primary]).await;
        self.network.set(&[]);
    }

    /// Waits until every slot has all its copies and every vote is with a running node, so that the victims can be
    /// spared.
    async fn await_full_strength(&self) {
        let voters = if self.cluster.len() < 5 { 3 } else { 5 };
        eventually("the voters are complete", async || {
            self.cluster.settle().await.nodes.iter().filter(|node| node.voter).count() >= voters
        })
        .await;
    }

    async fn leader(&self) -> usize {
        until("a node says that it leads Raft", async || {
            for (index, node) in self.cluster.iter().enumerate() {
                if node.status().await.is_some_and(|status| status.leader == node.name) {
                    return Some(index);
                }
            }
            None
        })
        .await
    }

    fn announce(&self, fault: &Fault, victims: &[usize], others: &[usize], leader: usize) {
        let name = |&node: &usize| self.cluster[node].name.as_str();
        let detail = match fault.kind {
            Kind::Pair | Kind::Strand => format!(" from {}", name(&others[0])),
            Kind::OneWay | Kind::OneWayCalls => if fault.outbound { " outbound" } else { " inbound" }.into(),
            _ => String::new(),
        };
        println!(
            "{:7.3} s  {:?} {}{detail} for {:?}, while {} leads Raft",
            self.start.elapsed().as_secs_f64(),
            fault.kind,
            victims.iter().map(name).collect::<Vec<_>>().join(" and "),
            fault.length,
            name(&leader),
        );
    }
}

fn pairs(from: &[usize], to: &[usize]) -> impl Iterator<Item = (usize, usize)> {
    from.iter().flat_map(move |&from| to.iter().map(move |&to| (from, to)))
}

fn both_ways(these: &[usize], those: &[usize]) -> Vec<Cut> {
    pairs(these, those).chain(pairs(those, these)).map(|(from, to)| Cut::Packets { from, to }).collect()
}
