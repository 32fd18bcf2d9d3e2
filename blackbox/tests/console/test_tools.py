"""Finding a tool and trying it."""

import json

from playwright.sync_api import expect

from harness import wait_for
from tests.console.support import HOSTILE, await_poll, button, region, visit


def choose(page, node, name):
    visit(page, node, "tools")
    page.get_by_label("Search tools").fill(name)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name=name)).to_be_visible()


def field(page, name):
    return page.get_by_label(name, exact=True)


def test_a_tool_is_found_and_called_by_keyboard_alone(page, node):
    visit(page, node, "cluster")
    page.keyboard.press("/")
    page.keyboard.type("TRAIN seat")
    expect(region(page, "Tools").get_by_role("button")).to_have_text(["desk_bookReserves a seat on a train"])
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    page.keyboard.type("Oslo 1/2")
    page.keyboard.press("Control+Enter")
    expect(region(page, "Result")).to_contain_text('"arguments":{"city":"Oslo 1/2"}')


def test_the_form_sends_each_type_and_keeps_big_integers(page, node):
    choose(page, node, "desk_book")
    field(page, "city").fill('"Å"')
    field(page, "seats").fill("9007199254740993")
    field(page, "window").select_option("false")
    field(page, "fare").select_option(label="second")
    field(page, "stops").fill('["a", 1]')
    field(page, "surname").fill("S")
    button(page, "Call").click()
    request = json.loads(region(page, "Result").locator("> pre:visible").inner_text())
    assert request["params"]["arguments"] == {
        "city": '"Å"',
        "seats": 9007199254740993,
        "window": False,
        "fare": "second",
        "stops": ["a", 1],
        "traveller": {"surname": "S"},
    }


def test_faults_are_pointed_at_and_the_gateway_checks_the_rest(page, node):
    choose(page, node, "desk_book")
    field(page, "seats").fill("many")
    field(page, "stops").fill("[")
    field(page, "phone").fill("1")
    for name, mended in {"city": "Oslo", "seats": "0", "stops": "[]", "surname": "S"}.items():
        button(page, "Call").click()
        expect(field(page, name)).to_be_focused()
        expect(region(page, "Result")).to_be_hidden()
        field(page, name).fill(mended)
    button(page, "Call").click()
    expect(region(page, "Result").get_by_role("status")).to_contain_text("error")
    expect(region(page, "Result")).to_contain_text("seats")


def test_arguments_can_be_typed_as_json_under_a_schema_that_refers_to_itself(page, node):
    choose(page, node, "desk_tree")
    field(page, "anything").last.fill("1.50")
    button(page, "Edit as JSON").click()
    expect(field(page, "Arguments")).to_have_value('{\n  "anything": 1.50\n}')
    field(page, "Arguments").fill('{"unlisted":1e2}')
    button(page, "Call").click()
    expect(region(page, "Result")).to_contain_text('{"unlisted":1e2}')


def start_waiting(page, node, gate):
    choose(page, node, "desk_wait")
    field(page, "text").fill(HOSTILE)
    field(page, "until").fill(str(gate))
    button(page, "Call").click()
    expect(region(page, "Result").get_by_role("status")).to_have_text(f"running1 of 4{HOSTILE}")


def test_progress_shows_while_the_call_runs(page, node, tmp_path):
    start_waiting(page, node, tmp_path / "gate")
    assert page.get_by_role("progressbar").evaluate("bar => bar.position") == 0.25
    (tmp_path / "gate").touch()
    expect(region(page, "Result").locator(".badge")).to_have_text("ok")


def test_cancelling_reaches_the_server(page, node, folder, tmp_path):
    start_waiting(page, node, tmp_path / "gate")
    button(page, "Cancel").click()
    expect(region(page, "Result").locator(".badge")).to_have_text("cancelled")
    expect(button(page, "Call")).to_be_focused()
    wait_for("the cancellation", (folder / "desk.cancelled").exists)


def test_polling_keeps_focus_and_typing(page, node):
    choose(page, node, "desk_book")
    page.keyboard.type("Ber")
    await_poll(page)
    page.keyboard.type("gen")
    expect(field(page, "city")).to_have_value("Bergen")
    page.get_by_label("Search tools").press("ArrowDown")
    await_poll(page)
    expect(region(page, "Tools").get_by_role("button")).to_be_focused()
    expect(page.get_by_label("Search tools")).to_have_value("desk_book")


def test_a_hostile_definition_stays_text(page, node):
    choose(page, node, "desk_hostile")
    expect(region(page, "Tools")).to_contain_text(HOSTILE)
    expect(page.locator(".description")).to_have_text(HOSTILE)
    expect(field(page, HOSTILE).locator("option").last).to_have_text(HOSTILE)


def test_a_hostile_error_stays_text(page, node):
    choose(page, node, "desk_fail")
    field(page, "text").fill(HOSTILE)
    button(page, "Call").click()
    expect(region(page, "Result").locator("> pre:visible")).to_have_text(HOSTILE)


def test_a_hostile_result_stays_text_and_only_raster_images_are_drawn(page, node):
    pixel = "R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7"
    content = [
        {"type": "text", "text": HOSTILE},
        {"type": "image", "mimeType": "image/gif", "data": pixel},
        {"type": "image", "mimeType": "image/svg+xml", "data": "PHN2Zy8+"},
        {"type": "resource", "resource": {"uri": "javascript:alert(3)", "text": HOSTILE}},
    ]
    choose(page, node, "desk_answer")
    field(page, "result").fill(json.dumps({"content": content, "isError": True}))
    button(page, "Call").click()
    result = region(page, "Result")
    expect(result.locator(".badge")).to_have_text("tool error")
    expect(result.locator("> pre:visible").first).to_have_text(HOSTILE)
    expect(result.locator("img")).to_have_js_property("naturalWidth", 1)
    expect(result.locator("a")).to_have_count(0)
