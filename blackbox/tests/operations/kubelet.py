"""Renders the chart, and runs its pods as local processes.

Only addresses and mount paths are changed: to loopback, and to folders of the test.
"""

import re
import socket
import tempfile
from dataclasses import dataclass
from pathlib import Path

import helm_python
import yaml

from harness import Process, free_port, http, wait_for
from harness.cluster import MCPQ
from tests.operations.support import CHART


def render(values, release="mcpq", folder=CHART):
    """The manifests, by kind and name."""
    with helm_python.Chart.load(folder) as chart:
        files = chart.render(values, name=release, namespace="tools")
    texts = [text for path, text in files.items() if path.endswith(".yaml")]
    documents = [document for text in texts for document in yaml.safe_load_all(text) if document]
    manifests = {(it["kind"], it["metadata"]["name"]): it for it in documents}
    assert len(manifests) == len(documents)
    return manifests


def selects(selector, deployment):
    return selector.items() <= deployment["spec"]["template"]["metadata"]["labels"].items()


@dataclass
class Pod:
    process: Process
    container: dict
    ports: dict[str, int]

    def url(self, port):
        return f"http://127.0.0.1:{self.ports[port]}"

    def passes(self, probe):
        if request := self.container[probe].get("httpGet"):
            return http(self.url(request["port"]) + request["path"]).status == 200
        with socket.create_connection(("127.0.0.1", self.ports[self.container[probe]["tcpSocket"]["port"]])):
            return True


class Kubelet:
    def __init__(self, cluster, manifests, secrets=None):
        self.cluster, self.secrets = cluster, secrets or {}
        self.services = {}
        """From a Service's `name:port` to the address of the last pod started behind it."""
        self.apply(manifests)

    def apply(self, manifests):
        """Updates the ConfigMap volumes as Kubernetes does: by swapping a symbolic link."""
        self.manifests = manifests
        for (kind, name), manifest in manifests.items():
            if kind == "ConfigMap":
                volume = self.cluster.folder / name
                volume.mkdir(exist_ok=True)
                version = Path(tempfile.mkdtemp(prefix="..", dir=volume))
                for file, text in manifest["data"].items():
                    (version / file).write_text(text)
                    if not (volume / file).is_symlink():
                        (volume / file).symlink_to(f"..data/{file}")
                (volume / "..next").symlink_to(version.name)
                (volume / "..next").replace(volume / "..data")

    def start(self, name):
        """Starts one pod of a Deployment, and waits for its probes."""
        deployment = self.manifests["Deployment", name]
        spec = deployment["spec"]["template"]["spec"]
        [container] = spec["containers"]
        ports = {port["name"]: free_port() for port in container["ports"]}
        env = self._environment(container)
        args = [_expand(arg, env) for arg in container["args"]]
        for port in container["ports"]:
            listener = rf"(0\.0\.0\.0:|^){port['containerPort']}$"
            local = ports[port["name"]]
            args = [re.sub(listener, rf"\g<1>{local}", arg) for arg in args]
        args = [arg.replace("0.0.0.0", "127.0.0.1") for arg in args]
        volumes = {volume["name"]: volume for volume in spec.get("volumes", [])}
        for mount in container.get("volumeMounts", []):
            if source := volumes[mount["name"]].get("configMap"):
                assert "subPath" not in mount
                folder = str(self.cluster.folder / source["name"])
                args = [arg.replace(mount["mountPath"], folder) for arg in args]
        command = [*container.get("command", [MCPQ]), *args]
        if container["name"] == "redis":
            command += ["--bind", "127.0.0.1"]

        pod = Pod(self.cluster.spawn(name, command, env), container, ports)
        for probe in ["livenessProbe", "readinessProbe"]:
            wait_for(f"the {probe} of {name}", lambda probe=probe: pod.passes(probe))
        for (kind, service), manifest in self.manifests.items():
            if kind == "Service" and selects(manifest["spec"]["selector"], deployment):
                for port in manifest["spec"]["ports"]:
                    self.services[f"{service}:{port['port']}"] = f"127.0.0.1:{ports[port['targetPort']]}"
        return pod

    def _environment(self, container):
        env = {}
        for source in container.get("envFrom", []):
            env |= self.secrets[source["secretRef"]["name"]]
        for variable in container.get("env", []):
            if reference := variable.get("valueFrom", {}).get("secretKeyRef"):
                value = self.secrets[reference["name"]][reference["key"]]
            else:
                value = _expand(variable["value"], env)
            for service, local in self.services.items():
                value = value.replace(service, local)
            env[variable["name"]] = value
        if "MCPQ_REDIS" in env:
            assert re.search(r"[/@]127\.0\.0\.1:\d+$", env["MCPQ_REDIS"]), "no Service of that name is up"
        return env


def _expand(text, env):
    return re.sub(r"\$\((\w+)\)", lambda match: env[match[1]], text)
