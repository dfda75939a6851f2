import pytest

from relayd.protocol.wire.labels import Label, Mix


@pytest.mark.parametrize("near", [0, 2047, 2048, 10**6])
def test_a_label_names_its_block_however_long_the_file(near):
    for block in (near - 20, near, near + 20):
        label = Label(Mix.DENSE, block, 2047)
        assert label.encode() < 1 << 24
        assert Label.decode(label.encode(), near) == label
