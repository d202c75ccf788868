import contextlib
import csv
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp import te
from pecmp.errors import InputError
from pecmp.formats import demands, parse_fabric, sndlib
from pecmp.formats.demands import demands_csv, parse_demands
from tests.unit.te.support import G, fabric, ring_with_chords

NODES = ["a", "b", "Zürich, ZH"]
EXPECTED = (("a", "b", 1.5e9), ("b", "Zürich, ZH", 2e6))
LONG = 'src,dst,demand\na,b,1.5G\nb,"Zürich, ZH",2000000\n'
SQUARE = ',a,b,"Zürich, ZH"\na,,1.5G,0\nb,0,-,2M\n'


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        SQUARE,
        LONG.partition("\n")[2],
        'From A to B,,\n\n# x\nSRC, Dst ,Demand\n A ,b,1.5 Gbit/s\n,,\nb,"zürich, zh",2e6',
        "To;From;Mbps\nb;a;1500\nZürich, ZH;b;2\n",
        "timestamp;src;dst;kbps;hops\n1;a;b;1500000;2\n2;b;Zürich, ZH;2000;1\n",
        "src;dst;peak;unit\na;b;1,5;Gbps\nb;Zürich, ZH;2;Mbps\n",
        '# from source to destination in Mbps\na b 1500\nb "Zürich, ZH" 2\n',
        "peak;dst;src\n1.5G;b;a\n2M;Zürich, ZH;b\n",
        "receiver;sender;rate (megabits/s)\nb;a;1500\nZürich, ZH;b;2\n",
        "src;dst;demand_mb\na;b;1500\nb;Zürich, ZH;2\n",
        "Src;Dst;DemandMbps\na;b;1500\nb;Zürich, ZH;2\n",
        "src;dst;peak_MBytes_per_sec\na;b;187,5\nb;Zürich, ZH;0,25\n",
        "src;dst;demand;demand_unit\na;b;1,5;Gbps\nb;Zürich, ZH;2000;kbit/s\n",
        "src;dst;demand (busy hour)\na;b;1,5G\nb;Zürich, ZH;2M\n",
        "time;src;dst;demand\n10:00;a;b;1,5G\n10:05;b;Zürich, ZH;2M\n",
        "sep=;\nsrc;dst;demand\na;b;1,5G\nb;Zürich, ZH;2.000.000\n",
        "Demand\tTo\tFrom\tremark\n1,50E+09\tb\ta\tx\n2 000 000\tZürich, ZH\tb\n",
        'src,dst,demand\na,b,"1,500,000,000.00"\nb,"Zürich, ZH","2,000k"\nTotal,,9\n',
        'source,target,demand (Gbit/s)\na,b,1.500\nb,"Zürich, ZH",2M\n',
        ',src,dst,demand_mbps\n0,a,b,1500\n1,b,"Zürich, ZH",2\n',
        'a b 1.5G\nb  "Zürich, ZH"  2M\n',
        "In Mbps\n;from\\to;b;Zürich, ZH;Total\n;a;1500;;1500\n;b;;2,0;2\n;Total;1500;2;1502",
    ],
)
def test_spellings_of_one_matrix_read_alike(text):
    assert parse_demands(text, "d.csv", NODES).demands == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows(tmp_path, encoding):
    (path := tmp_path / "d.csv").write_bytes(SQUARE.replace("\n", "\r\n").encode(encoding))
    assert te.read_demands(path, NODES).demands == EXPECTED


