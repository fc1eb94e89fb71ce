import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.named_columns import read_named_columns
from mosaik_digmm.reader.tables import read_edges, read_sites, read_text

SITES = {"007": 1200.5, "NA": 3.0}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text(save, encoding, end):
    content = 'name = "Rødby"\nlead = 24\n'
    assert read_text(save(content.replace("\n", end), encoding=encoding)) == content


def test_text_that_is_not_western_needs_its_code_page(save):
    path = save("Kuťany a Dúbrava\n", encoding="cp1250")
    with pytest.raises(InputError, match="--encoding"):
        read_text(path)
    assert read_text(path, "cp1250") == "Kuťany a Dúbrava\n"


@pytest.mark.parametrize(
    "content",
    [
        "site,capacity_mw\n007,1200.5\nNA,3\n",
        "Our sites\n\n Rating (MW) ;Owner;Site;\n1.200,5;x;007;\n;;;\n3;y;NA;\n1.203,5;;Total;\n",
        "name\tcapacity_kw\n007\t1200500\nNA\t3000",
        "site,capacity\n,kW\n007,1200500\nNA,3000\n",
        "site,capacity_mw\n(text),(MW)\n007,1200.5\nNA,3\n",
        '[{"site": "007", "rating_mw": 1200.5}, {"site": "NA", "rating_mw": 3}]',
    ],
)
def test_site_tables(save, content):
    assert read_sites(save(content)).rating_mw.to_dict() == SITES


def test_bus_and_region(save):
    sites = read_sites(save("site,capacity_mw,Bus,Region\n1,2,34.0,coast\n2,3,44,Coast\n"))
    assert sites.to_dict("index") == {
        "1": {"rating_mw": 2, "bus": 34, "region": "coast"},
        "2": {"rating_mw": 3, "bus": 44, "region": "coast"},
    }
    assert sites["bus"].dtype.kind == "i"
    pd.testing.assert_frame_equal(read_sites(sites), sites)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,capacity_mw\na,1\nb,2\na,3\n", "line 4.*'a' is no new name"),
        ("site,capacity_mw\na,-1\n", "line 2, column 'capacity_mw': '-1'"),
        ("site,capacity_mw\na,12,5\n", "line 2.*with a point"),
        ("site,capacity_mw\n,1\n", "line 2, column 'site': '' is no name"),
        ("site,capacity_mw\na,-\nb,1\n", "line 2, column 'capacity_mw': '-'"),
        ("site,capacity_mw,rating_kw\na,1,2\n", "ratings in 'capacity_mw', 'rating_kw'"),
        ("site,capacity_mwh\na,1\n", "in MWh"),
        ("site,capacity_mw,region\na,1,x\nb,1,\n", "line 3, column 'region'"),
        ("site,capacity_mw,bus\na,1,2.5\n", "line 2, column 'bus': '2.5'"),
        ("site,size\na,1\n", "capacity_mw.*'site', 'size'"),
        ("site,capacity_mw\n", "no data rows"),
    ],
)
def test_bad_site_tables(save, content, message):
    with pytest.raises(InputError, match=message):
        read_sites(save(content))


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", ", "])
@pytest.mark.parametrize(
    "header", ["", "from,to\n", "site_a,site_b\n", "# a ring\nSource,Target\n"]
)
def test_edges(save, header, separator):
    path = save((header + "007,NA\n\nNA,1.50\n").replace(",", separator), encoding="utf-16")
    assert read_edges(path) == [("007", "NA"), ("NA", "1.50")]


def test_sites_named_like_a_header_stay(save):
    assert read_edges(save("a,b\nb,c\n")) == [("a", "b"), ("b", "c")]
    assert read_edges(save("mp1,mp2\nmp3,mp4\n")) == [("mp1", "mp2"), ("mp3", "mp4")]
    assert read_edges(save("a,b\nc,d\n")) == [("a", "b"), ("c", "d")]
    assert read_edges(save("a,b\n1,2\n")) == [("1", "2")]


def test_edges_with_other_columns(save):
    assert read_edges(save("km,to,from\n3,b,a\n")) == [("a", "b")]
    assert read_edges(save("one,other\n1,2\n")) == [("1", "2")]
    with pytest.raises(InputError, match="3 filled columns"):
        read_edges(save("a,b,c\nb,c,d\n"))
    with pytest.raises(InputError, match="line 2"):
        read_edges(save("a,b\nc,\n"))


def test_a_last_site_whose_owner_is_total_stays(save):
    rows = "owner,site,capacity_mw\nEDF,a,1\nTotal,b,2\n"
    for content in (rows, rows + "Total,,3\n"):
        assert list(read_sites(save(content)).index) == ["a", "b"]


def test_a_bar_in_a_name_is_no_separator(save):
    sites = read_sites(save("site,capacity_mw\nBZN|A,1\nBZN|B,2\n"))
    assert list(sites.index) == [
        "BZN|A",
        "BZN|B",
    ]


def plants(source):
    return read_named_columns(source, ["plant", "up_mw"], ["energy_mwh", "mode"], content="plants")


def test_named_columns(save):
    found = plants(save("Our plants\nUp (MW);Plant;energy_mwh;mode;note\n1,5;a;;;\n2;b;4;;\n"))
    assert found.texts("plant") == ["a", "b"]
    assert found.numbers("up_mw").tolist() == [1.5, 2]
    np.testing.assert_array_equal(found.numbers("energy_mwh", may_be_missing=True), [np.nan, 4])
    assert found.choices("mode", {"": 0, "fast": 1}, "is no mode.") == [0, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("plant,up_mw,energy_kwh\na,1,2\n", "Rename or delete 'energy_kwh'"),
        ("plant,up_mw,Up MW\na,1,2\n", "only one column 'up_mw'"),
        ("plant,mode\na,fast\n", "needs the columns plant, up_mw"),
        ("plant,up_mw\na,1,5\n", "line 2.*without a name"),
        ("plant,up_mw\na,1\nb,\n", "line 3, column 'up_mw'"),
    ],
)
def test_bad_named_columns(save, content, message):
    with pytest.raises(InputError, match=message):
        plants(save(content)).numbers("up_mw")
