"""The cluster and activity pages, signing in, and having nothing to show."""

import sys

from playwright.sync_api import expect

from harness import http, wait_for
from tests.console.support import HOSTILE, KEY, button, call, region, visit


def test_processes_and_errors_show_as_they_come_and_go(page, cluster):
    complain = "import sys; sys.exit(sys.argv[1])"
    cluster.configure({"servers": {"broken": {"command": sys.executable, "args": ["-c", complain, HOSTILE]}}})
    cluster.redis()
    gateway = cluster.node("gateway")
    visit(page, gateway, "cluster")
    expect(region(page, "Servers")).to_contain_text("No servers yet.")
    expect(region(page, "Workers")).to_contain_text("No worker is running.")
    for key, text in [("2", "No server offers a tool"), ("3", "No call is waiting"), ("4", "No calls yet.")]:
        page.keyboard.press(key)
        expect(page.get_by_text(text)).to_be_visible()

    page.keyboard.press("1")
    worker = cluster.node("worker")
    expect(region(page, "Workers")).to_contain_text("broken: failing")
    expect(region(page, "Servers").locator(".last-error")).to_contain_text(HOSTILE)

    gateway.process.kill()
    expect(page.get_by_role("alert")).to_contain_text("the admin listener does not answer")

    visit(page, worker, "tools")
    expect(page.get_by_role("link")).to_have_text(["Cluster"])
    expect(region(page, "Servers")).to_contain_text("broken")
    expect(page.get_by_role("button")).to_have_count(0)


def test_a_server_is_switched_off_and_on_and_its_cache_cleared(page, node):
    visit(page, node, "cluster")
    row = region(page, "Servers").get_by_role("row").filter(has_text="desk")
    expect(row.get_by_role("cell").nth(3)).to_have_text("1 of 1")
    button(row, "Switch off").click()
    expect(row).to_contain_text("switched off")
    wait_for("a refusal", lambda: "error" in call(node, "desk_tree"))
    button(row, "Switch on").click()
    expect(row).to_contain_text("ready")
    wait_for("a result", lambda: "result" in call(node, "desk_tree"))
    button(row, "Clear cache").click()
    expect(page.locator("#toast")).to_have_text("Cleared the cached results of desk.")


def test_recent_calls_and_usage_are_listed_and_filtered(page, node):
    call(node, "desk_tree")
    call(node, "desk_answer", result={"content": []})
    call(node, "desk_answer", result={"content": [], "isError": True})
    visit(page, node, "activity")
    page.get_by_role("searchbox").fill("answer")
    expect(region(page, "Usage").get_by_role("cell")).to_have_text(["desk / answer", "2", "1"])
    expect(region(page, "Recent calls").locator("tbody tr")).to_have_count(2)
    expect(region(page, "Recent calls").locator("tbody tr").last).to_contain_text("ciok")


def test_the_token_is_asked_for_and_kept_until_signing_out(page, cluster):
    cluster.redis()
    gateway = cluster.node("gateway", env={"MCPQ_ADMIN_TOKEN": KEY})
    page.goto(f"{gateway.admin}/console")
    token = page.get_by_label("Admin token")
    expect(token).to_be_focused()
    token.fill("wrong")
    token.press("Enter")
    expect(page.get_by_text("That token was refused.")).to_be_visible()
    token.fill(KEY)
    token.press("Enter")
    expect(region(page, "Gateways")).to_be_visible()
    page.reload()
    expect(region(page, "Gateways")).to_be_visible()
    button(page, "Sign out").click()
    expect(token).to_be_visible()
    expect(region(page, "Gateways")).to_be_hidden()


def test_the_page_fits_a_phone_and_follows_the_colour_scheme(page, node):
    page.set_viewport_size({"width": 375, "height": 700})
    visit(page, node, "cluster")
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    colours = set()
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        colours.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(colours) == 2


def test_the_page_may_load_only_its_own_files(node):
    policy = http(f"{node.admin}/console/").headers["Content-Security-Policy"]
    assert "default-src 'self'" in policy
    assert "unsafe" not in policy