def test_numbers_as_names_do_not_confuse_the_two_shapes():
    for text in ("1,2,2\n2,1,1\n", ",1,2\n1,0,2\n2,1,0\n", "node,1,2\n1,0,2\n2,1,0\n"):
        loaded = parse_demands(text, "d.csv", ["1", "2"])
        assert loaded.demands == (("1", "2", 2), ("2", "1", 1))
        assert loaded.notes == ("every demand is below 1 kbit/s: bare numbers are bit/s",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "d.csv:1: found neither"),
        ("src,dst\na,b\n", "d.csv:1: found neither"),
        ("src,dst,avg_mbps,peak_mbps\na,b,4,9\n", "d.csv:1: any of 'avg_mbps', 'peak_mbps' may"),
        ("2024-01-01,a,b,4G\n2024-01-02,a,b,4G\n", "d.csv:1: found neither"),
        ("tm,src,dst,Mbps\n0,a,b,4\n1,a,b,5\n", "d.csv:3: this is a time series"),
        ("src,dst,demand\n", "no demand above zero"),
        ("src,dst,demand\na,bb,1G\n", "d.csv:2: the fabric has no node 'bb'; did you mean 'b'"),
        ("src,dst,demand\na,b,-1G\n", "d.csv:2: '-1G' is not a rate"),
        ("src,dst,demand\na,b,nan\n", "d.csv:2: 'nan' is not a rate"),
        ("src,dst,demand\na,b,\n", "d.csv:2: '' is not a rate"),
        ("src,dst,demand\na,b,10GB\n", "d.csv:2: .* may mean bytes"),
        ("src,dst,demand (MB/s)\na,b,10\n", "d.csv:1: .* means bytes"),
        ("src,dst,demand_mbs\na,b,10\n", "d.csv:1: cannot read 'mbs' as a unit"),
        ("src,dst,pps\na,b,10k\n", "d.csv:1: cannot read 'pps' as a unit"),
        ("src,dst,demand [Gbit/h]\na,b,10\n", "d.csv:1: cannot read 'Gbit/h'"),
        ("src,dst,demand (100 Mbps)\na,b,10\n", "d.csv:1: cannot read '100 Mbps'"),
        ("src,dst,demand (Мбит/с)\na,b,10\n", "d.csv:1: cannot read"),
        ("In Mibit/s\n,a,b\na,0,10\n", "d.csv:1: cannot read 'Mibit/s'"),
        ("src,dst,demand,unit\na,b,10,furlongs\n", "d.csv:2: cannot read 'furlongs'"),
        ("src,dst,demand,unit\na,b,10,G\nb,a,10,\n", "d.csv:3: '10' has no unit"),
        ("step,src,dst,demand\n1,a,b,5G\n2,a,b,5G\n", "d.csv:3: this is a time series: line 2"),
        ("src,dst,demand,at\na,b,5G,0:00\na,b,5G,0:05\n", "d.csv:3: this is a time series"),
        (",a,b\na,0,1G\n,a,b\na,0,2G\n", "d.csv:4: this is a time series"),
        ("src,dst,demand\na,b,1e30\n", "d.csv:2: a demand is above"),
        ("src,dst,demand\na,b,1,000\n", "d.csv:2: the row has 4 cells, not 3"),
        ('src,dst,demand\na,b,"1,500G"\n', "d.csv:2: .* decimal mark or a thousands separator"),
        ("src;dst;demand\na;b;1.500G\n", "d.csv:2: .* decimal mark or a thousands separator"),
        ("src,dst,demand,rate\na,b,1,2\n", "d.csv:1: .* mean the same"),
        ("x,y,1G\na,b,1G\n", "d.csv:1: this row comes before"),
        (",a,c\na,0,1G\n", "d.csv:1: the fabric has no node 'c'"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_demands(text, "d.csv", NODES)


def test_all_problems_come_at_once_and_an_unknown_name_only_once():
    with pytest.raises(InputError) as caught:
        parse_demands("src,dst,demand\nx,b,1\na,b,lots\nx,a,1\n", "d.csv", NODES)
    assert [problem.line for problem in caught.value.problems] == [2, 3]


names = st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=6)


@given(st.lists(st.tuples(names, names, st.floats(1e-3, 1e18)), min_size=1, max_size=5))
def test_what_is_written_reads_back(rows):
    wanted = tuple(te.Demand(*row) for row in rows)
    nodes = {name for row in rows for name in row[:2]}
    assert parse_demands(demands_csv(wanted), "d.csv", nodes).demands == wanted


