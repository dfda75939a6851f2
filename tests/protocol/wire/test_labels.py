import pytest

from relayd.protocol.wire.labels import Label, Mix
from relayd.protocol.wire.symbols import Shape


@pytest.mark.parametrize("near", [0, 2047, 2048, 10**6])
def test_a_label_names_its_block_however_long_the_file(near):
    for block in (near - 20, near, near + 20):
        label = Label(Mix.DENSE, block, 2047)
        assert label.encode() < 1 << 24
        assert Label.decode(label.encode(), near) == label


@pytest.mark.parametrize(
    "shape", [Shape(1, False, 16), Shape(256, False, 128), Shape(70, True, 8), Shape(3, True, 5)]
)
def test_a_repair_label_gives_back_the_blocks_shape(shape):
    assert shape.label(127) < 1 << 24
    assert Shape.from_label(shape.label(127)) == shape
    assert sum(shape.sizes()) == shape.symbols
