"""A URI that a merged endpoint gives out leads back to the server that gave it, on any gateway."""

import json
import re
import uuid
from contextlib import ExitStack

import pytest

from harness import http, wait_for
from tests.access.support import key, keys
from tests.tasks.support import TAKES_TASKS
from tests.upstream.instance_support import Session, Stateless, deploy
from tests.upstream.link_mock import Site, embedded, link
from tests.upstream.state_support import PATIENCE, at, listen

REPORT, TABLES, CHART = "db://report", "db://tables/{name}", "ui://chart"
MANUAL = "https://example.com/manual"
UPDATED = "notifications/resources/updated"
FULL = {"resources": {"subscribe": True, "listChanged": True}, "completions": {}}
CLASHING = [REPORT, "db://tables/users", CHART, "ui://unlisted", MANUAL]


def qualified(uri, server="staging"):
    return f"{'ui://mcpq' if uri.startswith('ui://') else 'mcpq:/'}/{server}/{uri}"


def fresh(scheme="tmp"):
    return f"{scheme}://made/{uuid.uuid4().hex}"


@pytest.fixture(scope="module")
def sites():
    both = [REPORT, CHART, MANUAL, "db://secret", "db://marker"]
    pages = {"chart": CHART, "unlisted": "ui://unlisted"}
    own_templates = ["db://tables/{name}/rows", "logs://{day}"]
    all_sites = [
        Site("bare"),
        Site("notes", ["note://first"], ["note://{id}"], resources={}),
        Site("prod", [*both, "db://live"], [TABLES, "db://views/{name}"], pages, **FULL),
        Site(
            "staging",
            [*both, "db://drafts"],
            [TABLES, "db://views/{view}", *own_templates],
            pages | {"own": "ui://own", "mention": "doc://mentioned"},
            **FULL,
        ),
    ]
    with ExitStack() as stack:
        yield {site.name: stack.enter_context(site) for site in all_sites}


@pytest.fixture(scope="module")
def gateways(shared, sites):
    denied = {"deny": {"resources": ["db://secret", "db://tables/pay*", "ui://chart"]}}
    config = {
        "servers": {name: site.config for name, site in sites.items()},
        "toolsets": {
            "staging": {"tools": ["staging_*"], "prompts": ["staging_*"], "resources": ["*"]},
            "reports": {"tools": ["*"], "resources": [REPORT]},
            "found": {"tools": ["*"], "resources": ["*"], "search": True},
        },
        "auth": {"keys": keys(ann={}, bob={}, denied=denied, narrow={"tools": ["*"], "resources": [REPORT]})},
    }
    gateways, _ = deploy(shared, config, workers=2)
    for gateway in gateways:
        client = Stateless(f"{gateway.url}/mcp", headers=key("ann"))
        wait_for("the lists", lambda it=client: {"db://live", "db://drafts", "note://first"} <= set(uris(it)))
        wanted = {"logs://{day}", "db://views/{name}", "note://{id}"}
        wait_for("the templates", lambda it=client, wanted=wanted: wanted <= set(templates(it)))
        wait_for("the prompts", lambda it=client: len(it.ask("prompts/list")["prompts"]) == len(sites))
    return gateways


@pytest.fixture(params=[Session, Stateless])
def connect(request, gateways):
    """Gives one client at each of the two gateways."""

    def connect(path="", name="ann"):
        client = request.param(f"{gateways[0].url}{path}/mcp", headers=key(name))
        return client, at(gateways[1], client)

    return connect


def uris(client):
    return [it["uri"] for it in client.ask("resources/list")["resources"]]


def templates(client):
    return [it["uriTemplate"] for it in client.ask("resources/templates/list")["resourceTemplates"]]


def give(client, server, *blocks, tool="give", **rest):
    return client.ask("tools/call", name=f"{server}_{tool}", arguments={"content": blocks, **rest})


def link_from(client, server, uri, tool="give"):
    return give(client, server, link(uri), tool=tool)["content"][0]["uri"]


def read(client, uri):
    """Which server read what. The URI that the contents bear must lead there too."""
    [contents] = client.ask("resources/read", uri=uri)["contents"]
    if contents["uri"] != uri:
        assert client.ask("resources/read", uri=contents["uri"])["contents"] == [contents]
    return contents["text"]


