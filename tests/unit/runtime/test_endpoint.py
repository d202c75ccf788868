from pathlib import Path

import pytest

from pecmp.errors import InputError
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.identity import Identity, Role


@pytest.mark.parametrize("address", ["unix:/run/x", "127.0.0.1:1", "[::1]:1", "LocalHost:1"])
def test_this_machine_needs_no_tls(address):
    assert Endpoint(address).credentials_file() is None


@pytest.mark.parametrize("address", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "localhost.example:1"])
def test_any_other_address_needs_tls_or_consent(address):
    with pytest.raises(InputError, match="needs mutual TLS"):
        Endpoint(address)
    assert Endpoint(address, insecure=True).target == Endpoint(address, Path("certs")).target


@pytest.mark.parametrize(
    "address",
    ["", "7460", "::1:7460", "localhost:70000", "http://localhost:1", "unix:", "unix:" + "x" * 108],
)
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match=r"is not (an address|a socket path)"):
        Endpoint(address)


def test_a_list_is_split_only_before_an_address_and_each_is_checked():
    listed = ["unix:/run/a,b", "[::1]:1", "localhost:2", "unix:/run/c"]
    assert Endpoint(", ".join([*listed, "[::1]:1"])).addresses == listed
    with pytest.raises(InputError, match=r"192\.0\.2\.1:1 is not a loopback address"):
        Endpoint("127.0.0.1:1,192.0.2.1:1")
    for address in ("localhost,localhost:1", "localhost:1,", "localhost:1,,localhost:2", "a,b:1,c"):
        with pytest.raises(InputError, match="is not an address"):
            Endpoint(address)


def test_any_name_survives_in_an_identity():
    identity = Identity(Role.AGENT, "rack/1 hôte%20")
    assert Identity.from_uri(identity.uri) == identity
    assert "/" not in identity.file_name
    assert Identity.from_uri("pecmp://root/x") is None
