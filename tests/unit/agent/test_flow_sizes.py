import random
from statistics import fmean

import pytest

from pecmp.errors import InputError
from pecmp_lab.workloads.flow_sizes import parse_flow_sizes, read_flow_sizes
from tests.support import shared


@pytest.mark.parametrize(
    "text",
    [
        "100,0\n1500,0.25\n20000,1\n",
        "100 0\n1500 25\n2e4 100",
        "# web\nsize (bytes)\tCDF\n100\t0%\n1500\t25 %\n\n20000\t100%\n",
        '"size";"share"\n100;0\n1500;0,25\n20000;1\n;\n',
        "7850.5\n100 0\n1500 0.25\n20000 1\n",
        "100 1 0\n1500 2 0.25\n20000 3 1\n",
        "100, 0,\n1500, .25,\n20000, 1.0,\n",
    ],
)
def test_every_usual_form_reads_alike(text):
    assert parse_flow_sizes(text, "f").points == ((100, 0), (1500, 0.25), (20000, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "f: holds no flow sizes"),
        ("1,0\n2,0.5\n", "f:2: the last share is 0.5, neither 1 nor 100"),
        ("1,0.5\n2,0.4\n3,1\n", "f:2: the size or the share is below that of line 1"),
        ("1,0\n2,nan\n3,1\n", "f:2: 'nan' is not a plain number"),
        ("1 0\n2 1 1\n", "f:2: the line has 3 values"),
        ("5\n6\n7 1\n", "f:2: the line has 1 value,"),
        ("1,000,0.5\n2,000,1\n", "f:1: the size 1,000 may have a thousands separator"),
        ("SizeKB,cdf\n1,1\n", "f:1: the sizes seem to be in KB"),
        ("1;0\n1.500;1\n", "f:2: the size 1.500 may have a thousands separator"),
        ("size_kb,cdf\n1,1\n", "f:1: the sizes seem to be in kb"),
        ("1,0\n1e999,1\n", "f:2: 1e999 is not a size"),
    ],
)
def test_a_bad_file_is_refused_with_line_and_cause(text, message):
    with pytest.raises(InputError) as refusal:
        parse_flow_sizes(text, "f")
    assert message in str(refusal.value)


def test_three_columns_bring_a_note_about_packets(tmp_path, caplog):
    (path := tmp_path / "f").write_text("1 1 0\n10 1 1\n")
    read_flow_sizes(path)
    assert "usually packets" in caplog.text


def test_sizes_are_interpolated():
    sizes = parse_flow_sizes("100,0.5\n300,1\n", "f")
    assert [sizes.quantile(share) for share in (0, 0.5, 0.75, 1)] == [100, 100, 200, 300]
    assert sizes.mean == 150


@pytest.mark.parametrize(
    ("name", "points", "largest"),
    [
        ("MsftWebSearch.txt", 12, 30_000_000),
        ("FbHadoop.txt", 20, 10_000_000),
        ("websearch.csv", 16, 28_589_215),
        ("datamining.csv", 17, 1_000_000_000),
        ("FB_Hadoop_Inter_Rack_FlowCDF.csv", 17, 223_092_956),
    ],
)
def test_published_distributions(name, points, largest):
    sizes = read_flow_sizes(shared(f"data/cdf/{name}"))
    assert (len(sizes.points), sizes.quantile(1)) == (points, largest)
    assert fmean(sizes.sample(10_000, random.Random(1))) == pytest.approx(sizes.mean, rel=0.01)
