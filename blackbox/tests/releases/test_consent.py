"""What operators have decided stays in force after a change of build.

Each command is the first build's, as in a script that nobody has touched.
"""

from harness import wait_for
from tests.consent.support import admin
from tests.releases.support import CANNOT_BE_ASKED, reason
from tests.tasks.support import text


def send(move, tool, who="alice", **arguments):
    return move.caller(who, capabilities=CANNOT_BE_ASKED).send("tools/call", name=tool, arguments=arguments)


def listed(move):
    return {tool["name"] for tool in move.caller().tools()}


def shown(move, what):
    return admin(move.gateways[0], what).json()


def test_a_grant_holds_for_its_principal_until_it_is_revoked(move):
    move.begin({"approval": ["echo"]})
    move.operate(move.before, "grants", "add", "alice", "probe", "echo")
    [grant] = shown(move, "grants")

    move.replace_all()

    assert text(send(move, "echo", text="granted")["result"]) == "granted"
    assert reason(send(move, "echo", "bob", text="granted")) == "approval_required"
    assert [it["expires"] for it in shown(move, "grants")] == [grant["expires"]]
    move.operate(move.before, "grants", "revoke", grant["id"])
    assert reason(send(move, "echo", text="revoked")) == "approval_required"


def test_decisions_hold_and_a_waiting_request_can_be_decided(move):
    move.begin({"approval": ["echo"]})
    requests = {}
    for name in ["approved", "denied", "waiting"]:
        assert reason(send(move, "echo", text=name)) == "approval_required"
        [requests[name]] = [it["id"] for it in shown(move, "approvals") if name in it["arguments"]]
    move.operate(move.before, "approvals", "approve", requests["approved"])
    move.operate(move.before, "approvals", "deny", requests["denied"])

    move.replace_all()

    assert requests["waiting"] in move.operate(move.before, "approvals")
    move.operate(move.before, "approvals", "approve", requests["waiting"])
    for name in ["approved", "waiting"]:
        assert text(send(move, "echo", text=name)["result"]) == name
    assert reason(send(move, "echo", text="denied")) == "denied"


def test_pins_withhold_what_changed_and_nothing_else(move):
    move.begin({"pin": True})
    tools = listed(move)
    for name in ["accepted", "count"]:
        send(move, "add_tool", name=name)
    wait_for("both changes", lambda: len(shown(move, "pins")) == 2)
    move.operate(move.before, "pins", "accept", "probe", "accepted")
    [change] = shown(move, "pins")

    move.replace_all()

    assert listed(move) == tools - {"count"} | {"accepted"}
    assert reason(send(move, "count")) == "denied"
    move.operate(move.before, "pins", "accept", "probe", "count", change["version"])
    wait_for("the accepted tool", lambda: "count" in listed(move))


def test_what_was_switched_off_stays_off_until_it_is_switched_on(move):
    move.begin()
    tools = listed(move)
    move.operate(move.before, "disable", "probe", "count")
    move.operate(move.before, "disable", "probe")

    move.replace_all()

    assert (listed(move), reason(send(move, "echo", text="off"))) == (set(), "denied")
    move.operate(move.before, "enable", "probe")
    assert wait_for("the server's tools", lambda: listed(move)) == tools - {"count"}
    assert reason(send(move, "count")) == "denied"
    move.operate(move.before, "enable", "probe", "count")
    wait_for("the tool", lambda: "count" in listed(move))
