"""The engine's sealing and opening of packets, against the cryptography package."""

import math
import os
import platform
import random
import subprocess
import sys

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from tests.native.engines import KEYS, LINK, SESSION, drops, events, new_engine, sealed, transmit
from tests.tools_needed import require

every_cipher = pytest.mark.parametrize("cipher", [AESGCM, ChaCha20Poly1305])
PING, MESSAGE, WINDOW = b"\1", b"\3", 8192


@every_cipher
def test_frames_are_encrypted_with_the_packets_number_as_nonce_and_its_header_vouched_for(cipher):
    near, far = (new_engine(is_near, cipher is not AESGCM) for is_near in (True, False))
    for size in range(70):
        message = random.Random(size).randbytes(size)
        near.send_message(LINK, message)
        packets = transmit(near)
        assert packets == [sealed(MESSAGE + bytes([size]) + message, size, cipher)]
        far.receive(0, b"", packets, 0)
        assert events(far, "message") == [(LINK, message)]
    near.ping(LINK, 9000)
    assert transmit(near) == [sealed(PING.ljust(9000 - 7 - 16, b"\0"), 70, cipher)]


@every_cipher
def test_a_changed_or_cut_packet_fails_and_leaves_no_trace(cipher):
    far, packet = new_engine(False, cipher is not AESGCM), sealed(PING, 0, cipher)
    changed = [packet[:at] + bytes([packet[at] ^ 1]) + packet[at + 1 :] for at in range(len(packet))]
    far.receive(0, b"", [*changed, packet[:-1], b"", packet + b"x", packet.ljust(9001)], 0)
    assert drops(far) == {"unproven": 3, "damaged": len(packet) - 2, "short": 2, "too_big": 1}
    assert far.deadline() == math.inf
    far.receive(0, b"", [packet, packet], 0)
    assert (far.link_counts(LINK)["received_packets"], drops(far)) == (1, {"replayed": 1})


def test_a_new_session_takes_the_numbering_over():
    near = new_engine(True)
    near.ping(LINK, 0)
    first = transmit(near)
    near.add_session(LINK, SESSION + 1, SESSION, KEYS[1], b"c" * 32, True, True)
    near.ping(LINK, 0)
    assert first + transmit(near) == [sealed(PING, 0), sealed(PING, 1, ChaCha20Poly1305, b"c" * 32)]


@pytest.mark.parametrize("seed", range(4))
def test_repeats_are_told_from_new_packets_as_by_a_model_that_remembers_everything(seed):
    rng, far = random.Random(seed), new_engine(False)
    number, highest, accepted = -1, -1, set()
    edges = *(sign * WINDOW + step for sign in (1, -1) for step in (-1, 0, 1)), 2**22
    for _ in range(5000):
        is_new = number not in accepted and number > max(highest - WINDOW, -1)
        far.receive(0, b"", [sealed(PING, number)], 0)
        assert drops(far) == ({} if is_new else {"replayed": 1}), number
        if is_new:
            accepted.add(number)
            highest = max(highest, number)
        usual = 1, 1, 1, 2, 9, 0, -1, -4, rng.randrange(-300, 300), -rng.randrange(WINDOW)
        number = highest + rng.choice(edges if rng.random() < 0.005 else usual)
    assert highest > 2 * WINDOW


def test_a_library_that_refuses_the_cipher_is_an_error_and_not_a_wrong_key(tmp_path):
    config = tmp_path / "openssl.cnf"  # it loads only the provider that has no algorithms
    config.write_text("openssl_conf = init\n[init]\nproviders = all\n[all]\nnull = on\n[on]\nactivate = 1\n")
    trial = "from relayd.native.engine import check_cipher; check_cipher(False)"
    environment = os.environ | {"OPENSSL_CONF": str(config)}
    done = subprocess.run([sys.executable, "-c", trial], env=environment, capture_output=True, check=False)
    assert b"OSError: OpenSSL refuses the cipher" in done.stderr


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it emulates older x86 CPUs")
@pytest.mark.parametrize(("cpu", "has_aes"), [("Nehalem", b"False"), ("Westmere", b"True")])
def test_a_cpu_without_aes_instructions_is_recognised(cpu, has_aes):
    require("qemu-x86_64")
    trial = "from relayd.native.engine import HAS_AES; print(HAS_AES)"
    assert (
        subprocess.check_output(["qemu-x86_64", "-cpu", cpu, sys.executable, "-c", trial]).strip() == has_aes
    )
