"""The Helm chart: linted, validated, and run as local processes."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import helm_python
import pytest
import yaml

from harness import Cluster, http, rpc, wait_for
from harness.cluster import MCPQ
from tests.operations.kubelet import Kubelet, render, selects
from tests.operations.support import ALERTS, CHART, DASHBOARD, Prometheus, call, run, samples, text_of

PROBE = Cluster.stdio_server("probe")
OPEN = {"allowAnonymous": True}
PRODUCTION = yaml.safe_load((CHART / "examples/production.yaml").read_text())
PLACEMENT = {"nodeSelector": {"disk": "ssd"}, "tolerations": [{"operator": "Exists"}]}
EXTRAS = PLACEMENT | {
    "env": [{"name": "A", "value": "1"}],
    "volumes": [{"name": "ca", "secret": {"secretName": "ca"}}],
    "volumeMounts": [{"name": "ca", "mountPath": "/etc/ca"}],
    "podLabels": {"team": "tools"},
    "podAnnotations": {"note": "a: b"},
    "serviceAccountName": "tools",
    "disruptionBudget": {"maxUnavailable": "25%"},
}
VARIANTS = {
    "least": OPEN,
    "production": PRODUCTION,
    "extras": OPEN
    | {
        "imagePullSecrets": [{"name": "pull"}],
        "gateway": EXTRAS,
        "service": {"type": "LoadBalancer", "annotations": {"a": "b"}},
        "ingress": {"enabled": True, "host": "*.example.com", "className": "edge", "annotations": {"a": "b"}},
        "workers": {"all": EXTRAS | {"egress": [{"ports": [{"port": 443}]}]}},
        "redis": {"bundled": PLACEMENT | {"passwordSecret": {"name": "redis", "key": "password"}}},
        "networkPolicy": {"clients": [{"podSelector": {}}], "monitoring": []},
    },
}
# kubernetes-validate has no schemas for these.
CUSTOM_KINDS = {"ScaledObject", "ServiceMonitor", "PrometheusRule"}


def of_kind(manifests, wanted):
    return [manifest for (kind, _), manifest in manifests.items() if kind == wanted]


def pod_spec(manifests, name):
    return manifests["Deployment", name]["spec"]["template"]["spec"]


@pytest.mark.parametrize("variant", VARIANTS)
def test_lints_and_validates(variant, tmp_path):
    report = helm_python.lint(CHART, VARIANTS[variant], strict=True)
    assert not report["errors"]
    assert not [message for message in report["messages"] if message["severity"] > 1]

    manifests = render(VARIANTS[variant])
    file = tmp_path / "manifests.yaml"
    file.write_text(yaml.safe_dump_all(manifests.values()))
    output = run(sys.executable, "-m", "kubernetes_validate", "--strict", file)
    assert output.count(" passed for ") == sum(kind not in CUSTOM_KINDS for kind, _ in manifests), output


@pytest.mark.parametrize("variant", VARIANTS)
def test_references_resolve_and_pods_are_confined(variant):
    manifests = render(VARIANTS[variant], release="a-release-with-a-name-as-long-as-helm-will-let-it-be")
    deployments = of_kind(manifests, "Deployment")
    selectors = [it["spec"]["selector"] for it in of_kind(manifests, "Service")]
    selectors += [it["spec"]["podSelector"]["matchLabels"] for it in of_kind(manifests, "NetworkPolicy")]
    assert all(any(selects(selector, it) for it in deployments) for selector in selectors)
    for owner in deployments + of_kind(manifests, "PodDisruptionBudget"):
        selected = [it for it in deployments if selects(owner["spec"]["selector"]["matchLabels"], it)]
        assert [it["metadata"]["name"] for it in selected] == [owner["metadata"]["name"]]
    for scaler in of_kind(manifests, "HorizontalPodAutoscaler") + of_kind(manifests, "ScaledObject"):
        assert "replicas" not in manifests["Deployment", scaler["spec"]["scaleTargetRef"]["name"]]["spec"]
    assert all(len(f"keda-hpa-{name}") <= 63 for _, name in manifests)
    assert not of_kind(manifests, "Secret")
    for deployment in deployments:
        spec = deployment["spec"]["template"]["spec"]
        assert spec["securityContext"]["runAsNonRoot"] and not spec["automountServiceAccountToken"]
        assert spec["containers"][0]["securityContext"]["readOnlyRootFilesystem"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "add config.auth, or set allowAnonymous=true"),
        (OPEN | {"config": {"shutdown": {"delay": "1s"}}}, "use shutdown.delaySeconds"),
        (OPEN | {"config": {"redis": {"url": "redis://cache"}}}, "redis.urlSecret"),
        (OPEN | {"workers": {"a": {"only": ["typo"]}}}, "workers.a.only names typo"),
        (PRODUCTION | {"workers": {"a": {"only": ["time"]}}}, "no pool runs the server maps"),
        (PRODUCTION | {"keda": {}}, "needs keda.prometheusUrl"),
        (OPEN | {"ingress": {"enabled": True}}, "needs ingress.host"),
        (OPEN | {"gateway": {"replica": 3}}, "'replica' not allowed"),
        (OPEN | {"adminToken": {"name": "mcpq"}}, "'key' required"),
    ],
)
def test_refuses_faulty_values(values, message):
    with pytest.raises(helm_python.HelmError, match=message):
        render(values)


def test_each_role_gets_only_its_own_secrets():
    def variables(values, name):
        return {it["name"]: it for it in pod_spec(render(values), name)["containers"][0]["env"]}

    gateway, worker = variables(PRODUCTION, "mcpq-gateway"), variables(PRODUCTION, "mcpq-worker-local")
    assert gateway["MCPQ_ADMIN_TOKEN"]["valueFrom"]["secretKeyRef"] == PRODUCTION["adminToken"]
    assert "MCPQ_ADMIN_TOKEN" not in worker
    for role in [gateway, worker]:
        assert role["MCPQ_ENCRYPTION_KEYS"]["valueFrom"]["secretKeyRef"] == PRODUCTION["encryptionKeys"]
        assert "MCPQ_ALLOW_ANONYMOUS" not in role
    assert variables(OPEN, "mcpq-gateway")["MCPQ_ALLOW_ANONYMOUS"]["value"] == "true"


@pytest.mark.parametrize(
    ("values", "limits"),
    [
        ({}, {"max_streams": 8192, "max_calls_per_caller": 4096, "max_sessions": 262_144}),
        (
            {
                "gateway": {"resources": {"limits": {"memory": "0.5G"}}},
                "redis": {"bundled": {"maxMemory": "4gb"}},
            },
            {"max_streams": 3814, "max_calls_per_caller": 1907},
        ),
        (
            {
                "gateway": {"resources": {"limits": {"memory": "8Gi"}}},
                "redis": {"urlSecret": {"name": "redis", "key": "url"}},
            },
            None,
        ),
        (
            {"config": {"limits": {"maxStreams": 70_000, "max_sessions": 5}}},
            {"maxStreams": 70_000, "max_sessions": 5, "max_calls_per_caller": 4096},
        ),
    ],
)
def test_limits_on_counts_fit_the_memory_that_is_given(values, limits):
    config = yaml.safe_load(render(OPEN | values)["ConfigMap", "mcpq"]["data"]["mcpq.yaml"])
    assert config.get("limits") == limits


def test_a_pool_can_turn_defaults_off():
    pool = {"replicas": 0, "disruptionBudget": {"enabled": False}}
    manifests = render(OPEN | {"workers": {"idle": pool, "other": {}}})
    assert manifests["Deployment", "mcpq-worker-idle"]["spec"]["replicas"] == 0
    assert ("PodDisruptionBudget", "mcpq-worker-idle") not in manifests
    assert ("PodDisruptionBudget", "mcpq-worker-other") in manifests


def test_carries_the_alerts_and_the_dashboard():
    manifests = render(PRODUCTION)
    assert manifests["PrometheusRule", "mcpq"]["spec"] == yaml.safe_load(ALERTS.read_text())
    dashboard = manifests["ConfigMap", "mcpq-dashboard"]["data"]["mcpq.json"]
    assert json.loads(dashboard) == json.loads(DASHBOARD.read_text())


def test_pods_serve_reload_and_drain(cluster):
    servers = {"one": PROBE | {"env": {"TOKEN": "${TOKEN}"}}, "two": PROBE}
    values = OPEN | {
        "config": {"servers": servers, "limits": {"max_sessions": 2_000_000}},
        "shutdown": {"delaySeconds": 3, "timeoutSeconds": 30},
        "redis": {"bundled": {"passwordSecret": {"name": "redis", "key": "password"}}},
        "workers": {
            "a": {"only": ["one"], "envFrom": [{"secretRef": {"name": "one"}}]},
            "b": {"only": ["two"]},
        },
    }
    secrets = {"redis": {"password": "p@ss/w:rd+="}, "one": {"TOKEN": "from a secret"}}
    kubelet = Kubelet(cluster, render(values), secrets)
    _, gateway, worker, _ = map(
        kubelet.start, ["mcpq-redis", "mcpq-gateway", "mcpq-worker-a", "mcpq-worker-b"]
    )
    url = f"http://{kubelet.services['mcpq:80']}"

    def tools():
        return {tool["name"] for tool in rpc(f"{url}/mcp", "tools/list").json()["result"]["tools"]}

    wait_for("both pools' tools", lambda: {"one_echo", "two_echo"} <= tools())
    assert text_of(call(url, "two_echo", {"text": "hello"})) == "hello"
    child = json.loads(text_of(call(url, "one_whoami")))
    assert child["env"]["TOKEN"] == "from a secret"
    assert "REDIS_PASSWORD" not in child["env"] and "MCPQ_REDIS" not in child["env"]

    # An upgrade of `config` alone replaces no pod, and restarts only the server that changed.
    servers["two"] = PROBE | {"prefix": "renamed_"}
    upgrade = render(values)
    assert of_kind(upgrade, "Deployment") == of_kind(kubelet.manifests, "Deployment")
    kubelet.apply(upgrade)
    wait_for("the reload", lambda: "renamed_echo" in tools())
    applied = 'mcpq_config_reloads_total{result="applied"}'
    wait_for("the other pool's reload", lambda: samples(worker.url("admin"))[applied])
    assert json.loads(text_of(call(url, "one_whoami")))["pid"] == child["pid"]

    servers["two"] = PROBE | {"timeout": "soon"}
    values["config"]["limits"] = {"max_sessions": "many"}
    kubelet.apply(render(values))
    wait_for("the refusal", lambda: samples(gateway.url("admin"))["mcpq_config_valid"] == 0)
    assert text_of(call(url, "renamed_echo", {"text": "still"})) == "still"

    gate = cluster.folder / "gate"
    with ThreadPoolExecutor() as pool:
        running = pool.submit(call, url, "one_gate", {"file": str(gate)})
        wait_for("the call", lambda: samples(worker.url("admin"))['mcpq_slots_in_use{server="one"}'])
        for pod in [worker, gateway]:
            pod.process.popen.terminate()
            wait_for("readiness to fail", lambda pod=pod: not pod.passes("readinessProbe"))
            assert pod.passes("livenessProbe")
        gate.touch()
        assert text_of(running.result()) == "done"
    for pod, name in [(gateway, "mcpq-gateway"), (worker, "mcpq-worker-a")]:
        grace = pod_spec(upgrade, name)["terminationGracePeriodSeconds"]
        assert grace > 3 + 30 + 5
        assert pod.process.popen.wait(grace) == 0


def test_pods_use_an_external_redis(cluster):
    cluster.redis()
    values = OPEN | {"config": {"servers": {"probe": PROBE}}, "redis": PRODUCTION["redis"]}
    kubelet = Kubelet(cluster, render(values), {"mcpq": {"redis-url": cluster.redis_url}})
    assert ("Deployment", "mcpq-redis") not in kubelet.manifests
    gateway, _ = map(kubelet.start, ["mcpq-gateway", "mcpq-worker-default"])
    wait_for("a call", lambda: "result" in call(gateway.url("http"), "probe_echo", {"text": ""}).json())

    def counts():
        status = json.loads(run(MCPQ, "status", "--json", "--redis", cluster.redis_url))
        return [len(status[part]) for part in ["gateways", "workers", "servers"]]

    wait_for("both pods and the server in `mcpq status`", lambda: counts() == [1, 1, 1])


def test_the_keda_query_starts_a_pool_and_lets_it_go(cluster):
    values = OPEN | {
        "config": {"servers": {"probe": PROBE | {"concurrency": 10}}},
        "workerDefaults": {"autoscaling": {"enabled": True}},
        "keda": {"prometheusUrl": "http://prometheus:9090"},
        "serviceMonitor": {"enabled": True},
    }
    kubelet = Kubelet(cluster, render(values))
    scaler = kubelet.manifests["ScaledObject", "mcpq-worker-default"]["spec"]
    [trigger] = [it["metadata"] for it in scaler["triggers"]]
    assert (scaler["minReplicaCount"], trigger["threshold"]) == (0, "7")
    [endpoint] = kubelet.manifests["ServiceMonitor", "mcpq"]["spec"]["endpoints"]

    kubelet.start("mcpq-redis")
    gateways = [kubelet.start("mcpq-gateway") for _ in range(2)]
    admins = [gateway.url(endpoint["port"]) for gateway in gateways]
    assert http(admins[0] + endpoint["path"]).status == 200
    prometheus = Prometheus(cluster, admins, job=endpoint["relabelings"][0]["replacement"])

    def await_demand(calls):
        wait_for(f"a demand of {calls}", lambda: prometheus.values(trigger["query"]) == [calls])

    await_demand(1)  # Not in the catalog yet.
    worker = kubelet.start("mcpq-worker-default")
    wait_for("both catalogs", lambda: prometheus.values("count(mcpq_queue_depth)") == [2])
    await_demand(0)
    assert worker.process.terminate() == 0

    gate = cluster.folder / "gate"
    with ThreadPoolExecutor(3) as pool:
        url = gateways[0].url("http")
        calls = [pool.submit(call, url, "probe_gate", {"file": str(gate)}) for _ in range(3)]
        wait_for("both gateways' view", lambda: prometheus.values("mcpq_queue_depth") == [3, 3])
        await_demand(3)
        kubelet.start("mcpq-worker-default")
        wait_for("the calls to run", lambda: prometheus.values("mcpq_queue_running") == [3, 3])
        await_demand(3)
        gate.touch()
        assert [text_of(it.result()) for it in calls] == ["done"] * 3
    await_demand(0)
