import json
import re
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pecmp.errors import InputError
from pecmp.names import is_node_name
from pecmp_runtime.events import Broker, Event, form
from tests.support import ROOT

EVENT = Event("h1", 1.5, "repath", "timeout", 6, "10.0.0.1", 40000, "fd00::2", 80, None, 1)
TOPIC = "pecmp/v1/events/h1"


def message(**changes):
    document = json.loads(form.encode("h1", [EVENT]))
    for key, value in changes.items():
        (document if key in document else document["events"][0])[key] = value
    return json.dumps(document).encode()


@given(st.text(st.sampled_from("/+#$% é葉a"), min_size=1).filter(is_node_name))
def test_any_name_is_one_topic_level_and_comes_back(name):
    topic, event = form.topic("pecmp", name), replace(EVENT, node=name)
    assert re.fullmatch(r"pecmp/v1/events/[\w%.~-]+", topic, re.ASCII)
    assert form.decode("pecmp", topic, form.encode(name, [event])) == [event]


def test_the_manuals_example_is_what_agents_send():
    example = re.search(r"```json\n(.*?)```", (ROOT / "docs/events.md").read_text(), re.S)[1]
    events = form.decode("pecmp", TOPIC, example.encode())
    assert json.loads(form.encode("h1", events)) == json.loads(example)


def test_the_largest_message_is_within_the_limit():
    address, name = "ffff:" * 7 + "ffff", "\U0001f600" * 128
    longest = Event(name, 1e9 / 7, "k" * 32, "c" * 32, 255, *(address, 65535) * 2, 63, 63, 1 / 3)
    assert len(form.encode(name, [longest] * form.MAX_EVENTS)) <= form.MAX_PAYLOAD_BYTES


def test_the_form_can_grow():
    [event] = form.decode("pecmp", TOPIC, message(kind="new_kind", colour="red"))
    assert event.kind == "new_kind"


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not JSON"),
        (b"\xff\xfe{", "not JSON"),
        pytest.param(b"[" * 100_000, "not JSON", id="deep"),
        pytest.param(b" " * 2**18, "larger than", id="large"),
        (b"[]", "no valid format"),
        (message(format=2), "no valid format"),
        (message(node="h2"), "not on its node's topic"),
        (message(node="\ud800"), "no valid node"),
        (message(events=[1]), "no valid time"),
        (message(time=float("nan")), "no valid time"),
        (message(time=1e30), "no valid time"),
        (message(cause="\x1b[2J"), "no valid cause"),
        (message(remote="fe80::1%\x1b[2J"), "no valid remote"),
        (message(local=7), "no valid local"),
        (message(local_port=True), "no valid local_port"),
    ],
)
def test_malformed_messages_are_refused(payload, cause):
    with pytest.raises(form.MalformedError, match=cause):
        form.decode("pecmp", TOPIC, payload)


def test_a_url_gives_user_address_and_prefix():
    broker = Broker.parse("MQTTS://n%40c@[::1]/site/a/")
    assert (str(broker), broker.user, broker.prefix) == ("mqtts://[::1]:8883", "n@c", "site/a")


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("localhost:1883", "not one for MQTT"),
        ("mqtt://", "not one for MQTT"),
        ("mqtt://localhost:99999", "bad host or port"),
        ("mqtt://a..b", "bad host or port"),
        ("mqtt://localhost/a/+", "cannot begin a topic"),
        ("mqtt://me:secret@localhost", "list of processes"),
    ],
)
def test_a_bad_url_is_explained_without_repeating_it(url, cause):
    with pytest.raises(InputError, match=cause) as caught:
        Broker.parse(url)
    assert "secret" not in str(caught.value)


def test_credentials_are_checked_at_once(tmp_path):
    file = tmp_path / "file"
    file.write_text("pass word\r\n\r\n", "utf-16")
    broker = Broker.parse("mqtt://me@localhost", file)
    assert broker.password == "pass word"
    assert "pass word" not in repr(broker)
    for arguments, cause in (
        (("mqtt://localhost", file), "without a user"),
        (("mqtt://localhost", None, file), "without TLS"),
        (("mqtts://localhost", None, file), "holds no PEM certificate"),
        (("mqtts://localhost", None, None, file), "holds no certificate with its"),
    ):
        with pytest.raises(InputError, match=cause):
            Broker.parse(*arguments)
