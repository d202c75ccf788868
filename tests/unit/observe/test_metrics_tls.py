import socket
import ssl
from urllib.parse import urlsplit

import pytest
from prometheus_client import CollectorRegistry, Gauge

from pecmp.errors import InputError, PecmpError
from pecmp_controller.certs import Service
from pecmp_lab.observing.metrics import fetch
from pecmp_runtime.daemon import serve_metrics, tls_context
from tests.support import pecmp


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")
    pecmp("certs", folder, "--service", "127.0.0.1", "--service", "prometheus")
    return folder


@pytest.fixture
def url(certs):
    registry = CollectorRegistry()
    Gauge("answer", "A number.", registry=registry).set(42)
    with serve_metrics(registry, "127.0.0.1:0", certs / "service-127.0.0.1.pem") as url:
        yield url


def test_a_client_with_a_certificate_reads_even_while_another_stalls(certs, url):
    client = tls_context(certs / "service-prometheus.pem", ssl.Purpose.SERVER_AUTH)
    with socket.create_connection(("127.0.0.1", urlsplit(url).port)):
        assert "answer 42" in fetch(url, 30, client)


def test_a_client_without_one_does_not(certs, url):
    # Whether the alert or the reset comes first is up to the kernel.
    with pytest.raises(PecmpError, match=r"certificate required|reset|EOF|Broken pipe|closed"):
        fetch(url, tls=ssl.create_default_context(cafile=certs / "ca.pem"))


def test_a_file_that_is_no_certificate_is_explained(certs):
    with pytest.raises(InputError, match="holds no PEM certificate"):
        serve_metrics(CollectorRegistry(), "127.0.0.1:0", certs / "ca.key").__enter__()


@pytest.mark.parametrize("name", ["", "../x", "a b", "Controller.pecmp.invalid"])
def test_a_service_needs_a_host_name_of_its_own(name):
    with pytest.raises(InputError, match="cannot name a service"):
        Service(name)