def is_refused(client, uri):
    return "error" in client.send("resources/read", {"uri": uri})


def readers_of(sites, uri):
    return [name for name, site in sites.items() if any(uri in it for it in site.uris_in("resources/read"))]


def complete(client, **ref):
    return client.ask("completion/complete", ref=ref, argument={"name": "name", "value": ""})["completion"]


def test_only_the_later_servers_uris_that_clash_are_qualified_in_lists(connect):
    client, _ = connect()
    listed = uris(client)
    assert len(listed) == len(set(listed))
    assert {REPORT, "mcpq://staging/db://report", CHART, "ui://mcpq/staging/ui://chart"} <= set(listed)
    assert {"db://live", "db://drafts", "note://first"} <= set(listed)
    assert qualified("db://drafts") not in listed
    kept = [TABLES, "db://views/{name}", "db://tables/{name}/rows", "logs://{day}", "note://{id}"]
    assert sorted(templates(client)) == sorted([*kept, qualified(TABLES), qualified("db://views/{view}")])


def test_each_server_is_read_at_the_uris_that_are_listed_for_it(connect):
    client, _ = connect()
    for uri in [REPORT, CHART, MANUAL, "db://tables/users"]:
        assert (read(client, uri), read(client, qualified(uri))) == (f"prod {uri}", f"staging {uri}")
        assert client.ask("resources/read", uri=qualified(uri))["contents"][0]["uri"] == qualified(uri)


def test_a_read_takes_the_qualified_form_of_a_uri_that_needs_none(connect):
    client, _ = connect()
    for server, uri in [("prod", REPORT), ("staging", "db://drafts")]:
        assert read(client, qualified(uri, server)) == f"{server} {uri}"


def test_a_servers_own_endpoint_changes_no_uri(connect):
    client, _ = connect("/servers/staging")
    assert REPORT in uris(client) and TABLES in templates(client)
    content = [link(REPORT), embedded(CHART)]
    assert client.ask("tools/call", name="give", arguments={"content": content})["content"] == content
    assert read(client, REPORT) == f"staging {REPORT}"


@pytest.mark.parametrize("uri", CLASHING)
def test_a_link_that_clashes_leads_to_its_server_on_the_other_gateway(connect, uri):
    client, elsewhere = connect()
    given = {server: link_from(client, server, uri) for server in ("staging", "prod")}
    assert given == {"staging": qualified(uri), "prod": uri}
    for server, it in given.items():
        assert read(elsewhere, it) == f"{server} {uri}"


def test_embedded_resources_and_prompts_are_qualified_and_text_is_not(connect):
    client, _ = connect()
    words, data = {"type": "text", "text": json.dumps(link(REPORT))}, {"it": link(REPORT), "uri": REPORT}
    result = give(client, "staging", embedded(REPORT), words, link("db://drafts"), structuredContent=data)
    assert result["content"] == [embedded(qualified(REPORT)), words, link("db://drafts")]
    assert result["structuredContent"] == data
    for server, uri in [("staging", qualified(REPORT)), ("prod", REPORT)]:
        messages = client.ask("prompts/get", name=f"{server}_give", arguments={"uri": REPORT})["messages"]
        assert [it["content"] for it in messages] == [link(uri), embedded(uri)]


@pytest.mark.parametrize("route", ["tools/staging_give/call", "anthropic/tool_calls"])
def test_links_are_qualified_on_plain_http(gateways, route):
    arguments = {"content": [link(REPORT)]}
    use = {"type": "tool_use", "id": "1", "name": "staging_give", "input": arguments}
    body = [use] if "anthropic" in route else {"arguments": arguments}
    assert qualified(REPORT) in http(f"{gateways[0].url}/{route}", body, key("ann")).text


def test_a_link_in_an_error_result_is_qualified_too(connect):
    client, _ = connect()
    assert give(client, "staging", link(REPORT), isError=True)["content"] == [link(qualified(REPORT))]


