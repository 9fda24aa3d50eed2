import pytest
from flwr.app import Message, RecordDict

from mecfl.common._flower.link_grid import LinkGrid
from mecfl.common._flower.link_state import LinkState


@pytest.mark.parametrize("kind", ["train", "query"])
def test_a_message_comes_again_to_its_device_but_not_after_a_restart(kind):
    state = LinkState()
    grid = LinkGrid(state, b"app", lambda node: None)
    state.admit_only({b"key": "pi"})
    (node,) = state.nodes
    assert state.activate_node(node, 30)

    (old,) = grid.push_messages([Message(RecordDict(), node, kind)])
    assert [state.unanswered(node).metadata.message_id for _ in range(2)] == [old, old]

    state.deactivate_node(node)
    assert state.activate_node(node, 30)  # before the server has noticed that it was gone
    assert state.unanswered(node) is None
    (new,) = grid.push_messages([Message(RecordDict(), node, kind)])
    assert state.unanswered(node).metadata.message_id == new
    assert "restarted" in grid.pull_messages([old])[0].error.reason
