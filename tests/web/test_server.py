from urllib.parse import urlsplit

import pytest
import pytest_asyncio

from qosrouted import InputError

aiohttp = pytest.importorskip("aiohttp")
pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(loop_scope="module")
async def http():
    async with aiohttp.ClientSession() as session:
        yield session


def live(url):
    return url.replace("/?", "/live?")


async def status_of(http, url, **headers):
    async with http.get(url, headers=headers) as response:
        return response.status


async def test_the_page_and_its_socket_need_the_token(http, url):
    bare = url.partition("?")[0]
    assert urlsplit(url).hostname == "127.0.0.1"
    assert await status_of(http, url) == 200
    for wrong in (bare, f"{bare}?token=", f"{bare}?token=é", url[:-1], f"{bare}live", live(url)[:-1]):
        assert await status_of(http, wrong) == 403


async def test_another_site_is_refused_even_with_the_token(http, url):
    assert await status_of(http, url, Host="localhost:8000") == 200
    assert await status_of(http, url, Host="other.example") == 403
    for origin in ("http://other.example", "http://127.0.0.1:1", "null"):
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await http.ws_connect(live(url), origin=origin)


async def test_only_the_pages_own_files_are_served(http, url):
    static = f"{url.partition('?')[0]}static"
    assert await status_of(http, f"{static}/main.js") == 200
    assert await status_of(http, f"{static}/..%2Fserver.py") == 404


async def test_a_page_gets_a_snapshot_and_then_only_changes(http, url, lab):
    async with http.ws_connect(live(url)) as page:
        snapshot = (await page.receive_json(timeout=30))["changes"]
        assert (snapshot["lab"], len(snapshot["layout"]["routers"])) == ("diamond", 4)
        await lab.link("down", "a", "z")
        while "links" not in (changes := (await page.receive_json(timeout=30))["changes"]):
            pass
        assert [link["state"] for link in changes["links"]] == ["up", "up", "up", "up", "down"]
        assert not {"layout", "classes", "routers"} & set(changes)


async def test_a_bad_request_is_answered_and_the_page_goes_on(http, url):
    async with http.ws_connect(live(url)) as page:

        async def answer(text):
            await page.send_str(text)
            while "changes" in (message := await page.receive_json(timeout=30)):
                pass
            return message

        send = '{"id": 7, "method": "send", "params": {"source": "a", "destination": "%s", "traffic_class": "backup"}}'
        assert await answer("[") == {"id": None, "error": "a request is a JSON object"}
        assert "method" in (await answer('{"id": 1, "method": "down", "params": {}}'))["error"]
        assert 'unknown router "y"' in (await answer(send % "y"))["error"]
        assert (await answer(send % "z"))["result"]["path"] == ["a", "c", "z"]


async def test_a_port_in_use_is_an_input_error(lab, url):
    from qosrouted.web.server import serve_page

    with pytest.raises(InputError, match="choose another with --port"):
        async with serve_page(lab, urlsplit(url).port):
            pass