@pytest.mark.parametrize("uri", ["db://drafts", "logs://monday", "db://tables/users/rows", "ui://own"])
def test_a_link_that_does_not_clash_stays_as_it_is(connect, uri):
    client, elsewhere = connect()
    assert link_from(client, "staging", uri) == uri
    assert read(elsewhere, uri) == f"staging {uri}"


@pytest.mark.parametrize("uri", ["db://live", "note://7", qualified(REPORT, "prod"), qualified(REPORT)])
def test_a_link_that_looks_like_another_servers_leads_to_the_one_that_gave_it(connect, uri):
    client, elsewhere = connect()
    assert read(elsewhere, link_from(client, "staging", uri)) == f"staging {uri}"


def test_each_app_is_shown_its_own_servers_page(connect):
    client, elsewhere = connect()
    tools = {it["name"]: it for it in client.ask("tools/list")["tools"]}
    for server in ("prod", "staging"):
        for tool, own in [("chart", CHART), ("unlisted", "ui://unlisted")]:
            page = tools[f"{server}_{tool}"]["_meta"]["ui"]["resourceUri"]
            assert page == (own if server == "prod" else qualified(own))
            assert tools[f"{server}_{tool}"]["_meta"]["ui/resourceUri"] == page
            assert read(elsewhere, page) == f"{server} {own}"
    assert tools["staging_own"]["_meta"]["ui"]["resourceUri"] == "ui://own"


def test_in_a_toolset_of_one_server_its_uris_are_its_own(connect):
    client, elsewhere = connect("/toolsets/staging")
    assert uris(client).count(REPORT) == 1 and templates(client).count(TABLES) == 1
    assert [it for it in uris(client) + templates(client) if "mcpq" in it] == []
    for uri in CLASHING:
        assert read(elsewhere, uri) == f"staging {uri}"
        assert link_from(client, "staging", uri) == uri
    assert is_refused(client, qualified(REPORT, "prod"))


def test_a_toolset_selects_by_the_servers_own_uri(connect):
    client, _ = connect("/toolsets/reports")
    assert sorted(uris(client)) == [REPORT, qualified(REPORT)]
    assert read(client, qualified(REPORT)) == f"staging {REPORT}"
    assert is_refused(client, qualified("db://drafts"))


def test_a_link_from_a_tool_that_was_found_by_search_is_qualified(connect):
    client, elsewhere = connect("/toolsets/found")
    inner = {"name": "staging_give", "arguments": {"content": [link(REPORT)]}}
    [block] = client.ask("tools/call", name="call_tool", arguments=inner)["content"]
    assert read(elsewhere, block["uri"]) == f"staging {REPORT}"


@pytest.mark.parametrize("scheme", ["tmp", "db", "note"])
def test_a_link_that_no_list_names_is_read_from_its_server_on_the_other_gateway(connect, sites, scheme):
    (client, elsewhere), uri = connect(), fresh(scheme)
    assert link_from(client, "staging", uri) == uri
    assert read(elsewhere, uri) == f"staging {uri}"
    assert readers_of(sites, uri) == ["staging"]


@pytest.mark.parametrize("order", [("prod", "staging"), ("staging", "prod")])
def test_the_same_unlisted_link_from_two_servers_leads_to_each(connect, order):
    (client, elsewhere), uri, (first, second) = connect(), fresh(), order
    for _ in range(2):
        given = [link_from(client, first, uri), link_from(elsewhere, second, uri)]
        assert given == [uri, qualified(uri, second)]
        assert [read(elsewhere, given[0]), read(client, given[1])] == [f"{first} {uri}", f"{second} {uri}"]


def test_an_unlisted_link_belongs_to_one_principal_at_one_endpoint(connect, sites):
    (ann, _), (bob, _), uri = connect(), connect(name="bob"), fresh()
    link_from(ann, "staging", uri)
    assert is_refused(bob, uri) and is_refused(connect("/toolsets/found")[0], uri)
    assert readers_of(sites, uri) == []
    assert link_from(bob, "prod", uri) == uri
    assert (read(ann, uri), read(bob, uri)) == (f"staging {uri}", f"prod {uri}")


