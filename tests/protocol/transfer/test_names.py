import pytest

from relayd.protocol.transfer.names import plain_name


@pytest.mark.parametrize(
    ("sent", "stored"),
    [
        (b"../../etc/passwd", ".._.._etc_passwd"),
        (b"/absolute", "_absolute"),
        (b"..", "__"),
        (b"", "_"),
        (b"a\x00b\nc\x1b[2J\x9b", "a_b_c_[2J_"),
        ("exe.\u202etxt".encode(), "exe._txt"),
        ("résumé 2 \U0001f4e1.pdf".encode(), "résumé 2 \U0001f4e1.pdf"),
    ],
)
def test_a_name_from_the_network_stays_plain(sent, stored):
    assert plain_name(sent) == stored
