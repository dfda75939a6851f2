"""The ciphers in C, against the cryptography package."""

import os
import platform
import random
import subprocess
import sys

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from relayd.native.packets import Opener, Sealer
from tests.native.test_packets import AES, CHACHA, KEY, PREFIX, sealed
from tests.tools_needed import require


@pytest.mark.parametrize(("cipher", "algorithm"), [(AES, AESGCM), (CHACHA, ChaCha20Poly1305)])
def test_a_keyed_body_is_encrypted_with_the_session_and_sequence_as_nonce(cipher, algorithm):
    theirs = algorithm(HKDF(SHA256(), 32, salt=None, info=b"info").derive(KEY))
    for size in (*range(70), 1400, 9000):
        body, number = b"\x09" + random.Random(size).randbytes(size), size.to_bytes(4)
        datagram = sealed(body, size, cipher)
        assert datagram == PREFIX + number + theirs.encrypt(b"session!" + number, body, None)
        assert Opener().open([datagram], cipher) == ([], [body], [], 0, 0)


def test_a_new_key_takes_the_numbering_over():
    sealer, out = Sealer(PREFIX, 7, 0, AES), []
    sealer.message(b"x", out)
    sealer.rekey(PREFIX[0], CHACHA)
    sealer.message(b"x", out)
    assert out == [sealed(b"x", 7, AES), sealed(b"x", 8, CHACHA)]


def test_a_library_that_refuses_the_cipher_is_an_error_and_not_a_wrong_key(tmp_path):
    config = tmp_path / "openssl.cnf"  # it loads only the provider that has no algorithms
    config.write_text("openssl_conf = init\n[init]\nproviders = all\n[all]\nnull = on\n[on]\nactivate = 1\n")
    trial = "from relayd.native.packets import Cipher; Cipher(bytes(32), b'info', False)"
    environment = os.environ | {"OPENSSL_CONF": str(config)}
    done = subprocess.run([sys.executable, "-c", trial], env=environment, capture_output=True, check=False)
    assert b"OSError: OpenSSL refuses the cipher" in done.stderr


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it emulates older x86 CPUs")
@pytest.mark.parametrize(("cpu", "has_aes"), [("Nehalem", b"False"), ("Westmere", b"True")])
def test_a_cpu_without_aes_instructions_is_recognised(cpu, has_aes):
    require("qemu-x86_64")
    trial = "from relayd.native.packets import HAS_AES; print(HAS_AES)"
    assert (
        subprocess.check_output(["qemu-x86_64", "-cpu", cpu, sys.executable, "-c", trial]).strip() == has_aes
    )
