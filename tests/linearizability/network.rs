//! A namespace for each node, on a bridge in the sandbox's own namespace, where the clients are.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::Node;

const SUBNET: &str = "10.0.0";

/// Traffic that one node drops from another. Clients are never cut off.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Cut {
    /// Every packet, so that `from` still hears `to` but cannot even acknowledge.
    Packets { from: usize, to: usize },
    /// The connections that `from` opens. Those that `to` opens work in both directions.
    Calls { from: usize, to: usize },
}

pub(crate) struct Network {
    hosts: Vec<Host>,
}

struct Host {
    namespace: String,
    address: String,
    /// Where other nodes call it.
    ports: [u16; 2],
}

impl Network {
    /// Gives each node its address, and has it start in its namespace.
    pub(crate) fn build(nodes: &mut [Node]) -> Self {
        let hub = format!(
            "link set lo up
            link add name hub up type bridge
            address add {SUBNET}.254/24 dev hub"
        );
        run_script(&["ip", "-batch", "-"], &hub);
        let hosts = nodes.iter_mut().zip(1..).map(|(node, number)| {
            let (namespace, address) = (node.name.clone(), format!("{SUBNET}.{number}"));
            let outside = format!(
                "netns add {namespace}
                link add name {namespace} up master hub type veth peer name eth0 netns {namespace}"
            );
            let inside = format!(
                "link set lo up
                link set eth0 up
                address add {address}/24 dev eth0"
            );
            run_script(&["ip", "-batch", "-"], &outside);
            run_script(&["ip", "-netns", &namespace, "-batch", "-"], &inside);
            node.host.clone_from(&address);
            node.wrapper = ["ip", "netns", "exec", &namespace].map(String::from).into();
            Host { namespace, address, ports: [node.ports.grpc, node.ports.peer] }
        });
        Self { hosts: hosts.collect() }
    }

    /// Replaces the cuts that are in force.
    pub(crate) fn set(&self, cuts: &[Cut]) {
        for (index, Host { namespace, ports: [grpc, peer], .. }) in self.hosts.iter().enumerate() {
            let rules = cuts.iter().filter_map(|&cut| match cut {
                Cut::Packets { from, to } => {
                    (to == index).then(|| format!("ip saddr {} drop;", self.hosts[from].address))
                }
                Cut::Calls { from, to } => (to == index)
                    .then(|| format!("ip saddr {} tcp dport {{ {grpc}, {peer} }} drop;", self.hosts[from].address)),
            });
            let script = format!(
                "flush ruleset
                table ip cuts {{
                    chain input {{ type filter hook input priority filter; {} }}
                }}",
                rules.collect::<String>()
            );
            run_script(&["ip", "netns", "exec", namespace, "nft", "--file", "-"], &script);
        }
    }
}

fn run_script(command: &[&str], script: &str) {
    let mut child = Command::new(command[0]).args(&command[1..]).stdin(Stdio::piped()).spawn().unwrap();
    writeln!(child.stdin.take().unwrap(), "{script}").unwrap();
    assert!(child.wait().unwrap().success(), "`{}` failed on:\n{script}", command.join(" "));
}
