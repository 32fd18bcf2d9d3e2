"""A record that PostgreSQL cannot take is clipped or set aside, and counted. Later records go on."""

import random

import pytest

from harness import Cluster, rpc, wait_for
from tests.access.support import JWT, bearer, result_of, run, token
from tests.consent.postgres import Postgres
from tests.consent.support import metric, new_tag

TOOL = {"description": "Echoes.", "command": ["echo", "said {text}"]}


class Trail:
    def __init__(self, cluster, postgres):
        self.postgres, self.database = postgres, postgres.create(f"trail_{new_tag()}")
        audit = {"postgres": self.database, "arguments": True, "results": True}
        self.node = run(
            cluster, {"servers": {"s": {"tools": {"echo": TOOL}}}, "auth": {"jwt": JWT}, "audit": audit}
        )
        self.stored(self.call())

    def call(self, subject="ann", text="hello", tool="s_echo"):
        """Gives the user agent, which marks the call's record."""
        agent = new_tag()
        headers = bearer(token(sub=subject)) | {"User-Agent": agent}
        reply = rpc(
            f"{self.node.url}/mcp", "tools/call", {"name": tool, "arguments": {"text": text}}, headers
        )
        assert tool != "s_echo" or result_of(reply)
        return agent

    def rows(self, agent):
        if self.postgres.execute(self.database, "select to_regclass('mcpq.audit')").strip() == "":
            return []
        return self.postgres.rows(self.database, f"select * from mcpq.audit where user_agent = '{agent}'")

    def stored(self, agent):
        [row] = wait_for("the record", lambda: self.rows(agent), 20)
        return row

    def refuse(self, condition):
        self.postgres.execute(self.database, f"alter table mcpq.audit add check (({condition}) is not true)")

    def await_altered(self, how, count):
        series = f'mcpq_audit_altered_total{{how="{how}",sink="postgres"}}'
        wait_for(f"{series} to be {count}", lambda: metric(self.node, series) == count)


@pytest.fixture(scope="module")
def postgres(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("postgres")) as cluster, Postgres(cluster) as postgres:
        yield postgres


@pytest.fixture
def trail(cluster, postgres):
    return Trail(cluster, postgres)


def incompressible(letters, size):
    return "".join(random.Random(size).choices(letters, k=size))


@pytest.mark.parametrize(
    "subject",
    [
        incompressible([chr(it) for it in range(48, 123)], 3000),
        incompressible([chr(it) for it in range(0x4E00, 0x9FFF)], 1000),
    ],
    ids=["ascii", "three-byte-letters"],
)
def test_a_subject_of_3000_bytes_is_clipped_and_stays_apart_from_its_like(trail, subject):
    agents = [trail.call(subject + "a"), trail.call(subject + "b"), trail.call(subject + "a"), trail.call()]

    one, other, again, later = (trail.stored(it)["principal"] for it in agents)

    assert one == again != other and later == "jwt:ann"
    assert one.startswith(f"jwt:{subject[:100]}") and len(one.encode()) < 1000
    trail.await_altered("clipped", 3)


def test_a_nul_in_a_record_holds_up_nothing(trail):
    agents = [trail.call("a\0b"), trail.call(text="a\0b"), trail.call(tool="s_\0"), trail.call()]

    assert [trail.stored(it)["user_agent"] for it in agents] == agents


def test_a_record_whose_payload_is_refused_is_written_without_it(trail):
    trail.refuse("arguments::text like '%poison%'")
    before, refused, after = trail.call(), trail.call(text="poison"), trail.call()

    row = trail.stored(refused)

    assert (row["principal"], row["outcome"], row["arguments"], row["result"]) == (
        "jwt:ann",
        "ok",
        None,
        None,
    )
    assert [trail.stored(it)["arguments"] for it in [before, after]] == [{"text": "hello"}] * 2
    trail.await_altered("clipped", 1)
    assert "poison" not in trail.node.process.output()


def test_a_record_that_is_refused_in_any_form_is_set_aside_and_logged(trail):
    trail.refuse("principal = 'jwt:unwanted'")
    agents = [trail.call(subject, "private words") for subject in ["ann", "unwanted"] * 3 + ["ann"]]

    assert [trail.stored(it)["arguments"] for it in agents[::2]] == [{"text": "private words"}] * 4
    assert [trail.rows(it) for it in agents[1::2]] == [[]] * 3
    trail.await_altered("set_aside", 3)
    wait_for("no backlog", lambda: metric(trail.node, 'mcpq_audit_backlog{sink="postgres"}') == 0)
    log = trail.node.process.output()
    assert log.count("set aside") == 3 and "private words" not in log


def test_records_wait_while_the_table_takes_none_for_want_of_a_right(trail):
    trail.postgres.execute(trail.database, "revoke insert on mcpq.audit from mcpq")
    agent = trail.call()
    trail.node.process.expect("cannot be written")

    trail.postgres.execute(trail.database, "grant insert on mcpq.audit to mcpq")

    assert trail.stored(agent)["arguments"] == {"text": "hello"}