def test_every_link_of_a_long_result_leads_back(connect):
    (client, elsewhere), own = connect(), [fresh() for _ in range(260)]
    given = [it["uri"] for it in give(client, "staging", *map(link, own))["content"]]
    assert given[256:] == [qualified(it) for it in own[256:]]
    for index in (0, 255, 256, 259):
        assert read(elsewhere, given[index]) == f"staging {own[index]}"


def test_a_web_link_stays_as_it_is_unless_another_server_has_given_the_caller_the_same(connect):
    (client, elsewhere), uri = connect(), fresh("https")
    first, second = [link_from(client, server, uri) for server in ("prod", "staging")]
    assert first == uri
    assert [read(elsewhere, it) for it in (first, second)] == [f"prod {uri}", f"staging {uri}"]
    assert link_from(client, "notes", MANUAL) == MANUAL


def test_the_links_of_a_server_without_resources_stay_as_they_are(connect):
    client, elsewhere = connect()
    assert link_from(client, "bare", "db://drafts") == "db://drafts"
    assert read(elsewhere, "db://drafts") == "staging db://drafts"


def test_a_uri_that_nobody_gave_goes_only_to_the_one_server_that_can_be_meant(connect, sites):
    client, _ = connect()
    assert read(client, "logs://a/b/c") == "staging logs://a/b/c"
    assert read(client, "doc://mentioned") == "staging doc://mentioned"
    for uri in (fresh("db"), fresh("tmp"), qualified(fresh(), "nobody")):
        assert is_refused(client, uri)
        assert readers_of(sites, uri) == []


def await_listed(clients, uri, count):
    def are_listed():
        return all(sum(it.endswith(uri) for it in uris(client)) == count for client in clients)

    wait_for(f"{count} of {uri}", are_listed, PATIENCE)


@pytest.mark.parametrize("listed_first", [False, True], ids=["linked first", "listed first"])
@pytest.mark.parametrize("order", [("prod", "staging"), ("staging", "prod")], ids=lambda it: it[0])
def test_links_stay_true_when_both_servers_come_to_list_the_same_uri(gateways, sites, order, listed_first):
    clients = [Stateless(f"{it.url}/mcp", headers=key("ann")) for it in gateways]
    uri, given = fresh(), {}
    for count, server in enumerate(order, 1):
        if not listed_first:
            given[server] = link_from(clients[0], server, uri)
        sites[server].create(uri)
        await_listed(clients, uri, count)
        given.setdefault(server, link_from(clients[0], server, uri))
        assert [read(clients[1], it) for it in given.values()] == [f"{it} {uri}" for it in given]
    for client in (clients[1], Stateless(clients[1].url, headers=key("bob"))):
        listed = [it for it in uris(client) if it.endswith(uri)]
        assert sorted(read(client, it) for it in listed) == [f"prod {uri}", f"staging {uri}"]


def test_a_link_stays_true_when_only_another_server_comes_to_list_it(gateways, sites):
    clients, uri = [Stateless(f"{it.url}/mcp", headers=key("ann")) for it in gateways], fresh()
    given = link_from(clients[0], "staging", uri)
    sites["prod"].create(uri)
    await_listed(clients, uri, 1)
    [listed] = [it for it in uris(clients[1]) if it.endswith(uri)]
    assert (read(clients[1], given), read(clients[1], listed)) == (f"staging {uri}", f"prod {uri}")


def test_a_link_stays_true_when_the_listing_of_its_uri_moves_to_another_server(gateways, sites):
    clients, uri = [Stateless(f"{it.url}/mcp", headers=key("ann")) for it in gateways], fresh()
    sites["staging"].create(uri)
    await_listed(clients, uri, 1)
    given = link_from(clients[0], "staging", uri)
    sites["staging"].delete(uri)
    await_listed(clients, uri, 0)
    sites["prod"].create(uri)
    await_listed(clients, uri, 1)
    assert read(clients[1], given) == f"staging {uri}"
    assert read(clients[1], link_from(clients[0], "prod", uri)) == f"prod {uri}"


def updates_until(listener, site, uri, expected):
    """Workers subscribe in their own time, so the update is repeated until it is heard."""

    def is_heard():
        site.update(uri)
        return expected in [it["uri"] for it in listener.of(UPDATED)]

    wait_for(f"an update of {expected}", is_heard, PATIENCE)
    return {it["uri"] for it in listener.of(UPDATED)}


