import re
import socket
import sys
import urllib.request

import psutil
import pytest

from fpfpipe.errors import UsageError
from tests.pipeline.clusters.options import connect_with


def test_the_dashboard_is_served_on_loopback_and_moves_if_its_port_is_taken(caplog):
    before = set(psutil.Process().net_connections())
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        connect_with(workers=1, in_process=True, dashboard=taken.getsockname()[1]),
    ):
        url = re.search(rf"(http://127\S+), since port {taken.getsockname()[1]} is taken", caplog.text)[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
            assert b"Bokeh" in answer.read()
        assert {each.laddr.ip for each in set(psutil.Process().net_connections()) - before} == {"127.0.0.1"}


def test_without_bokeh_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed.dashboard.scheduler", None)
    with pytest.raises(UsageError, match=r'needs bokeh: .*".\[dashboard\]"'), connect_with(dashboard=True):
        pass


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dashboard": 70000}, "0 to 65535"),
        ({"dashboard": "0.0.0.0:8787"}, "0 to 65535"),
        ({"dashboard": True, "scheduler": "scheduler.json"}, "its own dashboard"),
    ],
)
def test_a_dashboard_that_cannot_be_had_is_refused(options, cause):
    with pytest.raises(UsageError, match=cause), connect_with(**options):
        pass
