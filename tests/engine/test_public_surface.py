"""Nothing that users may rely on goes away or changes, and nothing joins it by accident."""

from pathlib import Path

from tests.public_surface import surface

RECORDED = set((Path(__file__).parents[1] / "fixtures" / "public-surface.txt").read_text().splitlines())


def test_every_recorded_name_argument_and_flag_still_exists():
    assert not RECORDED - surface()


def test_every_addition_is_recorded():
    assert not surface() - RECORDED
