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
    assert "restarted" in next(grid.pull_messages([old])).error.reason


def test_only_the_asked_node_adds_pieces_and_only_in_order_and_within_a_size():
    state = LinkState()
    grid = LinkGrid(state, b"app", lambda node: None)
    state.admit_only({b"key": "pi", b"other": "mac"})
    node, other = state.nodes
    for one in state.nodes:
        assert state.activate_node(one, 30)
    first, second = grid.push_messages([Message(RecordDict(), node, k) for k in ("train", "query")])

    assert state.store_piece(other, first, 0, 8, b"evil") == 8  # as if it were not wanted
    assert [state.store_piece(node, first, at, 8, b"good") for at in (4, 0, 0)] == [0, 4, 4]
    assert state.store_piece(node, first, 4, 8, b"too long") == 4
    assert not list(grid.pull_messages([first]))
    assert state.store_piece(node, first, 4, 8, b"junk") == 8
    assert state.store_piece(node, second, 0, 10**12, b"huge") == 10**12
    reasons = [reply.error.reason for reply in grid.pull_messages([first, second])]
    assert reasons == ["its reply cannot be decoded"] * 2
