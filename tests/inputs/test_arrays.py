import contextlib
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

import fermiq_jax as fq
from fermiq_jax.inputs.arrays import read_array

REAL = [[1.5, -0.25], [-0.25, 1000.0]]
COMPLEX = [[1.5, 0.5 - 1j], [0.5 + 1j, -2]]
CLEAN = "1.5,-0.25\n-0.25,1000\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("matrices") / "h.csv"

    def read(content, axes=2):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_array(path, axes, 64)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Énergies, µeV\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("-", "\u2212"),
        "1,5;-0,25\n-0,25;1000\n",
        "sep=;\n1,5;-0,25;\n;;\n-0,25;1000;\n",
        "1,5\t-0,25\n-0,25\t1000\n",
        '"1,5","-0,25"\n"-0,25","1000"\n',
        "  1.5   -0.25\n -0.25  1_000\n\n\n",
        "1.5D0 -2.5D-01\n-2.5d-1 1.0D+03\n",
        "Hopping matrix\n\nleft,right\n" + CLEAN,
        "# saved by numpy\n" + CLEAN,
        ",0,1\n0,1.5,-0.25\n1,-0.25,1000\n",
        "0,1\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        ",a,b\na,1.5,-0.25\nb,-0.25,1000\n",
        "[[ 1.5  -0.25]\n [-0.25 1000. ]]\n",
        "h = [1.5 -0.25; -0.25 1e3];\n",
    ],
)
def test_real_matrices_as_people_save_them(read, content):
    assert read(content).tolist() == REAL


@pytest.mark.parametrize(
    "content",
    [
        " (1.5e+00+0.0e+00j)  (5.0e-01-1.0e+00j)\n (5.0e-01+1.0e+00j)  (-2.0e+00+0.0e+00j)\n",
        "(1.5+0j),(0.5+-1j)\n(0.5+1j),(-2+0j)\n",
        "1.5,0.5-1i\n0.5+1i,-2\n",
        "   1.5000 + 0.0000i   0.5000 - 1.0000i\n   0.5000 + 1.0000i  -2.0000 + 0.0000i\n",
        " (1.5,0.0) (0.5D0, -1.0D0)\n (0.5,1.0) (-2.0,0.0)\n",
        "1,5;0,5-i\n0,5+i;-2\n",
    ],
)
def test_complex_matrices_as_programs_write_them(read, content):
    assert read(content).tolist() == COMPLEX


@pytest.mark.parametrize(
    "content",
    ["0.6\n0.8j\n", "0.6 0.8j", "real,imag\n0.6,0\n0,0.8\n", "Im;Re\n(au);(au)\n0;0,6\n0,8;0"],
)
def test_vectors(read, content):
    assert read(content, axes=1).tolist() == [0.6, 0.8j]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,2\n3\n", "line 2.*ragged"),
        ("1,nan\n3,4\n", "line 1.*not a finite number"),
        ("1,2\n3,#DIV/0!\n", "line 2"),
        ("1\t1,500\n2\t3\n", "decimals or thousands"),
        ("(0.25),1\n1,2\n", "line 1.*negative number"),
        ("1,2,3\n4,5,6\n", "square"),
        ("", "no numbers"),
        (pickle.dumps(np.eye(2)), "pickle"),
    ],
)
def test_what_is_damaged_or_ambiguous_is_named(read, content, cause):
    with pytest.raises(fq.InputError, match=cause):
        read(content)


@pytest.mark.parametrize("corner", ["about 0.5", "tbd"])
def test_a_damaged_first_entry_is_no_corner_of_labels(read, corner):
    rows = "-1.25,2,3,4\n0.5,3,5,6\n0,4,6,7\n"
    with pytest.raises(fq.InputError, match=f"line 1: '{corner}' could head labels"):
        read(f"{corner},-1.25,0.5,0\n{rows}")
    assert_close(read("k,-0.5,0.5\n-0.5,1,2\n0.5,2,3\n"), [[1, 2], [2, 3]])


def test_a_bare_imaginary_unit(read):
    assert read("0,-i\ni,0").tolist() == [[0, -1j], [1j, 0]]


def test_npy_files(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.asfortranarray(COMPLEX))
    assert_close(read_array(path, 2, 2), COMPLEX)
    with pytest.raises(fq.InputError, match="limit"):
        read_array(path, 2, 1)
    np.save(path, np.array([{}], object))
    with pytest.raises(fq.InputError, match="pickled"):
        read_array(path, 1, 2)


PIECES = [*'01239.,;\t \n-+eDij()[]"#%*', "nan", "1e999", "re", "im", "\x00", "µ"]


@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(), st.integers(1, 3))
def test_no_text_ends_in_a_traceback(read, content, axes):
    with contextlib.suppress(fq.InputError):
        found = read(content, axes)
        assert found.ndim == axes
        assert np.isfinite(found).all()


@given(st.integers(1, 4), st.integers(0, 99), st.sampled_from([",", ";", "\t", " "]), st.booleans())
def test_written_matrices_are_read_back(read, size, seed, separator, is_complex):
    a = np.random.default_rng(seed).normal(size=(size, size, 2)) @ [1, 1j if is_complex else 0]
    text = "\n".join(separator.join(map(str, row)) for row in a)
    assert (read(text.replace(".", ",") if separator == ";" and size > 1 else text) == a).all()
