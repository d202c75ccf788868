"""A real broker. The fixture `mosquitto` runs one."""

import secrets
import socket
import subprocess
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pecmp_lab.waiting import until
from pecmp_runtime.events import Broker


class Mosquitto:
    """Demands TLS, a client certificate and a password, on a loopback address of its own."""

    def __init__(self, folder):
        self.host = ".".join(["127", *(str(1 + secrets.randbelow(254)) for _ in range(3))])
        with socket.create_server((self.host, 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"mqtts://noc@{self.host}:{self.port}/site"
        self.pem, self.password, users = (folder / name for name in ("pem", "password", "users"))
        self.pem.write_bytes(self_signed(self.host))
        self.password.write_text("sésame\n")
        subprocess.run(["mosquitto_passwd", "-c", "-b", users, "noc", "sésame"], check=True)
        self.config = folder / "mosquitto.conf"
        self.config.write_text(
            f"user root\npassword_file {users}\nlistener {self.port} {self.host}\n"
            f"cafile {self.pem}\ncertfile {self.pem}\nkeyfile {self.pem}\n"
            "require_certificate true\n"
        )
        self.broker = Broker.parse(self.url, self.password, self.pem, self.pem)
        files = {"password-file": self.password, "ca": self.pem, "cert": self.pem}
        self.arguments = [f"--mqtt={self.url}", *(f"--mqtt-{k}={v}" for k, v in files.items())]

    async def start(self):
        def listens():
            with socket.socket() as caller:
                return not caller.connect_ex((self.host, self.port))

        self.process = subprocess.Popen(["mosquitto", "-c", self.config])
        await until(listens, "Mosquitto")

    def kill(self):
        self.process.kill()
        self.process.wait()


def self_signed(host):
    key, now, day = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC), timedelta(1)
    name, pem = x509.Name.from_rfc4514_string("CN=test"), serialization.Encoding.PEM
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    names = x509.SubjectAlternativeName([x509.IPAddress(ip_address(host))])
    certificate = builder.add_extension(names, False).sign(key, hashes.SHA256())
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(pem) + secret
