"""The command, and who its server admits."""

import asyncio
import http.client
import json
import logging
import re
import signal
import socket
import threading
import webbrowser
from urllib.parse import urlsplit

import aiohttp
import pytest
from racks import RAILS, rig_file, tables

from ampbench.bench.cli import main
from ampbench.bench.live.board import Board
from ampbench.bench.live.server import serving
from ampbench.instruments.emulators import Rack

UPGRADE = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
UPGRADE["Sec-WebSocket-Key"] = "dGhlIHNhbXBsZSBub25jZQ=="


@pytest.fixture
def served():
    board = Board()
    with serving(board, lambda text: text == "seen", 0) as address:
        yield board, urlsplit(address)


def get(url, path, **headers):
    link = http.client.HTTPConnection(url.hostname, url.port, timeout=60)
    link.request("GET", path, headers=headers)
    reply = link.getresponse()
    body = reply.read().decode()
    link.close()
    return reply.status, reply.headers, body


def socket_url(url):
    return url._replace(path="/socket").geturl()


@pytest.mark.parametrize(("path", "admitted"), [("/", 200), ("/socket", 101), ("/page.js", 404)])
def test_each_request_needs_the_token_and_our_own_host_and_origin(served, path, admitted):
    _, url = served
    whole, own = f"{path}?{url.query}", UPGRADE if path == "/socket" else {}
    assert url.hostname == "127.0.0.1"
    assert get(url, whole, Origin=f"http://{url.netloc}", **own)[0] == admitted
    for query in "", "?token=", "?token=%FF%C3%A9", f"?{url.query[:-1]}", f"?{url.query}x":
        assert get(url, path + query, **own)[0] == 403
    for host in f"example.test:{url.port}", "127.0.0.1", f"{url.netloc}.example.test":
        assert get(url, whole, Host=host, **own)[0] == 403
    for origin in "http://example.test", "null", "http://127.0.0.1", f"https://{url.netloc}":
        assert get(url, whole, Origin=origin, **own)[0] == 403


def test_the_page_may_load_nothing_and_the_token_goes_nowhere(served, caplog):
    _, url = served
    caplog.set_level(logging.DEBUG)
    _, headers, page = get(url, f"/?{url.query}")
    with socket.create_connection((url.hostname, url.port), 60) as link:
        link.sendall(f"GET /?{url.query} NONSENSE\r\n\r\n".encode())
        assert b" 400 " in link.recv(100)
    policy = headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy and not re.search(r"https?:|innerHTML", policy + page)
    assert headers["Referrer-Policy"] == "no-referrer" and "Set-Cookie" not in headers
    assert url.query.removeprefix("token=") not in page + caplog.text + str(headers)


def test_a_slow_page_skips_to_the_latest(served):
    board, url = served

    async def read():
        async with aiohttp.ClientSession() as client, client.ws_connect(socket_url(url)) as page:
            first = await page.receive_json()
            for count in range(1, 500):
                board.put(frame=count)
                await asyncio.sleep(0)
            await page.send_str("seen")
            return first, await page.receive_json()

    board.put(frame=0, about="sent once")
    assert asyncio.run(read()) == ({"frame": 0, "about": "sent once"}, {"frame": 499})


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_command_with_rf_and_the_rails_off(name, tmp_path, monkeypatch, capsys):
    number, state, done = getattr(signal, name), {}, threading.Event()

    async def be_the_page(address):
        async with (
            aiohttp.ClientSession() as client,
            client.ws_connect(socket_url(urlsplit(address))) as page,
        ):
            async for message in page:
                state.update(news := message.json())
                await page.send_json({"do": "seen"})
                if news.get("rf", {}).get("state") == "off":
                    await page.send_json({"do": "on", "stops": state["rf"]["stops"]})
                if state.get("frame", {}).get("serial") and "was_on" not in state:
                    state["was_on"] = rack.rf_on and rack.supply_on(1)
                    signal.pthread_kill(threading.main_thread().ident, number)

    def browse(address):
        state["address"] = address
        try:
            asyncio.run(be_the_page(address))
        finally:
            done.set()

    monkeypatch.setattr(webbrowser, "open", browse)
    before = signal.signal(number, signal.SIG_DFL)  # under nohup, SIGHUP would stay ignored
    try:
        with Rack("keysight", powered=False) as rack:
            rig = tables(rack, switched=True, rail=RAILS)
            monkeypatch.setattr(rack, "rig", lambda: rig)
            status = main(["live", "cw", "--rig", rig_file(tmp_path, rack)])
    finally:
        signal.signal(number, before)
    assert status == 128 + number and done.wait(60) and state["was_on"]
    assert not (rack.rf_on or rack.supply_on(1) or rack.supply_on(2))
    assert state["rf"]["state"] == "ended"
    assert capsys.readouterr().out == state["address"] + "\n"


def test_json_gives_the_address(monkeypatch, capsys):
    monkeypatch.setattr("ampbench.bench.live.controller.Controller.run", lambda self: None)
    assert main(["live", "cw", "--json", "--no-browser"]) == 0
    assert json.loads(capsys.readouterr().out)["url"].startswith("http://127.0.0.1:")


def test_a_port_in_use_and_a_missing_extra_are_explained(served, monkeypatch, capsys):
    assert main(["live", "cw", "--no-browser", "--port", str(served[1].port)]) == 2
    assert "another --port" in capsys.readouterr().err
    monkeypatch.setattr("ampbench.bench.cli.live.find_spec", lambda name: None)
    assert main(["live"]) == 2
    assert "pip install 'ampbench[live]'" in capsys.readouterr().err