@pytest.mark.parametrize(("server", "other"), [("prod", "staging"), ("staging", "prod")])
def test_a_subscriber_hears_only_its_servers_updates_under_the_uri_that_it_named(
    connect, sites, server, other
):
    (client, _), (witness, _), own = connect(), connect(name="bob"), f"db://tables/{uuid.uuid4().hex}"
    names, marker = {"prod": own, "staging": qualified(own)}, qualified("db://marker")
    with listen(client, [names[server], marker]) as stream, listen(witness, [names[other]]) as witnessed:
        assert updates_until(witnessed, sites[other], own, names[other]) == {names[other]}
        assert updates_until(stream, sites["staging"], "db://marker", marker) == {marker}
        assert updates_until(stream, sites[server], own, names[server]) == {marker, names[server]}
    wait_for("the subscription", lambda: own in sites[server].uris_in("resources/subscribe"), PATIENCE)
    assert [it for it in sites[server].uris_in("resources/subscribe") if "mcpq" in it] == []


def test_one_client_can_subscribe_to_the_same_uri_of_both_servers(connect, sites):
    (client, _), uri = connect(), f"db://tables/{uuid.uuid4().hex}"
    with listen(client, [uri, qualified(uri)]) as stream:
        assert updates_until(stream, sites["staging"], uri, qualified(uri)) == {qualified(uri)}
        assert updates_until(stream, sites["prod"], uri, uri) == {uri, qualified(uri)}


def test_a_subscription_to_an_unlisted_link_reaches_its_server(connect, sites):
    (client, elsewhere), uri = connect(), fresh()
    link_from(client, "staging", uri)
    with listen(elsewhere, [uri]) as stream:
        assert updates_until(stream, sites["staging"], uri, uri) == {uri}
    assert uri not in sites["prod"].uris_in("resources/subscribe")


def test_a_qualified_subscription_can_be_ended_on_the_other_gateway(gateways, sites):
    session, uri = Session(f"{gateways[0].url}/mcp", headers=key("ann")), f"db://tables/{uuid.uuid4().hex}"
    with session, listen(session, [qualified(uri)]) as stream:
        updates_until(stream, sites["staging"], uri, qualified(uri))
        at(gateways[1], session).ask("resources/unsubscribe", uri=qualified(uri))
        session.ask("resources/subscribe", uri="db://drafts")
        updates_until(stream, sites["staging"], "db://drafts", "db://drafts")
        later = f"db://tables/{uuid.uuid4().hex}"
        session.ask("resources/subscribe", uri=qualified(later))
        stream.heard.clear()
        sites["staging"].update(uri)
        assert qualified(uri) not in updates_until(stream, sites["staging"], later, qualified(later))


def test_completions_come_from_the_server_of_the_template(connect):
    client, _ = connect()
    for uri, values in [
        (TABLES, ["prod", TABLES]),
        (qualified(TABLES), ["staging", TABLES]),
        (qualified("db://views/{view}"), ["staging", "db://views/{view}"]),
        ("logs://{day}", ["staging", "logs://{day}"]),
    ]:
        assert complete(client, type="ref/resource", uri=uri)["values"] == values


def test_a_server_without_completions_gives_no_values(connect):
    client, _ = connect()
    assert complete(client, type="ref/resource", uri="note://{id}")["values"] == []
    assert complete(client, type="ref/prompt", name="bare_give")["values"] == []
    assert complete(client, type="ref/prompt", name="staging_give")["values"][0] == "staging"


def result_of_2025(gateways, call):
    client = Session(f"{gateways[0].url}/mcp", headers=key("ann"))
    task = client.ask("tools/call", **call, task={})["task"]["taskId"]
    return at(gateways[1], client).ask("tasks/result", taskId=task)


def result_of_2026(gateways, call):
    client = Stateless(f"{gateways[0].url}/mcp", TAKES_TASKS, key("ann"))
    task, elsewhere = client.ask("tools/call", **call)["taskId"], at(gateways[1], client)
    return wait_for("the result", lambda: elsewhere.ask("tasks/get", taskId=task).get("result"))


