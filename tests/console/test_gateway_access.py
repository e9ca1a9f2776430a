"""Who gets through the gateway: other users, other machines and web pages."""

import functools
import http.server
import json
import subprocess
import threading
from contextlib import contextmanager

import pytest

from spikeloop.protocol.endpoints import add_client
from support import eventually, refusal_of, simulator_config
from support.gateway import GUIDE, Gateway, UdpTask, WebTask
from support.manual import blocks
from support.users import LISTED, STRANGER, run_as, with_the_group
from support.web import WEBSOCKET, fetch

ADMITTED = {"udp": True, "websocket": 101}
REFUSED = {"udp": False, "websocket": 403}
VISIT = """
web = http.client.HTTPConnection(host, web_port, timeout=60)
web.request("GET", "/", headers=headers)
result = {"websocket": web.getresponse().status, "udp": False}
with socket.socket(type=socket.SOCK_DGRAM) as udp:
    udp.connect((host, udp_port))
    udp.settimeout(60 if result["websocket"] == 101 else 1)
    udp.send(b'{"op": "set", "values": {"gain": 3}}')
    try:
        ticket = memoryview(udp.recv(999)).cast("d")[1]
        result["udp"] = "greeted"
        udp.send(json.dumps({"ticket": ticket, "id": 1, **request}).encode())
        while (reply := udp.recv(99999))[:1] != b"{":
            pass
        result["udp"] = json.loads(reply)["ok"]
    except TimeoutError:
        pass
"""


def visit(gateway, uid, host=None, request=None, **options):
    ports = {"udp_port": gateway.udp[1], "web_port": gateway.web[1]}
    values = {"host": host or gateway.udp[0], "request": request or {"op": "status"}, **ports}
    return run_as(uid, VISIT, headers=WEBSOCKET, **values, **options)


@pytest.fixture
def live(daemon, tmp_path):
    return daemon(simulator_config(tmp_path).replace("autostart = true", ""))


def test_a_member_of_the_group_is_admitted_and_no_other_user(live, tmp_path, root, needs):
    needs("unshare")
    with Gateway(tmp_path, live.ready["control"], prefix=with_the_group(tmp_path)) as gateway:
        assert gateway.udp[0] == gateway.web[0] == "127.0.0.1"
        assert visit(gateway, LISTED) == ADMITTED
        assert visit(gateway, STRANGER) == REFUSED
        gateway.wait_for_log(f"refused a client of the user {STRANGER}; to admit it")
    assert live.stop()["output"]["gain"] == 1


def test_whoever_takes_a_tasks_port_gets_nothing_even_with_its_ticket(live, tmp_path, root):
    # The socket is made and joins as root, and its successor is the stranger's.
    script = """
        os.seteuid(0)
        with socket.socket(type=socket.SOCK_DGRAM) as task:
            task.sendto(b"{}", tuple(gateway))
            ticket = memoryview(task.recv(999)).cast("d")[1]
            task.sendto(json.dumps({"ticket": ticket}).encode(), tuple(gateway))
            task.recv(999)
            name = task.getsockname()
            os.seteuid(stranger)
            heir = socket.socket(type=socket.SOCK_DGRAM)
        heir.bind(name)
        heir.settimeout(1)
        try:
            result = len(heir.recv(999))
        except TimeoutError:
            heir.sendto(json.dumps({"ticket": ticket, "op": "start"}).encode(), tuple(gateway))
            result = 0
        time.sleep(0.5)
    """
    with Gateway(tmp_path, live.ready["control"]) as gateway, live.client() as operator:
        assert run_as(0, script, gateway=gateway.udp, stranger=STRANGER) == 0
        gateway.wait_for_log(f"refused a client of the user {STRANGER}")
        assert operator.status()["paused_by"] is None and operator.status()["paused"]


def test_the_source_of_a_datagram_is_not_enough_to_steer(live, tmp_path):
    with Gateway(tmp_path, live.ready["control"]) as gateway, UdpTask(gateway) as task:
        assert (task.greeting.quiet, task.greeting.run, task.greeting.pos) == (1, 0, (0, 0))
        for ticket in (None, 0, task.ticket + 1, str(task.ticket), [task.ticket], True):
            task.write(json.dumps({"ticket": ticket, "op": "start"}).encode())
        with UdpTask(gateway) as other:
            other.write(json.dumps({"ticket": task.ticket, "op": "start"}).encode())
            assert other.ask(op="status")["paused"]
        assert task.ask(op="status")["paused"]


def test_under_keys_only_the_gateways_own_user_is_admitted(daemon, tmp_path, root, needs):
    needs("unshare")
    key = add_client(tmp_path / "keys", "gateway")
    live = daemon(simulator_config(tmp_path, rest='[access]\nkeys = "keys"'))
    options = (live.ready["control"], "--key", key)
    with Gateway(tmp_path, *options, prefix=with_the_group(tmp_path)) as gateway:
        assert visit(gateway, LISTED) == REFUSED
        gateway.wait_for_log("does not hold the gateway's key")
        with UdpTask(gateway) as task:
            assert task.first() and task.ask(op="pause")["ok"]
    assert "in the clear" in refusal_of("gateway", "--endpoint", *options, "--host", "0.0.0.0")


