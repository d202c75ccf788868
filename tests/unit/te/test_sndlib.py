import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp.errors import InputError
from pecmp.formats import load_fabric, parse_fabric
from pecmp.formats.demands import parse_demands

NATIVE = """\
?SNDlib native format; type: network; version: 1.0
# network three

META (
  granularity = 5min
  unit = GBITPERSEC
)
NODES (
  Köln ( 6.87 50.94 )
  Ulm ( 9.99 48.40 )
  Kiel
)
LINKS (
  L1 ( Köln Ulm ) 10.00 0.00 0.00 0.00 ( 40.00 3290.00 160.00 9000.00 )
  L2 ( Ulm Kiel ) 0.00 0.00 0.00 0.00 ( 40.00 3290.00 )
)
DEMANDS (
  D1 ( Köln Kiel ) 1 2.50 UNLIMITED
  D2 ( Ulm Köln ) 4 3.00 2
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 L2 )
  )
)
"""
XML = """\
<?xml version="1.0" encoding="ISO-8859-1"?>
<!-- three nodes -->
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><granularity>5min</granularity><unit>GBITPERSEC</unit></meta>
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Köln"><coordinates><x>6.87</x><y>50.94</y></coordinates></node>
   <node id="Ulm"/><node id="Kiel"/>
  </nodes>
  <links>
   <link id="L1"><source>Köln</source><target>Ulm</target>
    <preInstalledModule><capacity>10.0</capacity><cost>0.0</cost></preInstalledModule>
    <additionalModules><addModule><capacity>40.0</capacity></addModule></additionalModules>
   </link>
   <link id="L2"><source>Ulm</source><target>Kiel</target></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Köln</source><target>Kiel</target><demandValue> 2.50 </demandValue>
  </demand>
  <demand id="D2"><source>Ulm</source><target>Köln</target>
   <routingUnit>4</routingUnit><demandValue>3.00</demandValue></demand>
 </demands>
</network>
"""
both = pytest.mark.parametrize("text", [NATIVE, XML], ids=["native", "xml"])


def read(text):
    topology = parse_fabric(text, "net", default_speed=10**9).topology
    return topology, parse_demands(text, "net", topology.nodes)


@both
def test_the_network_and_its_demands(text):
    topology, loaded = read(text)
    speeds = {(link.a, link.b): link.speed for link in topology.links}
    assert speeds == {("Köln", "Ulm"): 10**10, ("Kiel", "Ulm"): 10**9}
    assert loaded.demands == (("Köln", "Kiel", 2.5e9), ("Ulm", "Köln", 12e9))


def test_xml_in_the_encoding_that_it_declares(tmp_path):
    (path := tmp_path / "net.xml").write_bytes(XML.encode("latin-1"))
    assert "Köln" in load_fabric(path).topology.nodes


@both
def test_without_a_unit_numbers_are_megabits(text):
    _, loaded = read(text.replace("GBITPERSEC", ""))
    assert loaded.demands[0].rate == 2.5e6
    assert "Mbit/s" in loaded.notes[0]


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (NATIVE, "2.50", "-2", "net:18: '-2' is not an amount"),
        (NATIVE, "( Ulm Kiel )", "( Ulm )", "net:15: not an entry of LINKS"),
        (NATIVE, "( Ulm Kiel )", "( Ulm Kil )", "net:15: .* did you mean 'Kiel'"),
        (NATIVE, "GBIT", "GPACKET", "net:6: cannot read .* as a unit"),
        (NATIVE, "  )\n)\n", "", "net:21: .* never closed"),
        (NATIVE, "# network", "network", "net:2: 'network' is outside a section"),
        (XML, "2.50", "lots", "net:19: 'lots' is not an amount"),
        (XML, "</links>", "", "net:17: not valid XML"),
        (XML, "<meta>", "<a>" * 20, "net:4: .* nested"),
        (XML, "<!-- three nodes -->", '<!DOCTYPE n [<!ENTITY a "b">]>', "net:2: .* DTD"),
    ],
    ids=lambda value: value[:12],
)
def test_errors_name_their_line(text, old, new, message):
    with pytest.raises(InputError, match=message):
        read(text.replace(old, new))


@both
@settings(max_examples=150)
@given(at=st.integers(50, 900), length=st.integers(0, 30), noise=st.text("()<>/\n #=e19.-x"))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(text, at, length, noise):
    with contextlib.suppress(InputError):
        topology, loaded = read(text[:at] + noise + text[at + length :])
        assert all(d.src in topology.nodes and 0 < d.rate <= 1e18 for d in loaded.demands)


@both
@pytest.mark.parametrize(
    ("unit", "factor"),
    [("Mbits", 1e6), ("kbit/s", 1e3), ("MBYTEPERSEC", 8e6), ("GBYTES", 8e9 / 300)],
)
def test_other_units(text, unit, factor):
    _, loaded = read(text.replace("GBITPERSEC", unit))
    assert loaded.demands[0].rate == pytest.approx(2.5 * factor)


def test_a_network_that_lists_both_directions_has_one_cable_for_them():
    def speeds(text):
        return [link.speed for link in parse_fabric(text).topology.links]

    back = NATIVE.replace("  L2 (", "  L3 ( Ulm Köln ) 10.00 0 0 0 ( )\n  L2 (")
    assert speeds(back) == [None, 10**10]
    rare = back.replace("  L2 (", "  L4 ( Kiel Köln ) 0 0 0 0 ( )\n  L2 (")
    assert speeds(rare) == [None, None, 10**10, 10**10]
