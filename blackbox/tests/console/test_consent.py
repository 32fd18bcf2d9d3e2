"""Approvals, grants and changed definitions."""

from playwright.sync_api import expect

from harness import http, wait_for
from tests.console.support import HOSTILE, await_poll, button, call, region, server, tool, visit


def reason(answer):
    return answer["error"]["data"]["reason"]


def test_calls_are_shown_exactly_and_decided_one_by_one(page, node):
    first = {"text": HOSTILE, "id": 9007199254740993, "file": "a\u202etxt.exe"}
    assert reason(call(node, "desk_erase", **first)) == "approval_required"
    visit(page, node, "consent")
    requests = region(page, "Pending approvals").get_by_role("article")
    for text in (HOSTILE, "9007199254740993", r"a\u202etxt.exe", "desk / erase", "ci"):
        expect(requests).to_contain_text(text)

    button(requests, "Approve").focus()
    call(node, "desk_erase", text="second")
    await_poll(page)
    expect(page).to_have_title("(2) Consent · mcpq")
    page.keyboard.press("Enter")
    expect(requests).to_have_count(1)
    expect(button(requests, "Approve")).not_to_be_focused()
    assert "result" in call(node, "desk_erase", **first)

    button(requests, "Deny").click()
    expect(requests).to_have_count(0)
    assert reason(call(node, "desk_erase", text="second")) == "denied"


def test_the_console_needs_approval_like_any_caller(page, node):
    visit(page, node, "tools")
    button(page, "desk_erase").click()
    button(page, "Call").click()
    expect(region(page, "Result")).to_contain_text("needs approval")
    page.get_by_role("link", name="Consent").click()
    expect(region(page, "Pending approvals")).to_contain_text("admin:console")
    button(page, "Approve").click()
    expect(region(page, "Pending approvals")).to_contain_text("No call is waiting")
    page.get_by_role("link", name="Tools").click()
    button(page, "Call").click()
    expect(region(page, "Result").locator(".badge")).to_have_text("ok")


def test_a_grant_is_revoked(page, node):
    grant = {"server": "desk", "tool": "erase", "principal": HOSTILE, "duration": "1h"}
    assert http(f"{node.admin}/api/grants", grant).status == 200
    visit(page, node, "consent")
    expect(region(page, "Grants")).to_contain_text(HOSTILE)
    button(page, "Revoke").click()
    expect(region(page, "Grants")).to_contain_text("No caller has a standing grant.")
    assert http(f"{node.admin}/api/grants").json() == []


def test_a_changed_definition_is_compared_and_accepted(page, node, folder):
    wait_for("the pinned tool", lambda: "result" in call(node, "pinned_read"))
    server(folder / "pinned.json", [tool("read", HOSTILE)])
    wait_for("the tool to be withheld", lambda: "error" in call(node, "pinned_read"))
    visit(page, node, "consent")
    changes = region(page, "Changed definitions")
    expect(changes.locator("del")).to_have_text(['- "description": "Reads a note",'])
    expect(changes.locator("ins")).to_have_text([f'+ "description": "{HOSTILE}",'])
    button(changes, "Accept").click()
    expect(changes).to_contain_text("No pinned tool has changed.")
    wait_for("the tool to be served", lambda: "result" in call(node, "pinned_read"))