def test_other_machines_are_admitted_as_the_daemons_present_run_says(daemon, tmp_path, root, needs):
    needs("unshare", "nsenter", "ip")

    @contextmanager
    def machine():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(["unshare", "-n", "sh", "-c", "echo; read _"], **pipes) as process:
            process.stdout.readline()
            yield ["nsenter", "-n", "-t", str(process.pid)]

    def on(where, steps):
        subprocess.run([*where, "sh", "-ec", steps], check=True)

    def visit_from(address, **options):
        on(there, f"ip address flush there; ip address add {address}/24 dev there")
        return visit(gateway, STRANGER, "192.0.2.1", prefix=there, **options)

    def is_paused():
        return run_as(0, "result = Client(timeout_s=60).status()['paused']", prefix=here)

    lose_power = """
        web = http.client.HTTPConnection("192.0.2.1", port, timeout=60)
        web.request("GET", "/", headers=headers)
        web.sock.recv(999)
        start = b'{"op": "start", "id": 1}'
        web.sock.sendall(bytes([0x81, 0x80 + len(start), 0, 0, 0, 0]) + start)
        while b'"ok": true' not in web.sock.recv(99999):
            pass
        result = os.system("ip address flush there")
    """
    stay = """
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.connect(("192.0.2.1", port))
            udp.settimeout(1)
            udp.send(b"{}")
            ticket = memoryview(udp.recv(999)).cast("d")[1]
            runs = set()
            try:
                while True:
                    udp.send(json.dumps({"ticket": ticket}).encode())
                    runs.add(run := memoryview(udp.recv(999)).cast("d")[6])
                    open(sign, "w").close()
            except TimeoutError:
                result = list(runs)
    """
    config = simulator_config(tmp_path).replace("autostart = true", "") + "[sockets]\n"
    with machine() as here, machine() as there:
        on(here, f"ip link add here type veth peer name there netns {there[-1]}; ip link set lo up")
        on(here, "ip address add 192.0.2.1/24 dev here; ip link set here up")
        on(there, "ip link set there up")
        live = daemon(config + '[access]\nallow = ["192.0.2.0/30"]\n', prefix=here)
        with Gateway(tmp_path, live.ready["control"], "--host", "0.0.0.0", prefix=here) as gateway:
            assert visit_from("192.0.2.9") == REFUSED
            gateway.wait_for_log("refused a client at 192.0.2.9")
            assert visit(gateway, 0, "192.0.2.1", prefix=here) == ADMITTED
            assert visit(gateway, STRANGER, "192.0.2.1", prefix=here) == REFUSED
            assert visit_from("192.0.2.2", request={"op": "start"}) == ADMITTED
            eventually(is_paused)  # it fell silent
            assert run_as(0, lose_power, port=gateway.web[1], headers=WEBSOCKET, prefix=there) == 0
            eventually(is_paused)
            on(there, "ip address add 192.0.2.2/24 dev there")

            runs = []
            values = {"port": gateway.udp[1], "sign": str(tmp_path / "sign"), "prefix": there}
            staying = threading.Thread(target=lambda: runs.extend(run_as(0, stay, **values)))
            staying.start()
            eventually((tmp_path / "sign").exists)
            first_run = live.stop()["run"]
            daemon(config, prefix=here)
            staying.join()
            assert runs == [first_run]
            assert visit_from("192.0.2.2") == REFUSED


def test_ipv6_loopback_is_served(loopback_only, live, tmp_path):
    with Gateway(tmp_path, live.ready["control"], "--host", "::1") as gateway:
        for connect in (UdpTask, WebTask):
            with connect(gateway) as task:
                assert task.first() and task.ask(op="status")["ok"]


def test_another_origin_a_borrowed_name_and_a_proxy_are_refused(live, tmp_path):
    admitted = ("--allow-origin", "http://localhost:8000/", "--allow-host", "rig.example")
    with Gateway(tmp_path, live.ready["control"], *admitted) as gateway:
        own = "http://{}:{}".format(*gateway.web)
        for status, headers in (
            (101, {}),
            (101, {"Origin": own}),  # as some libraries send
            (101, {"Origin": "http://localhost:8000"}),
            (101, {"Host": "rig.example"}),
            (403, {"Origin": "http://localhost:8001"}),
            (403, {"Origin": "https://localhost:8000"}),
            (403, {"Origin": "null"}),
            (403, {"Origin": "http://other.example", "Host": "other.example"}),
            (403, {"X-Forwarded-For": "192.0.2.9"}),
        ):
            assert fetch(own, "/", WEBSOCKET | headers).status == status, headers
        gateway.wait_for_log("--allow-origin")


def test_the_guides_page_steers_in_a_browser_only_from_its_own_origin(live, page, tmp_path):
    (tmp_path / "site").mkdir()
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with (
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as site,
        live.client() as operator,
    ):
        threading.Thread(target=site.serve_forever, daemon=True).start()
        origin = f"http://127.0.0.1:{site.server_port}"

        def open_task(gateway):
            (script,) = blocks(GUIDE, "js")
            page.goto(origin)
            page.add_script_tag(
                content="const drawn = []; const draw = cursor => drawn.push(cursor);"
                + script.replace("ws://127.0.0.1:8562/", gateway.addresses["websocket"])
            )

        with Gateway(tmp_path, live.ready["control"]) as gateway:
            open_task(gateway)
            page.wait_for_function("gateway.readyState == WebSocket.CLOSED")
            assert page.evaluate("drawn") == [] and operator.status()["paused"]
        with Gateway(tmp_path, live.ready["control"], "--allow-origin", origin) as gateway:
            open_task(gateway)
            page.wait_for_function("new Set(drawn.map(String)).size > 5")
            assert eventually(lambda: operator.status()["task"].get("cursor")) in page.evaluate(
                "drawn"
            )
            page.goto("about:blank")
            eventually(lambda: operator.status()["paused"])
        site.shutdown()
