"""Devices with owners, in the test's own process. Their messages skip the network, and are kept."""

from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

from flwr.app import Context, RecordDict

from mecfl.client._owner import Owner
from mecfl.client.app import app
from mecfl.common._flower.grid import OwnGrid
from mecfl.common._flower.messages import set_id
from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import validate


def server_line(net):
    ports = f"server.port={net.port} server.offload_port={net.offload_port}"
    return f"server server.host=127.0.0.1 {ports} server.page_port=null report=false"


class Owners(OwnGrid):
    """`tamper` is given each message before its device is."""

    def __init__(self, net, monkeypatch, lines, tamper=lambda message: None):
        super().__init__(run_id=1)
        self.replies, self._waiting, self._tamper, self._nodes = [], {}, tamper, {}
        self._monkeypatch = monkeypatch
        for node, (name, line) in enumerate(lines.items(), 2):
            if not Path(f"{name}.join").exists():
                net.invite(name)
            owner = validate(Owner, compose([f"join={name}.join", *line.split()], "device"))
            config = {"owner": owner.model_dump_json()}
            self._nodes[node] = name, Context(1, node, config, RecordDict(), {})
        network = "mecfl.testbed._runtimes.network.network_grid"
        monkeypatch.setattr(network, lambda *_: nullcontext(self))

    def get_node_ids(self):
        return list(self._nodes)

    def contacts(self):
        return {}

    def get_nodes(self):
        named = self._nodes.items()
        return [
            SimpleNamespace(name=name, node_id=n, last_activated_at="") for n, (name, _) in named
        ]

    def push_messages(self, messages):
        ids = []
        for message in messages:
            ids.append(str(len(self.replies)))
            set_id(message, ids[-1])
            self._tamper(message)
            name, context = self._nodes[message.metadata.dst_node_id]
            with self._monkeypatch.context() as own:
                own.setenv("MECFL_HOME", str(Path(f"home-{name}").absolute()))
                self._waiting[ids[-1]] = reply = app(message, context)
            self.replies.append((name, message.metadata.message_type, reply))
        return ids

    def pull_messages(self, message_ids):
        return [self._waiting.pop(message_id) for message_id in message_ids]

    def told(self, name):
        """Each kind of text that the device has sent, with its values."""
        texts = {}
        for sender, _, reply in self.replies:
            content = reply.content.get("mecfl", {}) if reply.has_content() else {}
            for key, value in content.items() if sender == name else ():
                texts.setdefault(key, []).append(value)
        return texts
