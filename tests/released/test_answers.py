"""JSON keys, routes, metrics and topics, as the running product gives them."""

from tests.released import answers
from tests.released.pins import losses, pinned, shape_losses


def all_shape_losses(old, new):
    return [f"{name}: {loss}" for name in old for loss in shape_losses(old[name], new[name])]


async def test_the_service_keeps_its_routes_metrics_and_json_keys(tmp_path):
    old, new = pinned("service"), await answers.of_a_service(tmp_path)
    assert all_shape_losses(old.pop("json"), new["json"]) + list(losses(old, new)) == []


async def test_verify_keeps_its_json_keys(tmp_path):
    assert all_shape_losses(pinned("commissioning"), await answers.of_commissioning(tmp_path)) == []


async def test_the_lab_s_commands_keep_their_json_keys_and_columns(tmp_path):
    assert all_shape_losses(pinned("lab"), await answers.of_the_lab(tmp_path)) == []


async def test_the_controller_and_the_relay_keep_their_topics_and_payloads(tmp_path, broker):
    assert all_shape_losses(pinned("topics"), await answers.of_a_broker(tmp_path, broker)) == []
