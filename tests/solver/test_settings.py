import pytest

import cslsm

# The paper's table: slice-based ρ and λ, then axial-coupled ρ, λ and γ.
PAPER = """
tikhonov 0.0501 0.0198 0.0412 0.0248 0.0097
tv       0.4999 0.0673 0.0068 0.0018 0.0010
bm3d     0.7828 0.0075 0.0083 0.0001 0.0011
dncnn    0.0812 0.0008 0.0156 0.0002 0.0031
ffdnet   0.1439 0.0014 0.0403 0.0004 0.0010
drunet   0.1921 0.0018 0.0236 0.0002 0.0010
"""


@pytest.mark.parametrize("line", PAPER.strip().splitlines())
def test_the_paper_preset_has_the_papers_table(line):
    name, *numbers = line.split()
    axial = cslsm.Settings(denoiser=name, preset="paper")
    assert [*axial.replace(gamma=0).parameters[:2], *axial.parameters] == list(map(float, numbers))
    full = axial.resolved()
    assert (full.sweep, full.boundary, full.tol, full.max_iter) == (
        "sequential",
        "periodic",
        1e-3,
        100,
    )
    assert full.weights == ("published" if "net" in name or name == "dncnn" else None)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"rho": 0}, "rho = 0 .* positive"),
        ({"lam": -1}, "lam"),
        ({"gamma": float("nan")}, "finite"),
        ({"lambda": 1}, "Did you mean 'lam'"),
        ({"sweep": "zigzag"}, "red-black"),
        ({"denoiser": 3}, "name or a function"),
        ({"preset": "paper"}, "paper has no volumetric"),
    ],
)
def test_a_bad_setting_is_named(fields, message):
    with pytest.raises(cslsm.InputError, match=message):
        cslsm.Settings(**fields).resolved()
