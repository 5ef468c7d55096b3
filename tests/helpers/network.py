"""A hospital's network on loopback: an S3 store that enforces policies, a private authority, a web proxy."""

import ipaddress
import json
import select
import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from socketserver import StreamRequestHandler, ThreadingTCPServer
from unittest import mock

import boto3
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from moto import settings
from moto.moto_api._internal import moto_api_backend
from moto.server import ThreadedMotoServer

LOOPBACK = "127.0.0.1"
EVERYTHING = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]}


class Store:
    def __init__(self, port):
        self.port, self.url, self._keys = port, f"http://{LOOPBACK}:{port}", {}
        self._keys = self.admin = self.user("admin", EVERYTHING)

    def client(self, service, credentials=None):
        keys = {name.lower(): value for name, value in (credentials or self._keys).items()}
        return boto3.client(service, endpoint_url=self.url, **keys)

    def user(self, name, policy):
        """Returns the variables that hold its credentials."""
        iam = self.client("iam")
        iam.create_user(UserName=name)
        iam.put_user_policy(UserName=name, PolicyName="cipherfill", PolicyDocument=json.dumps(policy))
        key = iam.create_access_key(UserName=name)["AccessKey"]
        return {"AWS_ACCESS_KEY_ID": key["AccessKeyId"], "AWS_SECRET_ACCESS_KEY": key["SecretAccessKey"]}


@contextmanager
def strict_store():
    """Moto, checking each request's signature, and its action and resource against the user's policies."""
    server = ThreadedMotoServer(LOOPBACK, port=0, verbose=False)
    server.start()
    try:
        store = Store(server.get_host_and_port()[1])
        with mock.patch.object(settings, "INITIAL_NO_AUTH_ACTION_COUNT", 0):
            yield store
    finally:
        server.stop()
        moto_api_backend.reset()


def _relay(client, port):
    with socket.create_connection((LOOPBACK, port)) as server, suppress(OSError):
        while ready := select.select([client, server], [], [], 60)[0]:
            for source in ready:
                if not (data := source.recv(1 << 16)):
                    return
                (server if source is client else client).sendall(data)


@contextmanager
def _serving(handle):
    handler = type("Handler", (StreamRequestHandler,), {"handle": handle, "rbufsize": 0})
    with ThreadingTCPServer((LOOPBACK, 0), handler) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


@contextmanager
def web_proxy():
    """Gives its address, and the ports that it was asked for. It tunnels to loopback only."""
    ports = []

    def handle(self):
        ports.append(port := int(self.rfile.readline().split()[1].rpartition(b":")[2]))
        while self.rfile.readline().strip():
            pass
        self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        _relay(self.request, port)

    with _serving(handle) as port:
        yield f"http://{LOOPBACK}:{port}", ports


@contextmanager
def behind_tls(port, folder):
    """Gives the port of a TLS front for a local server. Its authority's certificate is `folder`/ca.pem."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(_certify(folder))

    def handle(self):
        with suppress(OSError), context.wrap_socket(self.request, server_side=True) as client:
            _relay(client, port)

    with _serving(handle) as front:
        yield front


def _certify(folder):
    authority, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))

    def certificate(name, owner, *extensions):
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={each}") for each in (name, "authority"))
        now, day = datetime.now(UTC), timedelta(days=1)
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(issuer, subject, owner.public_key(), serial, now - day, now + day)
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(owner.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()),
            *extensions,
        ):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(authority, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    signing = x509.KeyUsage(*[False] * 5, True, True, False, False)
    (folder / "ca.pem").write_bytes(
        certificate("authority", authority, x509.BasicConstraints(True, None), signing)
    )
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(LOOPBACK))])
    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / "server.pem").write_bytes(secret + certificate("server", key, address))
    return folder / "server.pem"
