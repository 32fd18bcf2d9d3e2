"""Limits hold across gateways."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.operations.support import call, samples, start


@pytest.mark.parametrize("per", ["global", "ip"])
def test_three_gateways_admit_the_configured_number(cluster, per):
    ledger = cluster.folder / "ledger"
    config = {
        "servers": {"probe": cluster.stdio_server("probe", "--ledger", str(ledger))},
        # So slow that no allowance comes back during the test.
        "rate_limits": [{"per": per, "rate": "20/d", "tools": ["probe_echo"]}],
    }
    _, gateways = start(cluster, config, gateways=3)

    def attempt(n):
        # No proxy is trusted, so the header buys no allowance.
        return call(gateways[n % 3].url, "probe_echo", {"text": ""}, {"X-Forwarded-For": f"192.0.2.{n}"})

    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(attempt, range(180)))

    assert Counter(reply.status for reply in replies) == {200: 20, 429: 160}
    for reply in replies:
        if reply.status == 200:
            assert "result" in reply.json()
        else:
            assert 1 <= int(reply.headers["Retry-After"]) <= 24 * 3600 / 20
            data = reply.json()["error"]["data"]
            assert (data["reason"], data["may_have_run"]) == ("rate_limited", False)
    assert sum(json.loads(line)["event"] == "start" for line in ledger.read_text().splitlines()) == 20
    assert sum(samples(it.admin)['mcpq_refusals_total{reason="rate_limited"}'] for it in gateways) == 160
    assert "result" in call(gateways[0].url, "probe_count").json()


def test_each_principal_has_an_allowance_of_its_own(cluster):
    keys = {name: name * 12 for name in ["one", "two"]}
    config = {
        "servers": {"probe": cluster.stdio_server("probe")},
        "auth": {"keys": [{"name": name, "key": key} for name, key in keys.items()]},
        "rate_limits": [{"per": "principal", "rate": "3/d"}],
    }
    _, gateways = start(cluster, config, gateways=2)
    for key in keys.values():
        replies = [
            call(gateways[n % 2].url, "probe_echo", {"text": ""}, {"X-API-Key": key}) for n in range(5)
        ]
        assert [reply.status for reply in replies] == [200, 200, 200, 429, 429]
        assert all("result" in reply.json() for reply in replies[:3])
