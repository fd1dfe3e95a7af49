"""Dates as people write them, inline and in tables."""

import datetime

import pytest
from support import small_detector

import ehijax as ehi

EVENT = datetime.datetime(2023, 6, 16, 21, 22, tzinfo=datetime.UTC)


@pytest.mark.parametrize(
    "date",
    [
        "2023-06-16T21:22Z",
        "2023-06-16 23:22:00+02:00",
        "16 June 2023, 21:22",
        "Jun 16, 2023 9:22 PM UTC",
        "16.6.2023 21:22",
        "06/16/2023 21:22",
        "16 June 2023 23:22 UTC+2",
        datetime.datetime(2023, 6, 16, 21, 22),
    ],
)
def test_spellings(date):
    assert small_detector(events=[7.0], dates=[date]).dates == (EVENT,)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dates": ["03/04/2023"]}, "04 March 2023 or 03 April 2023"),
        ({"dates": ["2023-06-16 21.22"]}, "needs a colon"),
        ({"dates": ["230616"]}, "ambiguous"),
        ({"dates": ["June 2023"]}, "ambiguous"),
        ({"dates": ["60111.9"]}, "no date"),
        ({"dates": ["2023-06-16 23:22 CEST"]}, "needs its offset"),
        ({"dates": ["2023-06-16", "2023-06-17"]}, "2 dates for 1 events"),
        ({"dates": ["2023-06-16T01:00"], "live": [["2023-01-01", "2023-06-16"]]}, "outside the"),
        ({"live": [["2023-06-01", "2023-06-01"]]}, "is no time"),
        ({"live": [["2023-01-01", "2023-06-01"], ["2023-05-01", "2023-07-01"]]}, "overlap"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ehi.InputError, match=message):
        small_detector(events=[7.0], **keys)


@pytest.mark.parametrize(
    "text",
    [
        "energy [keV],date\n7.5,2023-06-16T21:22:00Z\n9,\n",
        "date;energy [keV]\n16.06.2023 21:22;7,5\n;9\n",
        "day,time,energy [keV]\n2023-06-16,21:22:00,7.5\n,,9\n",
        "energy [keV]  date\n7.5  16 June 2023 21:22\n9  - - - -\n",
        "date time energy s1\n2023-06-16 21:22:00 7.5 55\n- - 9 66\n",
        "# timestamp z energy\n2023-06-16 21:22:00 -1210 7.5\n- - 3 9\n",
        "energy date time ampm zone\n7.5 06/16/2023 2:22 PM -0700\n9 - - - -\n",
        "time,energy,date\n23:22:00+02:00,7.5,2023-06-16\n,9,\n",
        "energy,date (UTC+9)\n7.5,2023-06-17 06:22\n9,\n",
        "energy,time\n7.5,Fri Jun 16 21:22:00 2023\n9,\n",
        'energy [keV],when\n7.5,"June 16, 2023 21:22"\n9,NaT\n',
    ],
)
def test_a_column_beside_the_events(text, tmp_path):
    (path := tmp_path / "events.csv").write_text(text)
    detector = small_detector(events=str(path))
    assert (list(detector.events), detector.dates) == ([7.5, 9.0], (EVENT, None))


def test_an_ambiguous_date_in_a_table_is_refused_with_its_line(tmp_path):
    (path := tmp_path / "events.csv").write_text("energy,date\n7,04/04/2023\n9,03/04/2023\n")
    with pytest.raises(ehi.InputError, match=r"line 3.*ambiguous"):
        small_detector(events=str(path), dates="date")


@pytest.mark.parametrize("cell", ["", "about 7"])
def test_a_dated_row_without_an_energy_is_no_title(cell, tmp_path):
    (path := tmp_path / "events.csv").write_text(f"date,energy\n2023-06-16,{cell}\n2023-06-17,9\n")
    with pytest.raises(ehi.InputError, match="line 2"):
        small_detector(events=str(path))


def test_a_column_shows_its_own_order_of_day_and_month(tmp_path):
    (path := tmp_path / "events.csv").write_text("energy,date\n7,6/16/2023\n9,7/1/2023\n")
    assert [x.month for x in small_detector(events=str(path)).dates] == [6, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("energy,date\n9,2023-06-16\n7,2023-06-17\n", "in another order"),
        ("date\n6/16/2023\n16/7/2023\n", "write all alike"),
        ("date,tz\n2023-06-16 10:00,PDT\n2023-06-17 10:00,PDT\n", "PDT needs its offset"),
        ("date,a,b\n2023-06-16,10:00,11:00\n2023-06-17,10:00,11:00\n", "to which date"),
    ],
)
def test_refused_files_of_dates(text, message, tmp_path):
    (path := tmp_path / "dates.csv").write_text(text)
    with pytest.raises(ehi.InputError, match=message):
        small_detector(events=[7.0, 9.0], dates=str(path))


def test_times_pair_with_their_dates_and_a_duration_with_none(tmp_path):
    text = (
        "start_date,end_date,start_time,end_time,livetime\n2023-01-01,2023-01-01,10:00,18:00,7:10"
    )
    (path := tmp_path / "runs.csv").write_text(text)
    with pytest.warns(ehi.InputWarning, match="spread evenly"):
        ((start, end),) = small_detector(count=0, live=str(path)).live
    assert (start.hour, end.hour) == (10, 18)


def test_live_time_from_a_file(tmp_path):
    spans = [["27 Mar 2023", "1 Jul 2023"], ["15 Aug 2023", "1 Apr 2024"]]
    (path := tmp_path / "runs.csv").write_text("\n".join(map(",".join, [["from", "to"], *spans])))
    assert small_detector(count=0, live=str(path)).live == small_detector(count=0, live=spans).live
