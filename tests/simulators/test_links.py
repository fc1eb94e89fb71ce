import runpy

import pytest
from support import ROOT

from mosaik_digmm import InputError

EXAMPLE = ROOT / "examples" / "driven_links.py"


def test_driven_links_make_steps_late_and_cut_a_site_off():
    found = runpy.run_path(EXAMPLE)
    # Three sums cross the slow link twice each: 12 s in hour 1, and 60 s in hour 2.
    assert found["degraded"].sum().tolist() == [0, 0, 4, 0, 1, 0]
    assert found["degraded"][4].tolist() == [True, False, False, False]
    first = found["traffic"].iloc[0]
    assert (first > 0).tolist() == [True, True, True, False, False, True]
    assert first[2] < first[1] == first[5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(a, d):", "(a, c):", "which the graph does not have"),
        ("(a, d):", "(b, a):", "two Links"),
        ("sites=ends", "sites=a", "the two at its ends"),
        ("[0.05, 2,", "[-1, 2,", "Give a finite time"),
        ('"delay[s]"', '"loss"', "Give 0 to 1"),
    ],
)
def test_a_wrong_link_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        exec(EXAMPLE.read_text().replace(old, new), {})