@settings(max_examples=300)
@given(st.sampled_from([LONG, SQUARE]), st.integers(0, 60), st.integers(0, 9), st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(text, at, length, data):
    noise = data.draw(st.text(',;."\t\n #-+e019GBab', max_size=9) | st.text(max_size=3))
    with contextlib.suppress(InputError):
        loaded = parse_demands(text[:at] + noise + text[at + length :], "d.csv", NODES)
        assert all({src, dst} <= {*NODES} and 0 < rate <= 1e18 for src, dst, rate in loaded.demands)


@pytest.mark.parametrize("model", te.TrafficModel)
def test_generated_demands_make_the_load_asked_for(model):
    topology = fabric([("a", "b", 10), ("b", "c", 30)], isolated=["z"])
    wanted = te.generate_demands(topology, model, load=0.5, seed=3)
    used = sum(rate * (1 if "b" in (src, dst) else 2) for src, dst, rate in wanted)
    assert used == pytest.approx(0.5 * 80 * G)
    assert len(wanted) == 6
    assert wanted == te.generate_demands(topology, model, load=0.5, seed=3)


def test_the_models_have_their_shapes():
    def rates(topology, model):
        return {(src, dst): rate for src, dst, rate in te.generate_demands(topology, model)}

    line = fabric([("a", "b", 10), ("b", "c", 30), ("c", "d", 30)])
    gravity, poisson = rates(line, "gravity"), rates(line, "poisson")
    sent = {node: sum(r for (src, _), r in gravity.items() if src == node) for node in "ab"}
    assert sent["b"] == pytest.approx(4 * sent["a"])
    assert gravity["a", "c"] == pytest.approx(2 * gravity["a", "d"])
    assert poisson["a", "b"] > poisson["a", "c"] > poisson["a", "d"]
    # Seeded; another seed would fail about once in 5,000.
    bimodal = rates(ring_with_chords(30), "bimodal").values()
    assert 0.15 < sum(rate > max(bimodal) / 4 for rate in bimodal) / len(bimodal) < 0.25


def test_generators_join_the_switches_that_have_hosts():
    topology = fabric([("h1", "a", None), ("a", "b", 1), ("b", "c", 1), ("h2", "c", None)])
    assert [d[:2] for d in te.generate_demands(topology, "uniform")] == [("a", "c"), ("c", "a")]


@pytest.mark.parametrize(("name", "value"), [("load", 0), ("seed", -1)])
def test_a_model_names_the_one_setting_that_is_wrong(name, value):
    topology = parse_fabric("clos: {speed: 1G}").topology
    with pytest.raises(InputError, match=f"^{name} is {value}; "):
        te.generate_demands(topology, "uniform", **{name: value})


def test_a_header_that_leaves_doubt_is_refused_or_noted():
    with pytest.raises(InputError, match="puts the sources across; transpose"):
        parse_demands("dst\\src,a,b\na,,1G\n", nodes=NODES, file="d.csv")
    notes = parse_demands("src,dst,cost\na,b,5G\n", nodes=NODES, file="d.csv").notes
    assert notes == ("took the column 'cost' as the demand",)


def test_classes_of_one_pair_are_no_time_series():
    text = "class,src,dst,demand\nvoice,a,b,1G\nbulk,a,b,2G\n"
    assert [d.rate for d in parse_demands(text, "d.csv", NODES).demands] == [G, 2 * G]


def test_no_name_becomes_a_formula():
    nodes = ["=1+1", "'=1+1", "+x", "-x", "@x", "a;=1", "'a"]
    wanted = tuple(te.Demand(name, "'a", G) for name in nodes)
    text = demands_csv(wanted)
    for delimiter in ",;":
        cells = [cell for row in csv.reader(text.split(), delimiter=delimiter) for cell in row]
        assert [cell for cell in cells if cell[0] in "=+-@"] == []
    assert parse_demands(text, "d.csv", nodes).demands == wanted


@pytest.mark.parametrize(
    "text",
    [
        "src,dst,demand\n" + "a,b,1G\n" * 20_001,
        "NODES (\n)\nDEMANDS (\n" + "D ( a b ) 1 1 1\n" * 20_001 + ")",
    ],
    ids=["csv", "sndlib"],
)
def test_too_many_demands_are_refused_before_they_are_stored(text, monkeypatch):
    monkeypatch.setattr(demands, "MAX_DEMANDS", 20_000)
    monkeypatch.setattr(sndlib, "MAX_DEMANDS", 20_000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="over 20,000 demands"):
            parse_demands(text, "d.csv", NODES)
        assert tracemalloc.get_traced_memory()[1] < 3 * len(text)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("src,dst,demand\n# Mbps\na,b,4000\n", 4e9),
        ("src,dst,demand\na,b,4000\n# all values in Mbit/s\n", 4e9),
        ("src,dst,demand,scale\na,b,4000,Mbps\n", 4e9),
        ("Q3 2025 Mbps\nsrc,dst,demand\na,b,4000\n", 4e9),
        ("Links of 10 Gbps\nsrc,dst,demand (Mbps)\na,b,4000\n", 4e9),
        ("src,dst,demand\na,b,4000\n# upgraded to 10 Gbps\n", 4000),
    ],
)
def test_a_unit_counts_wherever_it_is_stated(text, rate):
    assert parse_demands(text, "d.csv", "ab").demands == (("a", "b", rate),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Links of 10 Gbps\nsrc,dst,demand\na,b,4000\n", "d.csv:1: '10 Gbps' may or may not"),
        ("Unit: furlongs\nsrc,dst,demand\na,b,4000\n", "d.csv:1: cannot read 'furlongs'"),
        ("src,dst,demand,x\na,b,4000,pps\n", "d.csv:2: cannot read 'pps'"),
        (",a,b\na,,5G\nb,1G,\n\na,,6G\nb,2G,\n", "d.csv:5: this is a time series"),
        ("hours,src,dst,demand\n1,a,b,5G\n2,a,b,5G\n", "time series"),
        ("at,src,dst,demand\n1700000000,a,b,5G\n1700000300,a,b,5G\n", "time series"),
        ("src,dst,demand\n# 08:00\na,b,5G\n# 09:00\na,b,5G\n", "time series"),
    ],
)
def test_doubtful_units_and_unlabelled_series_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_demands(text, "d.csv", "ab")