def result_of_plain_http(gateways, call):
    body = {"arguments": call["arguments"]}
    task = http(f"{gateways[0].url}/tools/{call['name']}/tasks", body, key("ann")).json()["taskId"]
    url = f"{gateways[1].url}/tasks/{task}"
    return wait_for("the result", lambda: http(url, None, key("ann")).json().get("result"))


@pytest.mark.parametrize("run", [result_of_2025, result_of_2026, result_of_plain_http])
def test_the_links_in_a_tasks_result_lead_to_its_server(gateways, run):
    own = [REPORT, fresh()]
    result = run(gateways, {"name": "staging_give_as_task", "arguments": {"content": list(map(link, own))}})
    client = Stateless(f"{gateways[0].url}/mcp", headers=key("ann"))
    assert [read(client, it["uri"]) for it in result["content"]] == [f"staging {it}" for it in own]


def test_the_links_in_a_cached_result_lead_back_for_each_caller_and_endpoint(connect, sites):
    own, before = [REPORT, fresh()], len(sites["staging"].asked("tools/call"))
    for path, name, report in [
        ("", "ann", qualified(REPORT)),
        ("", "ann", qualified(REPORT)),
        ("", "bob", qualified(REPORT)),
        ("/toolsets/staging", "bob", REPORT),
    ]:
        client, elsewhere = connect(path, name)
        given = [it["uri"] for it in give(client, "staging", *map(link, own), tool="give_cached")["content"]]
        assert given[0] == report
        assert [read(elsewhere, it) for it in given] == [f"staging {it}" for it in own]
    assert len(sites["staging"].asked("tools/call")) - before < 4


@pytest.mark.parametrize("tool", ["give", "give_cached"])
def test_a_link_that_is_text_for_an_older_client_leads_to_its_server(gateways, tool):
    client = Session(f"{gateways[0].url}/mcp", headers=key("ann"), revision="2025-03-26")
    own = [REPORT, fresh(), "db://tables/a(1)"]
    for _ in range(2):
        *links, last = give(client, "staging", *map(link, own), embedded(REPORT), tool=tool)["content"]
        given = [re.fullmatch(r"\[it\]\((.*)\)", it["text"])[1] for it in links]
        assert [read(at(gateways[1], client), it) for it in given] == [f"staging {it}" for it in own]
        assert last == embedded(qualified(REPORT))


def test_an_older_clients_prompt_has_the_qualified_link_as_text(gateways):
    client = Session(f"{gateways[0].url}/mcp", headers=key("ann"), revision="2025-03-26")
    [first, _] = client.ask("prompts/get", name="staging_give", arguments={"uri": REPORT})["messages"]
    assert first["content"]["text"] == f"[it]({qualified(REPORT)})"


@pytest.mark.parametrize("uri", ["db://secret", "db://tables/payroll", "db://tables/%70ayroll", CHART])
def test_a_denied_uri_is_denied_in_its_qualified_form(connect, sites, uri):
    client, _ = connect(name="denied")
    before = [len(site.asked("resources/read")) for site in sites.values()]
    forms = [uri, qualified(uri), qualified(uri, "prod"), f"mcpq://staging/{uri}", f"ui://mcpq/staging/{uri}"]
    for form in forms:
        assert is_refused(client, form), form
    assert [len(site.asked("resources/read")) for site in sites.values()] == before
    assert set(forms).isdisjoint(uris(client))
    assert read(client, qualified(REPORT)) == f"staging {REPORT}"


def test_a_denied_uri_cannot_be_subscribed_to_in_its_qualified_form(gateways):
    session = Session(f"{gateways[0].url}/mcp", headers=key("denied"))
    assert "error" in session.send("resources/subscribe", {"uri": qualified("db://secret")})
    assert "result" in session.send("resources/subscribe", {"uri": qualified(REPORT)})


def test_an_allowed_uri_is_allowed_in_its_qualified_form(connect):
    client, _ = connect(name="narrow")
    assert sorted(uris(client)) == [REPORT, qualified(REPORT)]
    assert read(client, link_from(client, "staging", REPORT)) == f"staging {REPORT}"
    assert is_refused(client, link_from(client, "staging", fresh()))
