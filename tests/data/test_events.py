import numpy as np
import pytest

from raincast import RaincastError
from raincast.tables.event_table import Event, read_events

EXPECTED = [Event("Köln", np.datetime64("2016-05-23T14:00"), np.datetime64("2016-06-02T02:30"))]


def events(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "events.csv").write_bytes(text.encode(encoding))
    return read_events(tmp_path / "events.csv", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_encodings_separators_and_clutter(tmp_path, encoding, separator):
    text = "My storms\r\n\r\n END ,Name,Note,start\r\n"
    text += "2016-06-02 2:30, Köln ,,2016-05-23 14:00\r\n,,,\r\n"
    assert events(tmp_path, text.replace(",", separator), encoding) == EXPECTED


@pytest.mark.parametrize(
    "dates",
    [
        "23.05.2016 14:00;02.06.2016 02:30",
        "23/05/16 14:00;2/6/16 2:30",
        "5/23/2016 2:00 PM;6/2/2016 2:30 AM",
        "2016/05/23 14:00:00;2016/06/02 02:30:00",
        "2016-05-23T16:00+02:00;2016-06-02T02:30Z",
        "2016-05-23 16:00 UTC+2;2016-06-02 04:30 CEST",
        "23 Mai 2016 14:00;June 2, 2016 2:30",
        "201605231400;201606020230",
        "42513,5833333;42523.1041667",
    ],
)
def test_date_spellings(tmp_path, dates):
    assert events(tmp_path, f"name;start;end\nKöln;{dates}") == EXPECTED


def test_ambiguous_day_and_month_ask_for_the_setting(tmp_path):
    text = "name,start,end\na,03/04/2020,05/04/2020"
    with pytest.raises(RaincastError, match=r"line 2.*03/04/2020.*day_first"):
        events(tmp_path, text)
    (event,) = events(tmp_path, text, day_first=True)
    assert (str(event.start), str(event.end)) == ("2020-04-03T00:00:00", "2020-04-05T23:59:59")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,2020-01-02,2020-01-01", "before the start"),
        ("a,14:00,2020-01-01", "not a date"),
        ("a,2020-01-01", "not a date"),
        ("a,13/01/2020,01/14/2020", "mixes day-first"),
        ("a,2020-01-01,2020-01-02\na,2020-01-03,2020-01-04", "is taken"),
        ("", "no events"),
    ],
)
def test_bad_rows_are_named(tmp_path, rows, message):
    with pytest.raises(RaincastError, match=message):
        events(tmp_path, f"name,start,end\n{rows}")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Гроза в Київі"]),
        ("cp932", ["東京の豪雨", "台風19号"]),
        ("gbk", ["北京暴雨", "台风"]),
        ("cp949", ["서울 호우", "태풍"]),
        ("cp1252", ["München", "Gießen", "Köln"]),
    ],
)
def test_names_keep_their_script(tmp_path, encoding, names):
    text = "name,start,end\n" + "".join(f"{name},2016-05-23,2016-05-23\n" for name in names)
    assert [event.name for event in events(tmp_path, text, encoding)] == names


def test_the_encoding_can_be_stated(tmp_path):
    (tmp_path / "a").write_bytes("name,start,end\nŁódź,2016-05-23,2016-05-23".encode("cp1250"))
    assert read_events(tmp_path / "a", encoding="cp1250")[0].name == "Łódź"
