"""A stand-in for Kubernetes, which runs the rendered StatefulSet as real processes.

Each pod has a network namespace with a new address, a read-only root, its user, its volumes, and cgroup files that
state its limits. Names resolve through /etc/hosts, as the headless Service would publish them.
"""

import contextlib
import itertools
import os
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from servers import PATIENCE_S, serving, wait_until

NAMESPACE, PASSWORD = "shop", "the clients' password"
SECRET = {"password": PASSWORD, "cluster-secret": "the nodes' own"}
MEMORY_LIMIT_BYTES = 256 << 20


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True, timeout=PATIENCE_S)


@dataclass
class Pod:
    name: str
    namespace: str
    address: str
    process: subprocess.Popen
    is_terminating: bool = False


class StatefulSet:
    def __init__(self, objects, bin_dir: Path, directory: Path, cleanup: contextlib.ExitStack):
        self.spec = objects["StatefulSet", "ringcache"]["spec"]
        self.pod_spec = self.spec["template"]["spec"]
        [self.container] = self.pod_spec["containers"]
        self.service = objects["Service", self.spec["serviceName"]]
        self.bin_dir, self.directory, self.cleanup = bin_dir, directory, cleanup
        self.pods, self.serials = {}, itertools.count(2)

        self.hosts = directory / "hosts"
        self.publish()
        (directory / "secrets").mkdir()
        for name, text in SECRET.items():
            (directory / "secrets" / name).write_text(text)
        shell(f"mount -t tmpfs none /run; mount --bind {self.hosts} /etc/hosts")
        shell("ip link add pods type bridge; ip address add 10.77.0.1/24 dev pods; ip link set pods up")

    def publish(self):
        assert self.service["spec"]["publishNotReadyAddresses"]
        domain = f"{self.service['metadata']['name']}.{NAMESPACE}.svc"
        lines = [f"{pod.address} {pod.name}.{domain}\n" for pod in self.pods.values()]
        # In one write of one length, so that no lookup sees a part.
        with self.hosts.open("r+" if self.hosts.exists() else "w") as hosts:
            hosts.write("".join(["127.0.0.1 localhost\n", *lines]).ljust(2000) + "\n")

    def command(self, ordinal):
        """The container's environment and command line, as the kubelet expands them."""
        fields = {
            "metadata.name": f"ringcache-{ordinal}",
            "metadata.namespace": NAMESPACE,
            "metadata.labels['topology.kubernetes.io/zone']": f"zone-{ordinal % 3}",
        }
        env = {"PATH": "/run/image:/usr/bin:/bin"}

        def expand(text):
            return re.sub(r"\$\((\w+)\)", lambda match: env[match[1]], text)

        for it in self.container["env"]:
            env[it["name"]] = expand(it["value"]) if "value" in it else fields[it["valueFrom"]["fieldRef"]["fieldPath"]]
        words = map(expand, self.container["command"] + self.container["args"])
        return ["env", "-i", *(f"{name}={value}" for name, value in env.items()), *words]

    def volume(self, ordinal):
        return self.directory / f"data-{ordinal}"

    def create(self, ordinal):
        serial, security = next(self.serials), self.pod_spec["securityContext"]
        namespace, address = f"pod{serial}", f"10.77.0.{serial}"
        shell(f"""ip netns add {namespace}; ip link add {namespace} type veth peer eth0 netns {namespace}
            ip link set {namespace} master pods up; ip -n {namespace} address add {address}/24 dev eth0
            ip -n {namespace} link set eth0 up; ip -n {namespace} link set lo up""")
        self.volume(ordinal).mkdir(exist_ok=True)
        os.chown(self.volume(ordinal), 0, security["fsGroup"])
        self.volume(ordinal).chmod(0o2770)
        sources = {"data": self.volume(ordinal), "secrets": self.directory / "secrets"}
        mounts = {"/run/image": self.bin_dir} | {
            it["mountPath"]: sources[it["name"]] for it in self.container["volumeMounts"]
        }
        assert self.container["securityContext"]["readOnlyRootFilesystem"]
        prepare = f"""for point in /run /var/lib /sys/fs/cgroup; do mount -t tmpfs none $point; done
            {"; ".join(f"mkdir -p {point}; mount --bind {source} {point}" for point, source in mounts.items())}
            cd /sys/fs/cgroup; mkdir cpu; touch cgroup.controllers; echo {MEMORY_LIMIT_BYTES} >memory.max
            echo 100000 100000 >cpu.max; echo 100000 | tee cpu/cpu.cfs_quota_us >cpu/cpu.cfs_period_us
            cd /; for point in / /run /var/lib; do mount -o remount,bind,ro $point; done
            exec setpriv --reuid={security["runAsUser"]} --regid={security["runAsGroup"]} --clear-groups \
                --no-new-privs --bounding-set=-all "$@" """
        command = ["ip", "netns", "exec", namespace, "sh", "-ec", prepare, "-", *self.command(ordinal)]
        process = self.cleanup.enter_context(serving(command, self.directory / f"ringcache-{ordinal}.log"))
        self.pods[ordinal] = Pod(f"ringcache-{ordinal}", namespace, address, process)
        self.publish()

    def delete(self, *ordinals, gracefully=True):
        def end(pod):
            pod.is_terminating = True
            if gracefully:
                subprocess.run(self.container["lifecycle"]["preStop"]["exec"]["command"], check=True)
                pod.process.terminate()
                assert pod.process.wait(self.pod_spec["terminationGracePeriodSeconds"]) == 0
            pod.process.kill()
            pod.process.wait()
            shell(f"ip link delete {pod.namespace}; ip netns delete {pod.namespace}")

        with ThreadPoolExecutor(len(ordinals)) as threads:
            list(threads.map(end, [self.pods[ordinal] for ordinal in ordinals]))
        self.pods = {ordinal: pod for ordinal, pod in self.pods.items() if ordinal not in ordinals}
        self.publish()

    def get(self, pod, path, port="http", **headers):
        [number] = [it["containerPort"] for it in self.container["ports"] if it["name"] == port]
        with contextlib.suppress(OSError), contextlib.closing(HTTPConnection(pod.address, number, timeout=2)) as http:
            http.request("GET", path, headers=headers)
            response = http.getresponse()
            return response.read().decode() if response.status == 200 else None
        return None

    def passes(self, pod, probe):
        return self.get(pod, **self.container[probe]["httpGet"]) is not None

    def await_ready(self, *ordinals):
        for pod in [self.pods[ordinal] for ordinal in ordinals or self.pods]:
            for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
                wait_until(f"{pod.name} passes its {probe}", lambda p=pod, probe=probe: self.passes(p, probe))

    def scale(self, replicas):
        assert self.spec["podManagementPolicy"] == "Parallel"
        if surplus := [ordinal for ordinal in self.pods if ordinal >= replicas]:
            self.delete(*surplus)
        for ordinal in sorted(set(range(replicas)) - set(self.pods)):
            self.create(ordinal)
        self.await_ready()

    def roll(self):
        """Harsher than Kubernetes, which would also wait out minReadySeconds."""
        for ordinal in sorted(self.pods, reverse=True):
            self.delete(ordinal)
            self.create(ordinal)
            self.await_ready(ordinal)

    def endpoint(self):
        """Where the client Service could send a connection."""
        while not (
            ready := [
                it for it in list(self.pods.values()) if not it.is_terminating and self.passes(it, "readinessProbe")
            ]
        ):
            time.sleep(0.1)
        return ready[time.monotonic_ns() // 1000 % len(ready)].address
